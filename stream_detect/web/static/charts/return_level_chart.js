// The return-level plot compares one week's count with the counts that are reached once in so many weeks.

import { highest, LEFT_MARGIN, RIGHT_MARGIN, svgChart, svgPath, tickLabel, valueScale } from "charts/plot.js";
import { svg } from "ui/dom.js";
import { legend } from "ui/widgets.js";

/** Draw the API's ReturnLevels over a logarithmic axis of weeks. `count` is null if the week's count is missing. */
export function returnLevelChart({ sample, levels }, count, width) {
  const baseline = width < 400 ? 176 : 230;
  const longest = Math.max(levels.at(-1).weeks, sample.length + 1);
  const plotWidth = width - LEFT_MARGIN - RIGHT_MARGIN - 12;
  const x = (weeks) => LEFT_MARGIN + 4 + (Math.log(weeks) / Math.log(longest)) * plotWidth;
  const most = highest([count, sample.at(-1), ...levels.map((level) => level.band_high)]);
  const { y, axis } = valueScale(most, 10, baseline, width);
  const points = (name) => levels.map((level) => `${x(level.weeks)} ${y(level[name])}`);
  // Of n sorted counts, the k-th highest is plotted at a return period of (n + 1) / k weeks.
  const samplePoint = (value, index) =>
    svg("circle.sample", { cx: x((sample.length + 1) / (sample.length - index)), cy: y(value), r: 2.5 });
  const ticks = [1, 2, 5, 10, 20, 50, 100, 500, 2000].filter((weeks) => weeks <= longest);
  const titlePosition = { x: (LEFT_MARGIN + width) / 2, y: baseline + 35, "text-anchor": "middle" };
  const chart = svgChart(
    width,
    baseline + 40,
    "Return-level plot",
    axis,
    svgPath("band", [`M${[...points("band_high"), ...points("band_low").reverse()].join("L")}z`]),
    svgPath("line.expected", [`M${points("upper").join("L")}`]),
    sample.map(samplePoint),
    count != null && svgPath("line.count", [`M${LEFT_MARGIN} ${y(count)}H${width - RIGHT_MARGIN}`]),
    ticks.map((weeks) => tickLabel(x(weeks), baseline + 17, String(weeks))),
    svg("text.label", titlePosition, "Return period, in weeks"),
  );
  const entries = [
    count != null && ["count", "This week"],
    ["expected", "Upper bound, with its 95% band"],
    ["sample", "Same season, earlier years"],
  ];
  return [chart, legend(entries)];
}
