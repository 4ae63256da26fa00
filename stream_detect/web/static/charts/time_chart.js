// This chart shows a series over time. From the top, it has the counts with one detector's expected count and
// threshold, then a strip of results for each detector, and then the statistic of each CUSUM.

import {
  clamp,
  consecutiveRuns,
  highest,
  LEFT_MARGIN,
  linePath,
  range,
  rectangle,
  RIGHT_MARGIN,
  svgChart,
  svgPath,
  tickLabel,
  timeTicks,
  valueScale,
} from "charts/plot.js";
import { codes } from "data/source.js";
import { ALARM_RESULTS, figureAt, isCusum, resultAt, shareAt, watchesShare } from "data/timeline.js";
import { chartNote, withShare } from "text/explanations.js";
import { countOf, formatFigure, formatNumber, formatShare } from "text/format.js";
import { periodName, seriesName } from "text/names.js";
import { html, setChildren, svg } from "ui/dom.js";
import { legend, resultBadge } from "ui/widgets.js";

const STRIP_HEIGHT = 30;
const CUSUM_HEIGHT = 124;
const RESULT_LEGEND = [
  ["alarm", "Alarm"],
  ["backlog", "Alarm that rests on a backlog"],
  ["early", "Early alarm, provisional"],
  ["not_assessed", "Not assessed"],
];

/** The reader can choose among these lengths of time. Each is a pair of a number of periods and its label. */
export const TIME_RANGES = {
  week: [
    [26, "6 m"],
    [52, "1 y"],
    [104, "2 y"],
    [261, "5 y"],
    [Infinity, "All"],
  ],
  day: [
    [42, "6 w"],
    [91, "3 m"],
    [365, "1 y"],
    [Infinity, "All"],
  ],
};

/**
 * Draw the timeline from the index `begin` up to `end`, with its tooltip and legend.
 *
 * The counts are drawn against `detector`, which may be left out. The period at the index `selected` is highlighted,
 * and a click calls `onSelect(index)`. A `compact` chart has no CUSUM statistics and no note.
 */
export function timeChart(timeline, width, { detector, begin, end, selected, onSelect, compact = false }) {
  const layout = timeLayout(begin, end, width);
  const { indices, x, periodWidth } = layout;

  const baseline = width < 600 || compact ? 200 : 250;
  const counts = countLayer(timeline, detector, layout, baseline);
  const ticks = timeTicks(timeline.dates, begin, end, width / 80).map(([index, text]) => [
    svg("line.base", { x1: x(index), x2: x(index), y1: baseline, y2: baseline + 5 }),
    tickLabel(Math.min(x(index), width - 20), baseline + 18, text),
  ]);
  const layers = [];
  let height = baseline + 26;
  for (const each of timeline.detectors) {
    layers.push(resultStrip(each, layout, height));
    height += STRIP_HEIGHT;
  }
  for (const cusum of compact ? [] : timeline.detectors.filter(isCusum)) {
    if (indices.every((index) => cusum.statistic[index] == null)) continue;
    layers.push(cusumLayer(cusum, layout, height + 8));
    height += CUSUM_HEIGHT;
  }

  const highlightWidth = Math.max(periodWidth, 5);
  const highlightLeft = (index) => x(index + 0.5) - highlightWidth / 2;
  const highlight = (cssClass, index) =>
    svg(`rect.${cssClass}`, { x: highlightLeft(index), width: highlightWidth, y: 4, height });
  const selection = indices.includes(selected) && highlight("focus", selected);
  const pointer = highlight("pointer", begin);
  const tooltip = html("div.tip", { hidden: true });
  const subject = watchesShare(detector) ? "Share" : "Cases";
  const label = `${subject} of ${seriesName(timeline)}, ${timeline.periods[begin]} to ${timeline.periods[end - 1]}`;
  const chart = svgChart(width, height + 4, label, selection, pointer, counts.layer, ticks, layers);

  const indexUnder = (event) => {
    const offset = event.clientX - chart.getBoundingClientRect().left - LEFT_MARGIN;
    return clamp(begin + Math.floor(offset / periodWidth), begin, end - 1);
  };
  chart.addEventListener("click", (event) => onSelect(indexUnder(event)));
  chart.addEventListener("pointerleave", () => (tooltip.hidden = true));
  chart.addEventListener("pointermove", (event) => {
    if (event.pointerType !== "mouse") return;
    const index = indexUnder(event);
    pointer.setAttribute("x", highlightLeft(index));
    setChildren(tooltip, tooltipContent(timeline, detector, index)).hidden = false;
    tooltip.style.left = `${x(index) > width / 2 ? x(index) - tooltip.offsetWidth - 12 : x(index + 1) + 12}px`;
  });

  const results = new Set(timeline.detectors.flatMap((each) => indices.map((index) => resultAt(each, index))));
  const entries = [...counts.legendEntries, ...RESULT_LEGEND.filter(([result]) => results.has(result))];
  const note = detector && !compact && chartNote(timeline, detector, indices);
  return [chart, tooltip, legend(entries), note ? html("p.note", note) : null];
}

/** Work out the horizontal layout, which all layers share. `x(index)` is the left edge of a period. */
function timeLayout(begin, end, width) {
  const indices = range(begin, end);
  const periodWidth = (width - LEFT_MARGIN - RIGHT_MARGIN) / indices.length;
  const x = (index) => LEFT_MARGIN + (index - begin) * periodWidth;
  const usualBarWidth = clamp(periodWidth * 0.76, Math.min(periodWidth, 1.2), 26);
  /** Outline the bar of one period. `minWidth` keeps an important bar visible when many years are shown. */
  const bar = (index, top, bottom, minWidth = 0) => {
    const barWidth = Math.max(usualBarWidth, minWidth);
    return rectangle(x(index + 0.5) - barWidth / 2, barWidth, top, bottom);
  };
  /** Outline each run of periods that pass the test. */
  const bands = (test, top, bottom) =>
    consecutiveRuns(indices, test).map(([from, to]) => rectangle(x(from), x(to) - x(from), top, bottom));
  return { indices, width, periodWidth, x, bar, bands };
}

/** Draw the counts, late reports, nowcast, expected count and threshold. Return the `layer` and its `legendEntries`. */
function countLayer(timeline, detector, { indices, width, x, bar, bands }, baseline) {
  // On daily data a weekly method assesses totals of several days, so the bars show those totals.
  const showsTotals = detector?.span > 1;
  // For a detector of the share, all figures are percentages. Late reports and nowcasts are not, so they are left out.
  const showsShare = watchesShare(detector);
  const valueAt = showsShare ? shareAt : figureAt;
  const figures = (name) => timeline.periods.map((_, index) => valueAt(detector, name, index));
  const unassessedCount = (index) => {
    if (!showsTotals && !showsShare) return timeline.count[index];
    const total = rollingTotal(timeline, index, detector.span);
    if (!showsShare || total == null) return total;
    return detector.denominator[index] ? (100 * total) / detector.denominator[index] : null;
  };
  const count = figures("count").map((value, index) => value ?? unassessedCount(index));
  const [expected, upper] = [figures("expected"), figures("upper")];
  const known = showsTotals || showsShare ? [] : timeline.known;
  const estimates =
    showsTotals || showsShare ? [] : [...timeline.estimates].filter(([index]) => indices.includes(index));

  const most = highest([
    ...indices.flatMap((index) => [count[index], known[index], expected[index]]),
    ...estimates.map(([, nowcast]) => nowcast.high),
  ]);
  // A threshold far above every count would flatten the bars, so it can stretch the scale only so far.
  const threshold = Math.min(highest(indices.map((index) => upper[index])), 4 * most + 10);
  const top = 12;
  const { y, axis } = valueScale(Math.max(most, threshold), top, baseline, width, 4, showsShare);

  const result = (index) => resultAt(detector, index);
  const plainClass = (index) => (index < timeline.closedCount ? "cases" : "so-far");
  const barClass = (index) => (ALARM_RESULTS.includes(result(index)) ? result(index) : plainClass(index));
  const countBars = (cssClass) =>
    indices
      .filter((index) => barClass(index) === cssClass && count[index] > 0)
      .map((index) => bar(index, y(count[index]), baseline, cssClass === "cases" ? 0 : 2));
  const hatching = bands((index) => result(index) === "not_assessed", top, baseline);
  const lateBars = indices
    .filter((index) => known[index] > count[index])
    .map((index) => bar(index, y(known[index]), y(count[index] ?? 0)));
  const nowcastBars = estimates.map(([index, nowcast]) => bar(index, y(nowcast.estimate), y(nowcast.so_far)));
  const intervals = estimates.map(([index, nowcast]) => `M${x(index + 0.5)} ${y(nowcast.low)}V${y(nowcast.high)}`);
  const missingMarks = indices
    .filter((index) => index < timeline.closedCount && timeline.known[index] == null && result(index))
    .map((index) => bar(index, baseline - 3, baseline + 3, 2));
  const layer = [
    svgPath("not_assessed", hatching),
    axis,
    svgPath("late", lateBars),
    svgPath("nowcast", nowcastBars),
    ["cases", "so-far", ...ALARM_RESULTS].map((cssClass) => svgPath(cssClass, countBars(cssClass))),
    svgPath("line.interval", intervals),
    svgPath("missing", missingMarks),
    ["halo", "upper"].map((cssClass) => linePath(cssClass, indices, upper, x, y, { stepped: true })),
    linePath("expected", indices, expected, x, y),
  ];

  const isDrawn = (values) => indices.some((index) => values[index] != null);
  const singlePeriodLabel = lateBars.length ? "Reported in time" : "Cases";
  const casesLabel = showsTotals ? `Cases in the last ${countOf(detector.span, codes.unit)}` : singlePeriodLabel;
  const legendEntries = [
    ["cases", showsShare ? `${casesLabel}, as a share of all visits or tests` : casesLabel],
    countBars("so-far").length && ["so-far", `So far, in an open ${codes.unit}`],
    lateBars.length && ["late", "Reported later"],
    estimates.length && ["nowcast", "Nowcast, with its 90% interval"],
    missingMarks.length && ["missing", "Count missing"],
    isDrawn(expected) && ["expected", "Expected"],
    isDrawn(upper) && ["upper", "Threshold"],
  ];
  return { layer, legendEntries };
}

/** Add up the `span` periods that end at the index. Return null if one of them is missing or still open. */
function rollingTotal(timeline, index, span) {
  const counts = timeline.known.slice(Math.max(index + 1 - span, 0), index + 1);
  return index >= timeline.closedCount || counts.includes(null) ? null : counts.reduce((sum, count) => sum + count);
}

/** Draw a thin strip that shows one detector's result in each period. */
function resultStrip(detector, { indices, bar, bands }, top) {
  const has = (result) => (index) => resultAt(detector, index) === result;
  const alarmBars = (result) => indices.filter(has(result)).map((index) => bar(index, top + 16, top + 26, 3));
  return [
    svg("text.label", { x: LEFT_MARGIN, y: top + 11 }, detector.method),
    ["ok", "not_assessed"].map((result) => svgPath(result, bands(has(result), top + 16, top + 26))),
    ["backlog", "alarm", "early"].map((result) => svgPath(result, alarmBars(result))),
  ];
}

/** Draw a CUSUM's statistic, with its limit if it has one. */
function cusumLayer(detector, { indices, width, x, bands }, top) {
  const { status, statistic } = detector;
  const baseline = top + 108;
  const limits = cusumLimits(detector);
  const most = highest(indices.flatMap((index) => [statistic[index], limits[index]]));
  const { y, axis } = valueScale(most, top + 24, baseline, width, 2);
  const owner = detector.method === "cusum" ? "" : ` of ${detector.method}`;
  const title = `CUSUM statistic${owner}${limits.some(Boolean) ? ", with its limit" : ""}`;
  const hatching = bands((index) => status[index] === "not_assessed", top + 24, baseline);
  const dot = (index) =>
    svg(`circle.${resultAt(detector, index)}`, { cx: x(index + 0.5), cy: y(statistic[index]), r: 3 });
  return [
    svg("text.label", { x: LEFT_MARGIN, y: top + 14 }, title),
    svgPath("not_assessed", hatching),
    axis,
    linePath("upper", indices, limits, x, y, { stepped: true }),
    linePath("statistic", indices, statistic, x, y),
    indices.filter((index) => status[index] === "alarm" && statistic[index] != null).map(dot),
  ];
}

/**
 * Work out the limit in each period. The score of `cusum` is its statistic divided by its limit, so a period with the
 * score 0 does not reveal the limit, and borrows that of the period before. `spatial_cusum` has no fixed limit.
 */
function cusumLimits({ kind, statistic, score }) {
  const revealed = statistic.map((value, index) =>
    kind === "cusum" && score[index] > 0 ? value / score[index] : null,
  );
  let limit = revealed.find(Boolean);
  return statistic.map((value, index) => {
    if (value == null) return null;
    limit = revealed[index] ?? limit;
    return limit;
  });
}

function tooltipContent(timeline, detector, index) {
  const [count, known] = [timeline.count[index], timeline.known[index]];
  const early = detector?.early.get(index);
  const nowcast = timeline.estimates.get(index);
  const interval = nowcast && `${formatNumber(nowcast.low)} to ${formatNumber(nowcast.high)}`;
  const facts = [
    [early ? "Cases so far" : "Cases", formatNumber(early?.count ?? count)],
    detector?.span > 1 && [`In ${countOf(detector.span, codes.unit)}`, formatNumber(detector.count[index])],
    known != null && known !== count && ["Known now", formatNumber(known)],
    nowcast && ["Nowcast", `${formatNumber(nowcast.estimate)} (${interval})`],
    detector?.late.has(index) && ["When it alarmed", formatNumber(figureAt(detector, "count", index))],
    watchesShare(detector) && ["Out of", formatNumber(figureAt(detector, "denominator", index))],
    watchesShare(detector) && ["Share", formatShare(shareAt(detector, "count", index))],
    ["Expected", withShare(formatFigure, detector, "expected", index)],
    ["Threshold", withShare(formatFigure, detector, "upper", index)],
    ...timeline.detectors.map((each) => [each.method, resultBadge(resultAt(each, index))]),
  ];
  const rows = facts.filter(Boolean).map(([name, value]) => [html("dt", name), html("dd", value)]);
  return [html("strong", periodName(timeline.periods[index], timeline.dates[index])), html("dl", rows)];
}
