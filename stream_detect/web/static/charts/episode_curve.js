// This chart shows the cases in an episode's place against the expected count and the same periods of earlier years.

import {
  clamp,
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
import { casesAgainst, isHidden } from "text/counts.js";
import { svg } from "ui/dom.js";
import { legend } from "ui/widgets.js";

/** Draw the curve of the API's EpisodeDetails, with its legend. */
export function episodeCurve({ curve, first, last }, width, height) {
  const { periods, dates, closed, expected, earlier } = curve;
  const indices = range(0, periods.length);
  const [top, baseline] = [10, height - 24];
  const periodWidth = (width - LEFT_MARGIN - RIGHT_MARGIN) / periods.length;
  const x = (index) => LEFT_MARGIN + index * periodWidth;
  // A suppressed count, such as "<5", is drawn as an empty bar up to its limit. A line has a gap there.
  const count = curve.count.map((value) => (isHidden(value) ? Number(value.slice(1)) : value));
  const years = earlier.map((year) => year.count.map((value) => (isHidden(value) ? null : value)));
  const { y, axis } = valueScale(highest([count, expected, ...years].flat()), top, baseline, width, 3);

  const kindOf = (index) => {
    if (count[index] == null) return "missing";
    if (isHidden(curve.count[index])) return "suppressed";
    if (index >= closed) return "early";
    return first <= periods[index] && periods[index] <= last ? "alarm" : "cases";
  };
  const barWidth = clamp(periodWidth * 0.76, Math.min(periodWidth, 1.2), 26);
  const bar = (index) => {
    const [from, to] = count[index] == null ? [baseline - 3, baseline + 3] : [y(count[index]), baseline];
    return rectangle(x(index + 0.5) - barWidth / 2, barWidth, from, to);
  };
  const bars = [
    ["alarm", "In the episode"],
    ["cases", "Cases"],
    ["early", `So far, in an open ${codes.unit}`],
    ["suppressed", "Small count, hidden"],
    ["missing", "Count missing"],
  ]
    .map(([kind, text]) => [kind, text, indices.filter((index) => kindOf(index) === kind && count[index] !== 0)])
    .filter(([, , members]) => members.length);
  const ticks = timeTicks(dates, 0, periods.length, width / 70).map(([index, text]) => [
    svg("line.base", { x1: x(index), x2: x(index), y1: baseline, y2: baseline + 5 }),
    tickLabel(Math.min(x(index), width - 20), baseline + 18, text),
  ]);
  const tooltips = indices.map((index) =>
    svg(
      "rect.hover",
      { x: x(index), width: periodWidth, y: top, height: baseline - top },
      svg("title", `${periods[index]}: ${casesAgainst(curve.count[index], expected[index])}`),
    ),
  );
  const chart = svgChart(
    width,
    height,
    `Cases by ${codes.unit} from ${periods[0]} to ${periods.at(-1)}, against the expected count and earlier years`,
    axis,
    bars.map(([kind, , members]) => svgPath(kind, members.map(bar))),
    years.map((values, rank) => linePath(`year.back${rank}`, indices, values, x, y)),
    ["halo", "expected"].map((cssClass) => linePath(cssClass, indices, expected, x, y)),
    ticks,
    tooltips,
  );
  const entries = [
    ...bars.map(([kind, text]) => [kind, text]),
    expected.some((value) => value != null) && ["expected", "Expected"],
    ...earlier.map(({ year }, rank) => [`year.back${rank}`, String(year)]),
  ];
  return [chart, legend(entries)];
}
