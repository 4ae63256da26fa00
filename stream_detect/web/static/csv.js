// A series as CSV, for the report, which has no server to ask. It follows series_csv.py and model/spreadsheet.py.

function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^([=@\t\r]|[+-](?!\d*\.?\d*$))/.test(value) ? `'${value}` : value;
  return /[,;"\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function seriesCsv(view) {
  const names = seriesQuery(view);
  const figures = ["count", "expected", "upper", "excess", "score", "statistic", "p_value", "q_value"];
  const rows = [["method", ...Object.keys(names), "date", "period", ...figures, "status", "reason"]];
  const add = (track, at, status, value) => {
    const [count, expected] = [value("count"), value("expected")];
    const excess = count == null || expected == null ? null : Number((count - expected).toPrecision(6));
    const values = figures.map((name) => (name === "excess" ? excess : value(name)));
    const when = [view.dates[at], view.periods[at]];
    rows.push([track.method, ...Object.values(names), ...when, ...values, status, value("reason")]);
  };
  view.periods.forEach((period, at) => {
    for (const track of view.tracks) {
      if (track.status[at]) add(track, at, track.status[at], (name) => track[name][at]);
      for (const late of track.late_alarms.filter((each) => each.raised === period)) {
        add(track, view.periods.indexOf(late.period), "alarm", (name) => late[name]);
      }
    }
  });
  return `\ufeff${rows.map((row) => `${row.map(csvCell).join(",")}\n`).join("")}`;
}

function saveCsv(blob, series) {
  const words = Object.values(seriesQuery(series))
    .join(" ")
    .match(/[A-Za-z0-9]+/g) ?? ["series"];
  const href = URL.createObjectURL(blob);
  html("a", { href, download: `${words.join("-").slice(0, 100)}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
