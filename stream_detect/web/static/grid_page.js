// The overview of alarms: series against time, under a strip of all time that moves the window.

async function gridPage(query) {
  const content = source.grid(query.get("condition")).then(gridCard);
  return { title: "Alarm grid", content: [html("h1", "Alarm grid"), later(WORKING, content)] };
}

function gridCard(grid) {
  const { rows, periods, dates, series_count } = grid;
  const conditions = conditionPicker("grid", grid.condition);
  const title = grid.condition ?? (conditions ? "All conditions" : codes.conditions[0]);
  if (!rows.length || !periods.length) {
    return card(
      title,
      conditions,
      muted(series_count === null ? "The report has no grid of this condition." : "Nothing has been assessed yet."),
    );
  }
  const alarms = periods.map((_, at) => rows.filter((row) => isAlarm(row.cells[at])).length);
  const idle = (at) => rows.every((row) => "- ".includes(row.cells[at]));
  let [end, columns] = [null, 0];

  const holder = fitted((width) => {
    columns = Math.min(columnsIn(width, width < 600 ? 9 : 11), periods.length);
    // A report looks back, so it opens on its busiest time.
    end ??= source.live ? periods.length : alarms.lastIndexOf(highest(alarms)) + Math.ceil(columns * 0.7);
    end = clamp(end, columns, periods.length);
    [steps[0].disabled, steps[1].disabled] = [end === columns, end === periods.length];
    const places = range(end - columns, end);
    const ticks = timeTicks(dates, end - columns, end, columns / 7).filter(([at]) => at < end - 3);
    const seen = (cell) => rows.some((row) => row.cells.slice(end - columns, end).includes(cell));
    return [
      columns < periods.length &&
        allTime({ alarms, idle, dates }, places, width, (at) => move(at + Math.ceil(columns / 2))),
      matrix(rows, periods, places, ticks, conditions && !grid.condition),
      legend([
        ["ok", "No alarm"],
        ["one", "Alarm by one method"],
        ["alarm", "By several"],
        seen("~") && ["partly", "No alarm, but a method could not run"],
        (seen("-") || periods.some((_, at) => idle(at))) && ["not_assessed", "Not assessed"],
        seen(" ") && ["unwatched", "Not yet watched"],
      ]),
    ];
  });
  const move = (to) => ((end = to), holder.redraw());
  const steps = [
    [-1, "‹ Earlier"],
    [1, "Later ›"],
  ].map(([by, text]) => html("button", { onclick: () => move(end + by * Math.ceil(columns / 2)) }, text));
  const cut =
    rows.length !== series_count &&
    muted(`The ${rows.length}${series_count ? ` of ${number(series_count)}` : ""} series with the most recent alarms.`);
  return card(title, [conditions, html("div.choice", steps)], cut, holder);
}

function allTime({ alarms, idle, dates }, places, width, go) {
  const [slot, most] = [width / alarms.length, highest(alarms) || 1];
  const chart = drawing(
    width,
    84,
    `Series in alarm in each ${codes.unit}`,
    svg("text.label", { y: 11 }, `Series in alarm in each ${codes.unit}, at most ${number(highest(alarms))}`),
    shape(
      "not_assessed",
      stretches(range(0, dates.length), idle).map(([a, b]) => box(a * slot, (b - a) * slot, 22, 62)),
    ),
    svg("rect.window", { x: places[0] * slot, width: places.length * slot, y: 18, height: 44, rx: 3 }),
    shape(
      "alarm",
      alarms.map((count, at) => count && box(at * slot, Math.max(slot * 0.8, 1), 62 - (40 * count) / most, 62)),
    ),
    svg("line.base", { x2: width, y1: 62, y2: 62 }),
    timeTicks(dates, 0, dates.length, width / 70).map(([at, text]) =>
      svg("text.tick", { x: clamp(at * slot, 28, width - 20), y: 77, "text-anchor": "middle" }, text),
    ),
  );
  chart.classList.add("all-time");
  chart.addEventListener("click", (event) =>
    go(Math.floor((event.clientX - chart.getBoundingClientRect().left) / slot)),
  );
  return chart;
}
