// This view shows the alarms of many series over time. A small chart of the whole history moves the visible window.

import { alarmMatrix, columnsThatFit, isAlarmCell } from "charts/alarm_matrix.js";
import {
  clamp,
  consecutiveRuns,
  highest,
  range,
  rectangle,
  svgChart,
  svgPath,
  tickLabel,
  timeTicks,
} from "charts/plot.js";
import { codes, dataSource } from "data/source.js";
import { formatNumber } from "text/format.js";
import { html, svg } from "ui/dom.js";
import { conditionPicker } from "ui/navigation.js";
import { card, greyText, legend, responsive, whenLoaded } from "ui/widgets.js";

export async function gridView({ query }) {
  const content = dataSource.grid(query.get("condition")).then(gridCard);
  return { title: "Alarm grid", content: [html("h1", "Alarm grid"), whenLoaded(content)] };
}

function gridCard({ condition, rows, periods, dates, series_count }) {
  const picker = conditionPicker("grid", condition);
  const title = condition ?? (picker ? "All conditions" : codes.conditions[0]);
  if (!rows.length || !periods.length) {
    const reason =
      series_count === null ? "The bulletin has no grid of this condition." : "Nothing has been assessed yet.";
    return card(title, picker, greyText(reason));
  }
  const alarmCounts = periods.map((_, index) => rows.filter((row) => isAlarmCell(row.cells[index])).length);
  const nothingAssessed = (index) => rows.every((row) => "- ".includes(row.cells[index]));
  // The window shows `columns` periods, and stops just before the index `end`.
  let [end, columns] = [null, 0];
  const halfWindow = () => Math.ceil(columns / 2);
  const earlier = html("button", { onclick: () => moveWindow(end - halfWindow()) }, "‹ Earlier");
  const later = html("button", { onclick: () => moveWindow(end + halfWindow()) }, "Later ›");

  const container = responsive((width) => {
    columns = Math.min(columnsThatFit(width, width < 600 ? 9 : 11), periods.length);
    // A bulletin looks back over a whole file, so it opens on the time with the most alarms.
    end ??= dataSource.live ? periods.length : alarmCounts.lastIndexOf(highest(alarmCounts)) + Math.ceil(columns * 0.7);
    end = clamp(end, columns, periods.length);
    earlier.disabled = end === columns;
    later.disabled = end === periods.length;
    const indices = range(end - columns, end);
    const ticks = timeTicks(dates, end - columns, end, columns / 7).filter(([index]) => index < end - 3);
    const isShown = (cell) => rows.some((row) => row.cells.slice(end - columns, end).includes(cell));
    const centreOn = (index) => moveWindow(index + halfWindow());
    return [
      columns < periods.length && historyChart({ alarmCounts, nothingAssessed, dates }, indices, width, centreOn),
      alarmMatrix(rows, periods, indices, ticks, { conditionHeadings: picker && !condition }),
      legend([
        ["ok", "No alarm"],
        ["one", "Alarm by one method"],
        ["alarm", "By several"],
        isShown("~") && ["partly", "No alarm, but a method could not run"],
        (isShown("-") || periods.some((_, index) => nothingAssessed(index))) && ["not_assessed", "Not assessed"],
        isShown(" ") && ["unwatched", "Not yet watched"],
      ]),
    ];
  });

  function moveWindow(newEnd) {
    end = newEnd;
    container.redraw();
  }

  const outOf = series_count ? ` of ${formatNumber(series_count)}` : "";
  const limitNote =
    rows.length !== series_count &&
    greyText(`These are the ${rows.length}${outOf} series with the most recent alarms.`);
  return card(title, [picker, html("div.choice", earlier, later)], limitNote, container);
}

/** Draw how many series were in alarm in every period, and shade the window. A click calls `onSelect(index)`. */
function historyChart({ alarmCounts, nothingAssessed, dates }, windowIndices, width, onSelect) {
  const [top, baseline] = [22, 62];
  const periodWidth = width / dates.length;
  const x = (index) => index * periodWidth;
  const most = highest(alarmCounts);
  const y = (count) => baseline - ((baseline - top) * count) / most;
  const hatching = consecutiveRuns(range(0, dates.length), nothingAssessed).map(([from, to]) =>
    rectangle(x(from), x(to - from), top, baseline),
  );
  const barWidth = Math.max(periodWidth * 0.8, 1);
  const bars = alarmCounts.map((count, index) => count && rectangle(x(index), barWidth, y(count), baseline));
  const ticks = timeTicks(dates, 0, dates.length, width / 70);
  const label = `Series in alarm in each ${codes.unit}`;
  const chart = svgChart(
    width,
    baseline + 22,
    label,
    svg("text.label", { y: 11 }, `${label}, at most ${formatNumber(most)}`),
    svgPath("not_assessed", hatching),
    svg("rect.window", { x: x(windowIndices[0]), width: x(windowIndices.length), y: 18, height: 44, rx: 3 }),
    svgPath("alarm", bars),
    svg("line.base", { x2: width, y1: baseline, y2: baseline }),
    ticks.map(([index, text]) => tickLabel(clamp(x(index), 28, width - 20), baseline + 15, text)),
  );
  chart.classList.add("all-time");
  chart.addEventListener("click", (event) =>
    onSelect(Math.floor((event.clientX - chart.getBoundingClientRect().left) / periodWidth)),
  );
  return chart;
}
