// These texts tell the reader why a period is in alarm or is not, where the chart alone could mislead.

import { codes } from "data/source.js";
import { figureAt, resultAt, shareAt } from "data/timeline.js";
import { countOf, formatNumber, formatShare } from "text/format.js";

const METHOD_NOTES = new Map([
  ["multiscale", "tests the last 1, 2 and 4 weeks together, so its threshold falls after a high week."],
  ["cusum", "adds up the excess over time. Its threshold is the count that would take that sum to its limit."],
  ["pooled", "compares the last weeks of nearby regions with their usual share, so it has no threshold on one count."],
  ["mem", "marks the weeks of a season. Its threshold is the count at which the season begins."],
  ["spatial_cusum", "adds up the excess of a region and its neighbours, over time."],
  ["scan", "alarms in every region of a cluster, so a region can be in alarm with few cases of its own."],
  ["return_period", "alarms when weeks that are rare for the season come close together."],
]);

/** Explain how to read a detector's chart of the periods at `indices`. The text is empty if nothing needs saying. */
export function chartNote(timeline, detector, indices) {
  const usesQValue = detector.kind === "multiscale" && detector.q_value.some((value) => value != null);
  const methodNote = usesQValue ? "alarms by its q-value, so it has no threshold." : METHOD_NOTES.get(detector.kind);
  const hasLateReports = detector.span === 1 && indices.some((index) => timeline.known[index] > timeline.count[index]);
  const hasLateAlarms = indices.some((index) => detector.late.has(index));
  const exception = hasLateAlarms ? ", unless a later close has put it in alarm" : "";
  const notes = [
    methodNote && `${detector.method} ${methodNote}`,
    detector.min_cases[0] > 1 && `An alarm needs at least ${minimumCases(detector)}.`,
    hasLateReports && `Each ${codes.unit} is judged on the cases that were reported in time${exception}.`,
  ];
  return notes.filter(Boolean).join(" ");
}

/** Return what the reader should know about a detector's result for one period. The text may be empty. */
export function resultRemark(timeline, detector, index) {
  const result = resultAt(detector, index);
  // A count over the threshold gets the score 0 when only `min_cases` keeps it from being an alarm.
  const hasTooFewCases =
    result === "ok" && detector.score[index] === 0 && detector.count[index] > (detector.upper[index] ?? Infinity);
  const remarks = [
    detector.early.has(index) && `provisional until the ${codes.unit} closes`,
    hasTooFewCases && `over the threshold, but an alarm needs ${minimumCases(detector)}`,
    figureAt(detector, "reason", index) ??
      (detector.span > 1 && result && `the figures are for the last ${detector.span} days`),
    !result && (index < timeline.closedCount ? "the series was not yet monitored" : `the ${codes.unit} is still open`),
  ];
  return remarks.filter(Boolean).join("; ");
}

/** Write the p-value and the q-value of a period, if the method has them. */
export function significance(detector, index) {
  const describe = (letter) => {
    const value = figureAt(detector, `${letter}_value`, index);
    return value != null && (value < 0.0001 ? `${letter} < 0.0001` : `${letter} = ${Number(value.toPrecision(2))}`);
  };
  return ["p", "q"].map(describe).filter(Boolean).join(", ");
}

/** Say how rare a count is for the season, by the highest return level that it reaches. */
export function describeRarity({ levels }, count) {
  const reached = count > 0 && levels.findLast((level) => level.upper <= count);
  if (!reached) return `${countOf(count, "case")}: the bound does not show that to be rare for the season.`;
  const weeks = formatNumber(reached.weeks);
  return `A count of ${formatNumber(count)} comes at most once in ${weeks} weeks at this time of year.`;
}

const minimumCases = ({ min_cases: [cases, spans], span }) =>
  `${countOf(cases, "case")} in ${countOf(spans * span, codes.unit)}`;

/** Write a detector's figure with `format`, followed by its share of the denominator if the detector watches that. */
export function withShare(format, detector, name, index) {
  const share = shareAt(detector, name, index);
  return format(figureAt(detector, name, index)) + (share == null ? "" : ` (${formatShare(share)})`);
}
