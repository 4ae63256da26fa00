// A series over time: its counts with one method's expectation and threshold, every method's alarms, and the CUSUMs.

const isCusum = (track) => track.kind.includes("cusum");

/** The view with places for the open periods that have an early alarm, and with its rarer facts by place. */
function timeline(view) {
  const line = { ...view, periods: [...view.periods], dates: [...view.dates], closed: view.periods.length };
  const step = (codes.unit === "week" ? 7 : 1) * 86_400_000;
  for (const alarm of view.early_alarms) {
    while (line.dates.at(-1) < alarm.date) {
      line.dates.push(new Date(Date.parse(line.dates.at(-1)) + step).toISOString().slice(0, 10));
      line.periods.push(line.dates.at(-1) === alarm.date ? alarm.period : line.dates.at(-1));
    }
  }
  const byPlace = (records) => new Map(records.map((record) => [line.periods.indexOf(record.period), record]));
  line.estimates = byPlace(view.nowcast.filter((each) => each.estimate != null));
  line.tracks = view.tracks.map((track) => ({
    ...track,
    early: byPlace(view.early_alarms.filter((alarm) => alarm.method === track.method)),
    late: byPlace(track.late_alarms),
  }));
  return line;
}

/** What a method said of a period, as the class of its mark. */
function markOf(track, at) {
  if (track?.early.has(at)) return "early";
  if (track?.late.has(at)) return "alarm";
  return track?.status[at] === "alarm" && track.backlog[at] ? "backlog" : track?.status[at];
}

/** The figure that goes with that mark: an early or a late alarm has its own. */
function figureOf(track, name, at) {
  const alarm = track?.early.get(at) ?? track?.late.get(at);
  return alarm ? alarm[name] : track?.[name][at];
}

/** `shown` has a method's `track`, the places `begin`, `end` and `focus`, `pick(place)`, and may be `brief`. */
function timeCharts(line, shown, width) {
  const places = range(shown.begin, shown.end);
  const slot = (width - LEFT - RIGHT) / places.length;
  const x = (at) => LEFT + (at - shown.begin) * slot;
  const thickness = clamp(slot * 0.76, Math.min(slot, 1.2), 26);
  const bar = (at, top, bottom, least = 0) => {
    const across = Math.max(thickness, least);
    return box(x(at + 0.5) - across / 2, across, top, bottom);
  };
  const runs = (test, top, bottom) => stretches(places, test).map(([a, b]) => box(x(a), x(b) - x(a), top, bottom));
  const frame = { places, x, bar, runs, width };

  const base = width < 600 || shown.brief ? 200 : 250;
  const counts = countLayer(line, shown.track, frame, base);
  const ticks = timeTicks(line.dates, shown.begin, shown.end, width / 80).map(([at, text]) => [
    svg("line.base", { x1: x(at), x2: x(at), y1: base, y2: base + 5 }),
    svg("text.tick", { x: Math.min(x(at), width - 20), y: base + 18, "text-anchor": "middle" }, text),
  ]);
  let height = base + 26;
  const layers = line.tracks.map((track) => stripLayer(track, frame, (height += 30) - 30));
  for (const track of shown.brief ? [] : line.tracks.filter(isCusum)) {
    if (places.some((at) => track.statistic[at] != null)) layers.push(cusumLayer(track, frame, (height += 124) - 116));
  }
  const band = (kind, at) =>
    svg(`rect.${kind}`, { x: x(at + 0.5) - Math.max(slot, 5) / 2, width: Math.max(slot, 5), y: 4, height });
  const [pointer, tip] = [band("pointer", shown.begin), html("div.tip", { hidden: true })];
  const label = `Cases of ${seriesName(line)}, ${line.periods[shown.begin]} to ${line.periods[shown.end - 1]}`;
  const focus = places.includes(shown.focus) && band("focus", shown.focus);
  const chart = drawing(width, height + 4, label, focus, pointer, counts.layer, ticks, layers);

  const placeOf = (event) => {
    const across = event.clientX - chart.getBoundingClientRect().left - LEFT;
    return clamp(shown.begin + Math.floor(across / slot), shown.begin, shown.end - 1);
  };
  chart.addEventListener("click", (event) => shown.pick(placeOf(event)));
  chart.addEventListener("pointerleave", () => (tip.hidden = true));
  chart.addEventListener("pointermove", (event) => {
    if (event.pointerType !== "mouse") return;
    const at = placeOf(event);
    pointer.setAttribute("x", x(at + 0.5) - Math.max(slot, 5) / 2);
    put(tip, tipFor(line, shown.track, at)).hidden = false;
    tip.style.left = `${x(at) > width / 2 ? x(at) - tip.offsetWidth - 12 : x(at + 1) + 12}px`;
  });
  const has = (mark) => line.tracks.some((track) => places.some((at) => markOf(track, at) === mark));
  const marks = [
    ["alarm", "Alarm"],
    ["backlog", "Alarm that rests on a backlog"],
    ["early", "Early alarm, provisional"],
    ["not_assessed", "Not assessed"],
  ];
  return [
    chart,
    tip,
    legend([...counts.legend, ...marks.filter(([mark]) => has(mark))]),
    shown.track && !shown.brief && methodNote(line, shown.track, places),
  ];
}

function countLayer(line, track, { places, x, bar, runs, width }, base) {
  const rolling = track?.span > 1;
  const column = (name) => line.periods.map((_, at) => figureOf(track, name, at));
  const total = (at) => {
    const days = line.known.slice(Math.max(at + 1 - track.span, 0), at + 1);
    return at >= line.closed || days.includes(null) ? null : days.reduce((sum, each) => sum + each);
  };
  const count = column("count").map((value, at) => value ?? (rolling ? total(at) : line.count[at]));
  const [expected, upper] = ["expected", "upper"].map(column);
  const known = rolling ? [] : line.known;
  const estimates = rolling ? [] : [...line.estimates].filter(([at]) => places.includes(at));
  const most = highest([
    ...places.flatMap((at) => [count[at], known[at], expected[at]]),
    ...estimates.map(([, e]) => e.high),
  ]);
  // A threshold far above every count would flatten them.
  const y = valueScale(
    Math.max(most, Math.min(highest(places.map((at) => upper[at])), 4 * most + 10)),
    12,
    base,
    width,
  );

  const alarms = ["alarm", "backlog", "early"];
  const kindOf = (at) => (alarms.includes(markOf(track, at)) ? markOf(track, at) : "cases");
  const bars = (kind) =>
    places
      .filter((at) => kindOf(at) === kind && count[at] > 0)
      .map((at) => bar(at, y(count[at]), base, kind === "cases" ? 0 : 2));
  const late = places.filter((at) => known[at] > count[at]);
  const lacking = places.filter((at) => at < line.closed && line.known[at] == null && markOf(track, at));
  const layer = [
    shape(
      "not_assessed",
      runs((at) => markOf(track, at) === "not_assessed", 12, base),
    ),
    y.axis,
    shape(
      "late",
      late.map((at) => bar(at, y(known[at]), y(count[at] ?? 0))),
    ),
    shape(
      "nowcast",
      estimates.map(([at, each]) => bar(at, y(each.estimate), y(each.so_far))),
    ),
    ["cases", ...alarms].map((kind) => shape(kind, bars(kind))),
    shape(
      "line.interval",
      estimates.map(([at, each]) => `M${x(at + 0.5)} ${y(each.low)}V${y(each.high)}`),
    ),
    shape(
      "lacking",
      lacking.map((at) => bar(at, base - 3, base + 3, 2)),
    ),
    ["halo", "upper"].map((kind) => trail(kind, places, upper, x, y, true)),
    trail("expected", places, expected, x, y),
  ];
  const any = (values) => places.some((at) => values[at] != null);
  const entries = [
    [
      "cases",
      rolling ? `Cases in the last ${several(track.span, codes.unit)}` : late.length ? "Reported in time" : "Cases",
    ],
    late.length && ["late", "Reported later"],
    estimates.length && ["nowcast", "Nowcast, with its 90% interval"],
    lacking.length && ["lacking", "Count missing"],
    any(expected) && ["expected", "Expected"],
    any(upper) && ["upper", "Threshold"],
  ];
  return { layer, legend: entries };
}

function stripLayer(track, { places, bar, runs }, top) {
  const marked = (mark) => (at) => markOf(track, at) === mark;
  return [
    svg("text.label", { x: LEFT, y: top + 11 }, track.method),
    ["ok", "not_assessed"].map((mark) => shape(mark, runs(marked(mark), top + 16, top + 26))),
    ["backlog", "alarm", "early"].map((mark) =>
      shape(
        mark,
        places.filter(marked(mark)).map((at) => bar(at, top + 16, top + 26, 3)),
      ),
    ),
  ];
}

/** The chart of `cusum` alarms where its score is 1. That of `spatial_cusum` has no fixed limit. */
function cusumLayer(track, { places, x, runs, width }, top) {
  const base = top + 108;
  const limitAt = (at) =>
    track.kind === "cusum" && track.score[at] > 0 ? track.statistic[at] / track.score[at] : null;
  let held = track.status.map((_, at) => limitAt(at)).find(Boolean);
  const limit = track.status.map((_, at) => (track.statistic[at] == null ? null : (held = limitAt(at) ?? held)));
  const y = valueScale(highest(places.flatMap((at) => [track.statistic[at], limit[at]])), top + 24, base, width, 2);
  const alarmed = places.filter((at) => track.status[at] === "alarm" && track.statistic[at] != null);
  const whose = track.method === "cusum" ? "" : ` of ${track.method}`;
  const title = `CUSUM statistic${whose}${held ? ", with its limit" : ""}`;
  return [
    svg("text.label", { x: LEFT, y: top + 14 }, title),
    shape(
      "not_assessed",
      runs((at) => track.status[at] === "not_assessed", top + 24, base),
    ),
    y.axis,
    trail("upper", places, limit, x, y, true),
    trail("statistic", places, track.statistic, x, y),
    alarmed.map((at) => svg(`circle.${markOf(track, at)}`, { cx: x(at + 0.5), cy: y(track.statistic[at]), r: 3 })),
  ];
}

function tipFor(line, track, at) {
  const early = track?.early.get(at);
  const estimate = line.estimates.get(at);
  const facts = [
    [early ? "Cases so far" : "Cases", number(early?.count ?? line.count[at])],
    track?.span > 1 && [`In ${several(track.span, codes.unit)}`, number(track.count[at])],
    line.known[at] != null && line.known[at] !== line.count[at] && ["Known now", number(line.known[at])],
    estimate && ["Nowcast", `${number(estimate.estimate)} (${number(estimate.low)} to ${number(estimate.high)})`],
    track?.late.has(at) && ["When it alarmed", number(figureOf(track, "count", at))],
    ["Expected", figure(figureOf(track, "expected", at))],
    ["Threshold", figure(figureOf(track, "upper", at))],
    ...line.tracks.map((each) => [each.method, statusBadge(each, at)]),
  ];
  const rows = facts.filter(Boolean).map(([name, value]) => [html("dt", name), html("dd", value)]);
  return [html("strong", periodName(line.periods[at], line.dates[at])), html("dl", rows)];
}

function statusBadge(track, at) {
  const mark = markOf(track, at);
  const words = { ...STATUS_WORDS, early: "Early alarm", backlog: "Alarm on a backlog" };
  return badge(mark ?? "not_assessed", words[mark] ?? STATUS_WORDS.not_assessed);
}
