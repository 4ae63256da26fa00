// A timeline is the API's SeriesView, arranged for drawing. An `index` is always a position in its `periods`.

/** These are the results of `resultAt` that are alarms. */
export const ALARM_RESULTS = ["alarm", "backlog", "early"];

/**
 * Return the view with these changes:
 * - `periods`, `dates` and `count` go on into the open periods. The first `closedCount` are closed.
 * - `estimates` maps an index to its nowcast.
 * - `detectors` holds the view's `tracks`, each with maps from an index to its `early` and its `late` alarm.
 */
export function buildTimeline(view) {
  const { open_periods: open } = view;
  const periods = view.periods.concat(open.map((each) => each.period));
  const dates = view.dates.concat(open.map((each) => each.date));
  const count = view.count.concat(open.map((each) => each.count));
  const byIndex = (records) => new Map(records.map((record) => [periods.indexOf(record.period), record]));
  const estimates = byIndex(view.nowcast.filter((each) => each.estimate != null));
  const detectors = view.tracks.map((detector) => ({
    ...detector,
    early: byIndex(view.early_alarms.filter((alarm) => alarm.method === detector.method)),
    late: byIndex(detector.late_alarms),
  }));
  return { ...view, periods, dates, count, closedCount: view.periods.length, estimates, detectors };
}

/**
 * Return what a detector said about a period: `ok`, `not_assessed`, one of ALARM_RESULTS, or nothing if it did not
 * watch the period. The result is also the CSS class that colours the period.
 */
export function resultAt(detector, index) {
  if (detector?.early.has(index)) return "early";
  if (detector?.late.has(index)) return "alarm";
  return detector?.status[index] === "alarm" && detector.backlog[index] ? "backlog" : detector?.status[index];
}

/** Return the named figure that goes with `resultAt`. An early or a late alarm has figures of its own. */
export function figureAt(detector, name, index) {
  const alarm = detector?.early.get(index) ?? detector?.late.get(index);
  return alarm ? alarm[name] : detector?.[name][index];
}

export const watchesShare = (detector) => detector?.denominator != null;

/** Return `figureAt` as a percentage of the denominator, or null if either is not known. */
export function shareAt(detector, name, index) {
  if (!watchesShare(detector)) return null;
  const [value, denominator] = [figureAt(detector, name, index), figureAt(detector, "denominator", index)];
  return value != null && denominator ? (100 * value) / denominator : null;
}

export const isCusum = (detector) => detector.kind.includes("cusum");

/** Choose the detector to draw first: one in alarm, or else one that could run, and preferably with a threshold. */
export function mostInformativeDetector(detectors, index) {
  const rank = (detector) => {
    const result = resultAt(detector, index);
    const hasPlainThreshold = detector.upper[index] != null && !isCusum(detector);
    return (ALARM_RESULTS.includes(result) ? 4 : result === "ok" ? 2 : 0) + Number(hasPlainThreshold);
  };
  return [...detectors].sort((a, b) => rank(b) - rank(a))[0];
}
