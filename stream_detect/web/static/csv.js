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
  view.periods.forEach((period, at) => {
    for (const track of view.tracks.filter((each) => each.status[at])) {
      const [count, expected] = [track.count[at], track.expected[at]];
      const excess = count == null || expected == null ? null : Number((count - expected).toPrecision(6));
      const values = figures.map((name) => (name === "excess" ? excess : track[name][at]));
      rows.push([
        track.method,
        ...Object.values(names),
        view.dates[at],
        period,
        ...values,
        track.status[at],
        track.reason[at],
      ]);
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
