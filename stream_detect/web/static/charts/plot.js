// All charts share these scales, axes and SVG paths. Every length is in pixels, and y grows downwards.

import { formatDate, MONTHS } from "text/format.js";
import { svg } from "ui/dom.js";

export const LEFT_MARGIN = 44;
export const RIGHT_MARGIN = 10;

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

/** Return the whole numbers from `begin` up to, but not including, `end`. */
export const range = (begin, end) => Array.from({ length: Math.max(end - begin, 0) }, (_, offset) => begin + offset);

/** Return the highest value, or 0 if none is positive. Missing values are skipped. */
export const highest = (values) => values.reduce((most, value) => (value > most ? value : most), 0);

/** Return the path commands that outline a rectangle. */
export const rectangle = (left, width, top, bottom) =>
  `M${left.toFixed(1)} ${top.toFixed(1)}h${width.toFixed(2)}V${bottom.toFixed(1)}h${(-width).toFixed(2)}z`;

/** Join path commands into one element, so that a chart of many periods needs few elements. */
export const svgPath = (cssClass, commands) => svg(`path.${cssClass}`, { d: commands.filter(Boolean).join("") });

export const tickLabel = (x, y, text) => svg("text.tick", { x, y, "text-anchor": "middle" }, text);

/** Create a chart's outer element. `label` describes the chart to a screen reader. */
export function svgChart(width, height, label, ...content) {
  const attributes = { width, height, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label };
  return svg("svg.chart", attributes, content);
}

/**
 * Build a vertical scale from 0 to a round number that is at least `most`, with about `gridLines` lines.
 *
 * Return the elements of its `axis`, and the function `y(value)`. A value above the scale is drawn at the top.
 */
export function valueScale(most, top, bottom, width, gridLines = 4, isPercentage = false) {
  const roughStep = Math.max(most, isPercentage ? 0.04 : gridLines) / gridLines;
  const power = 10 ** Math.floor(Math.log10(roughStep));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => each >= roughStep * 0.8);
  const steps = Math.max(Math.ceil(most / step), 2);
  const y = (value) => bottom - clamp(value / (steps * step), 0, 1) * (bottom - top);
  const numbers = new Intl.NumberFormat("en", { notation: steps * step > 9999 ? "compact" : "standard" });
  const label = (value) => numbers.format(value) + (isPercentage ? "%" : "");
  const axis = range(0, steps + 1)
    .map((index) => index * step)
    .map((value) => [
      svg(value ? "line.rule" : "line.base", { x1: LEFT_MARGIN, x2: width - RIGHT_MARGIN, y1: y(value), y2: y(value) }),
      svg("text.tick", { x: LEFT_MARGIN - 7, y: y(value) + 4, "text-anchor": "end" }, label(value)),
    ]);
  return { y, axis };
}

/** Choose at most about `maxTicks` labels for a time axis, at round dates. Return pairs of an index and its label. */
export function timeTicks(dates, begin, end, maxTicks) {
  const monthNumber = (index) => dates[index].slice(0, 4) * 12 + (dates[index].slice(5, 7) - 1);
  const monthStarts = range(Math.max(begin, 1), end).filter((index) => monthNumber(index) !== monthNumber(index - 1));
  if (monthStarts.length < 3) {
    const periodsApart = Math.ceil((end - begin) / maxTicks);
    return range(begin, end)
      .filter((index) => (index - begin) % periodsApart === 0)
      .map((index) => [index, formatDate(dates[index]).slice(0, -" 2011".length)]);
  }
  const monthsApart = [1, 2, 3, 6, 12, 24, 60, 120].find((each) => monthStarts.length / each <= maxTicks) ?? 240;
  const chosen = monthStarts.filter((index) => monthNumber(index) % monthsApart === 0);
  return chosen.map((index) => {
    const [year, month] = [dates[index].slice(0, 4), monthNumber(index) % 12];
    if (month === 0) return [index, year];
    return [index, index === chosen[0] ? `${MONTHS[month]} ${year}` : MONTHS[month]];
  });
}

/** Draw a line through the values, with a gap at each null. A `stepped` line is level across each period. */
export function linePath(cssClass, indices, values, x, y, { stepped = false } = {}) {
  const commands = indices.map((index) => {
    if (values[index] == null) return null;
    const continues = index > indices[0] && values[index - 1] != null;
    const [command, height] = [continues ? "L" : "M", y(values[index]).toFixed(1)];
    if (stepped) return `${command}${x(index).toFixed(1)} ${height}H${x(index + 1).toFixed(1)}`;
    // The stroke of length zero shows a value that has no neighbour as a dot.
    return `${command}${x(index + 0.5).toFixed(1)} ${height}${continues ? "" : "h0"}`;
  });
  return svgPath(`line.${cssClass}`, commands);
}

/** Find the runs of consecutive indices that pass the test. Each is a pair of its first index and the one after it. */
export function consecutiveRuns(indices, test) {
  const runs = [];
  for (const index of indices.filter(test)) {
    if (runs.at(-1)?.[1] === index) runs.at(-1)[1] += 1;
    else runs.push([index, index + 1]);
  }
  return runs;
}
