// A series' charts with their controls, and below them the period that the reader has picked.

const SPANS = {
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

/** It opens on `period`, or else on the last one, and calls `picked(period)` when the reader moves on. */
function seriesPanel(view, { title, period, picked = () => {} }) {
  const line = timeline(view);
  const size = line.periods.length;
  if (!size) return notice("info", "This series has no history yet.");
  const shown = { focus: line.periods.includes(period) ? line.periods.indexOf(period) : size - 1, pick };
  shown.track = firstTrack(line.tracks, shown.focus);
  let span = SPANS[codes.unit][innerWidth < 700 ? 0 : 1][0];

  const chart = fitted((width) => timeCharts(line, shown, width));
  const [heading, verdicts, details] = [html("span"), html("div"), html("div")];
  const step = (by, label, text) =>
    html("button", { "aria-label": label, onclick: () => pick(shown.focus + by) }, text);
  const steps = [step(-1, `The ${codes.unit} before`, "‹"), step(1, `The ${codes.unit} after`, "›")];

  /** More of what led up to the picked period than of what followed. */
  function frame() {
    shown.end = Math.min(size, Math.max(shown.focus + 1 + Math.floor(span / 4), span));
    shown.begin = Math.max(0, shown.end - span);
  }

  function describe() {
    const at = shown.focus;
    put(heading, periodName(line.periods[at], line.dates[at]));
    put(verdicts, verdictTable(line, at));
    put(details, later("Splitting the cases …", periodCards(line, at)));
    [steps[0].disabled, steps[1].disabled] = [at === 0, at === size - 1];
  }

  function pick(at) {
    shown.focus = clamp(at, 0, size - 1);
    if (shown.focus < shown.begin || shown.focus >= shown.end) frame();
    chart.redraw();
    describe();
    picked(line.periods[shown.focus]);
  }

  const trouble = html("div");
  const download = () =>
    source.csv(view).then(
      (blob) => saveCsv(blob, view),
      (error) => put(trouble, notice("bad", sentence(error.message))),
    );
  const methods = line.tracks.map((track) => [track, track.method]);
  // Totals of 7 days show neither one day's cases nor its nowcast.
  if (line.tracks.every((track) => track.span > 1)) methods.push([undefined, "Each day"]);
  const tools = [
    methods.length > 1 && choice("Method", methods, shown.track, (track) => ((shown.track = track), chart.redraw())),
    choice("Time shown", SPANS[codes.unit], span, (periods) => ((span = periods), frame(), chart.redraw())),
    html("button", { onclick: download, "aria-label": "Download CSV" }, html("span.wide", "Download "), "CSV"),
  ];
  frame();
  describe();
  return [
    card(title, tools, trouble, chart),
    nowcastCard(view),
    card(heading, html("div.choice", steps), verdicts),
    details,
  ];
}

/** The method that has most to show of the period: one in alarm, or else one that could run, with a threshold. */
function firstTrack(tracks, at) {
  const merit = (track) => {
    const mark = markOf(track, at);
    return ({ alarm: 4, early: 4, backlog: 4, ok: 2 }[mark] ?? 0) + (track.upper[at] != null && !isCusum(track));
  };
  return [...tracks].sort((a, b) => merit(b) - merit(a))[0];
}
