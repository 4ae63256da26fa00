// What the charts share: scales, axes and paths.

const LEFT = 44;
const RIGHT = 10;

const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const range = (begin, end) => Array.from({ length: Math.max(end - begin, 0) }, (_, at) => begin + at);
const highest = (values) => values.reduce((most, value) => (value > most ? value : most), 0);
const box = (left, width, top, bottom) =>
  `M${left.toFixed(1)} ${top.toFixed(1)}h${width.toFixed(2)}V${bottom.toFixed(1)}h${(-width).toFixed(2)}z`;
const shape = (kind, pieces) => svg(`path.${kind}`, { d: pieces.filter(Boolean).join("") });

function drawing(width, height, label, ...content) {
  return svg(
    "svg.chart",
    { width, height, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    content,
  );
}

/** A scale from 0 to a round number, with its grid lines. A value above that is drawn at the top. */
function valueScale(most, top, bottom, width, lines = 4) {
  const rough = Math.max(most, lines) / lines;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => each >= rough * 0.8);
  const steps = Math.max(Math.ceil(most / step), 2);
  const y = (value) => bottom - clamp(value / (steps * step), 0, 1) * (bottom - top);
  const short = new Intl.NumberFormat("en", { notation: steps * step > 9999 ? "compact" : "standard" });
  y.axis = range(0, steps + 1).map((at) => [
    svg(at ? "line.rule" : "line.base", { x1: LEFT, x2: width - RIGHT, y1: y(at * step), y2: y(at * step) }),
    svg("text.tick", { x: LEFT - 7, y: y(at * step) + 4, "text-anchor": "end" }, short.format(at * step)),
  ]);
  return y;
}

/** Pairs of a place and its label: the first period of each year, month or week, as many as have room. */
function timeTicks(dates, begin, end, room) {
  const monthAt = (at) => dates[at].slice(0, 4) * 12 + (dates[at].slice(5, 7) - 1);
  const firsts = range(Math.max(begin, 1), end).filter((at) => monthAt(at) !== monthAt(at - 1));
  if (firsts.length < 3) {
    const every = Math.ceil((end - begin) / room);
    return range(begin, end)
      .filter((at) => (at - begin) % every === 0)
      .map((at) => [at, day(dates[at]).slice(0, -5)]);
  }
  const months = [1, 2, 3, 6, 12, 24, 60, 120].find((each) => firsts.length / each <= room) ?? 240;
  const chosen = firsts.filter((at) => monthAt(at) % months === 0);
  return chosen.map((at, place) => {
    const [year, month] = [dates[at].slice(0, 4), monthAt(at) % 12];
    return [at, month ? MONTHS[month] + (place ? "" : ` ${year}`) : year];
  });
}

/** A line through the values, with a gap at each null. `steps` holds each value for its whole period. */
function trail(kind, places, values, x, y, steps = false) {
  const pieces = places.map((at) => {
    if (values[at] == null) return null;
    const joined = at > places[0] && values[at - 1] != null;
    const height = y(values[at]).toFixed(1);
    if (steps) return `${joined ? "L" : "M"}${x(at).toFixed(1)} ${height}H${x(at + 1).toFixed(1)}`;
    return `${joined ? "L" : "M"}${x(at + 0.5).toFixed(1)} ${height}${joined ? "" : "h0"}`;
  });
  return shape(`line.${kind}`, pieces);
}

/** The runs of places that pass the test, as pairs of the first and the one after the last. */
function stretches(places, test) {
  const found = [];
  for (const at of places.filter(test)) {
    if (found.at(-1)?.[1] === at) found.at(-1)[1] += 1;
    else found.push([at, at + 1]);
  }
  return found;
}
