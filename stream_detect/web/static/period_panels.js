// One period of a series: what each method said, where its cases came from, and how rare its count is.

function verdictTable(line, at) {
  if (!line.tracks.length) return notice("warn", "No detector watches this series.");
  const row = (track) => {
    const value = (name) => figureOf(track, name, at);
    const unwatched = at < line.closed ? "the series was not yet monitored" : `the ${codes.unit} is still open`;
    const remarks = [
      track.early.has(at) && `provisional until the ${codes.unit} closes`,
      isTooFew(track, at) && `over the threshold, but an alarm needs ${leastCases(track)}`,
      value("reason") ?? (track.span > 1 && markOf(track, at) && `the figures are for the last ${track.span} days`),
      !markOf(track, at) && unwatched,
    ];
    const figures = [
      number(value("count")),
      figure(value("expected")),
      figure(value("upper")),
      number(value("score"), 2),
    ];
    const remark = remarks.filter(Boolean).join("; ");
    return [
      html("strong.method", track.method),
      html("span.whole", statusBadge(track, at), html("span.aside", significance(track, at))),
      ...figures,
      remark ? html("span.muted", sentence(remark)) : null,
    ];
  };
  return table(["Method", "Result", "Cases#", "Expected#", "Threshold#", "Score#", "Remark"], line.tracks.map(row));
}

function splitList(view, split, { few = 8, when = "" } = {}) {
  const most = highest(split.parts.flatMap((part) => [part.count, part.usual])) || 1;
  const share = (value) => `${(100 * value) / most}%`;
  const name = ({ value }) => {
    if (split.by === "source") return value === "unknown" ? "No source named" : value;
    const part = split.by === "region" ? { region: value } : { strata: { ...view.strata, [split.by]: value } };
    return link(seriesAddress({ ...view, ...part }, view.period), split.by === "region" ? regionName(value) : value);
  };
  const row = (part) => [
    html("span.name", name(part)),
    html(
      "span.meter",
      html(part.alarm ? "i.alarm" : "i.cases", { style: { width: share(part.count) } }),
      part.usual != null && html("b", { style: { left: share(part.usual) }, title: `Usually ${figure(part.usual)}` }),
    ),
    html("span.number", part.incomplete ? (part.count ? `≥ ${number(part.count)}` : "missing") : number(part.count)),
  ];
  const list = (parts) => [
    html("div.split", parts.map(row)),
    parts.length === split.parts.length &&
      split.others > 0 &&
      muted(`${number(split.others)} more had ${several(split.other_cases, "case")} in all.`),
  ];
  return html(
    "div.by",
    html("h3", `By ${split.by}${when}`),
    split.parts.length ? firstFew(split.parts, few, list) : muted("No cases."),
  );
}

function returnCard(found, count) {
  if (found.reason) return card("Return levels", null, muted(`There is no plot: it ${found.reason}.`));
  return card(
    "Return levels",
    null,
    count != null && muted(rarity(found, count)),
    fitted((width) => returnChart(found, count, width)),
  );
}

function splitKeys(view) {
  const alarm = view.splits.some((split) => split.parts.some((part) => part.alarm));
  return legend([alarm && ["alarm", "In alarm"], ["usual", `Mean of the 26 ${codes.unit}s before`]]);
}

async function periodCards(line, at) {
  if (at >= line.closed) return null;
  const view = await source.period(line, line.periods[at]);
  const splits = card(
    "Where the cases came from",
    null,
    view.splits.map((split) => splitList(view, split)),
    splitKeys(view),
  );
  return html("div.cards", splits, returnCard(view.return_levels, line.known[at]));
}

function nowcastCard({ nowcast, nowcast_reason }) {
  if (nowcast_reason)
    return card("Nowcast", null, muted(`Some reports come late, but there is no nowcast: it ${nowcast_reason}.`));
  const row = (each) => [
    html("strong", each.period),
    number(each.so_far),
    `${number(100 * each.share)}%`,
    number(each.estimate),
    each.estimate == null ? "a count is missing" : `${number(each.low)} to ${number(each.high)}`,
  ];
  const headings = [
    capital(codes.unit),
    "Cases so far#",
    "Usually known by now#",
    "Likely final count#",
    "90% interval#",
  ];
  return (
    nowcast.length > 0 &&
    card(
      "Nowcast",
      null,
      muted(`Reports for these ${codes.unit}s are still coming in, so a fall at the end of the chart may be no fall.`),
      firstFew([...nowcast].reverse(), 5, (some) => table(headings, some.map(row))),
    )
  );
}
