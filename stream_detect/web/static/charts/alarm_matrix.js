// An alarm matrix has one row for each series and one cell for each period.

import { populationName, seriesName } from "text/names.js";
import { html } from "ui/dom.js";
import { seriesAddress } from "ui/navigation.js";

/** A cell is one character, as in the API's AlarmGridRow. This gives its CSS class and its meaning. */
const CELL_STYLES = {
  " ": ["unwatched", null],
  ".": ["ok", "no alarm"],
  "~": ["partly", "no alarm, but a method could not run"],
  "-": ["not_assessed", "not assessed"],
  1: ["one", "alarm"],
};

export const isAlarmCell = (cell) => cell >= "1" && cell <= "9";

/** Return how many cells of the given width fit beside the names. The names' width is set in charts.css. */
export const columnsThatFit = (width, cellWidth) => Math.floor((width - Math.min(width * 0.34, 230)) / cellWidth);

/** Draw the rows' cells at `indices`, with a link from each alarm. Each tick is a pair of an index and its label. */
export function alarmMatrix(rows, periods, indices, ticks, { conditionHeadings = false } = {}) {
  const drawCell = (row, index) => {
    const cell = row.cells[index];
    const [cssClass, meaning] = CELL_STYLES[cell] ?? ["alarm", `alarm by ${cell} methods`];
    const title = meaning ? `${periods[index]}: ${meaning}` : periods[index];
    if (!isAlarmCell(cell)) return html(`i.${cssClass}`, { title });
    return html(`a.${cssClass}`, { href: seriesAddress(row, periods[index]), title, "aria-label": title });
  };
  const drawRow = (row, rowIndex) => {
    const heading = conditionHeadings && row.condition !== rows[rowIndex - 1]?.condition && html("h3", row.condition);
    const label = html("a.name", { href: seriesAddress(row), title: seriesName(row) }, populationName(row));
    const cells = indices.map((index) => drawCell(row, index));
    return [heading, label, html("div.cells", cells)];
  };
  const tickLabels = ticks.map(([index, text]) =>
    html("span", { style: { left: `${(100 * (index - indices[0])) / indices.length}%` } }, text),
  );
  const style = { "--columns": indices.length };
  return html("div.matrix", { style }, html("span"), html("div.ticks", tickLabels), rows.map(drawRow));
}
