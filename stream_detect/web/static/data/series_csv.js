// The app writes its CSV files itself, so that they are the same in a bulletin, which has no server to ask.

import { seriesQuery } from "data/series_key.js";
import { regionName } from "text/names.js";

const FIGURES = ["count", "expected", "upper", "excess", "score", "statistic", "p_value", "q_value"];

/**
 * Return the rows and columns of web/series_csv.py, and after them the region's name and the count that is known now.
 *
 * Each detector also has a row for each open period, with the status `open`, or `provisional` if it has an early alarm.
 */
export function seriesCsv(view) {
  const key = seriesQuery(view);
  const rows = [["method", ...Object.keys(key), "date", "period", ...FIGURES, "status", "reason", "region_name", "known_now"]];
  const { open_periods: open } = view;
  const [periods, dates] = [view.periods.concat(open.map((each) => each.period)), view.dates.concat(open.map((each) => each.date))];
  const known = view.known.concat(open.map((each) => each.count));
  const addRow = (detector, index, status, valueOf) => {
    const [count, expected] = [valueOf("count"), valueOf("expected")];
    const excess = count == null || expected == null ? null : Number((count - expected).toPrecision(6));
    const values = FIGURES.map((name) => (name === "excess" ? excess : valueOf(name)));
    const when = [dates[index], periods[index]];
    const remarks = [status, valueOf("reason"), regionName(view.region), known[index]];
    rows.push([detector.method, ...Object.values(key), ...when, ...values, ...remarks]);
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
  open.forEach(({ period, count }, offset) => {
    for (const detector of view.tracks) {
      const early = view.early_alarms.find((alarm) => alarm.period === period && alarm.method === detector.method);
      const figures = early ?? { count: detector.span === 1 ? count : null };
      addRow(detector, view.periods.length + offset, early ? "provisional" : "open", (name) => figures[name]);
    }
  });
  return csvText(rows);
}

/** Return the text of a file. It starts with a byte order mark, which tells a spreadsheet that it is UTF-8. */
export const csvText = (rows) => `\ufeff${rows.map((row) => `${row.map(csvCell).join(",")}\n`).join("")}`;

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
