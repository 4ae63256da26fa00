// What a reader must know of a method, to see why a bar is in alarm or is not.

const METHOD_NOTES = new Map([
  ["multiscale", "tests the last 1, 2 and 4 weeks together, so its threshold falls after a high week."],
  ["cusum", "adds up the excess over time. Its threshold is the count that would take that sum to its limit."],
  ["spatial_cusum", "adds up the excess of a region and its neighbours, over time."],
  ["return_period", "alarms when weeks that are rare for the season come close together."],
]);

const leastCases = ({ min_cases: [cases, steps], span }) =>
  `${several(cases, "case")} in ${several(steps * span, codes.unit)}`;

/** It is over the threshold, and only `min_cases` keeps it from being an alarm. */
const isTooFew = (track, at) =>
  markOf(track, at) === "ok" && track.score[at] === 0 && track.count[at] > (track.upper[at] ?? Infinity);

function methodNote(line, track, places) {
  const byQ = track.kind === "multiscale" && track.q_value.some((value) => value != null);
  const words = byQ ? "alarms by its q-value, so it has no threshold." : METHOD_NOTES.get(track.kind);
  const notes = [
    words && `${track.method} ${words}`,
    track.min_cases[0] > 1 && `An alarm needs at least ${leastCases(track)}.`,
    track.span === 1 &&
      places.some((at) => line.known[at] > line.count[at]) &&
      `Each ${codes.unit} is judged on the cases that were reported in time` +
        (places.some((at) => track.late.has(at)) ? ", unless a later close has put it in alarm." : "."),
  ].filter(Boolean);
  return notes.length > 0 && html("p.note", notes.join(" "));
}

/** The p-value and the q-value, where the method has them. */
function significance(track, at) {
  const words = (letter) => {
    const value = figureOf(track, `${letter}_value`, at);
    return value != null && (value < 0.0001 ? `${letter} < 0.0001` : `${letter} = ${Number(value.toPrecision(2))}`);
  };
  return ["p", "q"].map(words).filter(Boolean).join(", ");
}
