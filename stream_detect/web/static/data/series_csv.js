// A bulletin has no server to ask, so it writes a series' CSV file itself, by the rules of web/series_csv.py.

import { seriesQuery } from "data/series_key.js";

/** Return the series' assessments as CSV. `figures` names the numeric columns, in order. */
export function seriesCsv(view, figures) {
  const key = seriesQuery(view);
  const rows = [["method", ...Object.keys(key), "date", "period", ...figures, "status", "reason"]];
  const addRow = (detector, index, status, valueOf) => {
    const [count, expected] = [valueOf("count"), valueOf("expected")];
    const excess = count == null || expected == null ? null : Number((count - expected).toPrecision(6));
    const values = figures.map((name) => (name === "excess" ? excess : valueOf(name)));
    const when = [view.dates[index], view.periods[index]];
    rows.push([detector.method, ...Object.values(key), ...when, ...values, status, valueOf("reason")]);
  };
  view.periods.forEach((period, index) => {
    for (const detector of view.tracks) {
      if (detector.status[index]) addRow(detector, index, detector.status[index], (name) => detector[name][index]);
      // An alarm that late reports raised has a row of its own, at the close that raised it.
      for (const late of detector.late_alarms.filter((alarm) => alarm.raised === period)) {
        addRow(detector, view.periods.indexOf(late.period), "alarm", (name) => late[name]);
      }
    }
  });
  // The byte order mark tells a spreadsheet that the file is UTF-8.
  return `\ufeff${rows.map((row) => `${row.map(csvCell).join(",")}\n`).join("")}`;
}

/** Return a file name of letters, digits and dashes only, which is safe on any disk. */
export function csvFileName(series) {
  const text = Object.values(seriesQuery(series)).join(" ");
  const words = text.match(/[A-Za-z0-9]+/g) ?? ["series"];
  return `${words.join("-").slice(0, 100)}.csv`;
}

/** Quote a cell if it needs it, and put an apostrophe before text that a spreadsheet would run as a formula. */
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^([=@\t\r]|[+-](?!\d*\.?\d*$))/.test(value) ? `'${value}` : value;
  return /[,;"\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
