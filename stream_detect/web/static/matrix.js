// Series against time, one cell a period. The cells are those of the API's GridRow, and `?`.

const CELL_MARKS = {
  " ": ["unwatched", null],
  ".": ["ok", "no alarm"],
  "~": ["partly", "no alarm, but a method could not run"],
  "-": ["not_assessed", "not assessed"],
  1: ["one", "alarm"],
  "?": ["early", "early alarm, provisional"],
};

const cellMark = (cell) => CELL_MARKS[cell] ?? ["alarm", `alarm by ${cell} methods`];
const isAlarm = (cell) => cell >= "1" && cell <= "9";

/** `ticks` are pairs of a place and its label. With `headed`, each condition's rows have a heading. */
function matrix(rows, periods, places, ticks, headed = false) {
  const line = (row, place) => {
    const cells = places.map((at) => {
      const [kind, words] = cellMark(row.cells[at]);
      const title = words ? `${periods[at]}: ${words}` : periods[at];
      if (!isAlarm(row.cells[at])) return html(`i.${kind}`, { title });
      return html(`a.${kind}`, { href: seriesAddress(row, periods[at]), title, "aria-label": title });
    });
    const label = html("a.name", { href: seriesAddress(row), title: seriesName(row) }, placeName(row));
    const heading = headed && row.condition !== rows[place - 1]?.condition && html("h3", row.condition);
    return [heading, label, html("div.cells", cells)];
  };
  const marks = ticks.map(([at, text]) =>
    html("span", { style: { left: `${(100 * (at - places[0])) / places.length}%` } }, text),
  );
  return html(
    "div.matrix",
    { style: { "--columns": places.length } },
    html("span"),
    html("div.ticks", marks),
    rows.map(line),
  );
}

/** How many cells have room beside the names. */
const columnsIn = (width, cell) => Math.floor((width - Math.min(width * 0.34, 230)) / cell);
