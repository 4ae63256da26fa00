// One episode: why it matters, what people have done about it, and the series in it.

const DEED_WORDS = {
  acknowledged: "Acknowledged",
  outbreak: "Closed as an outbreak",
  false_alarm: "Closed as a false alarm",
};

async function episodePage(id) {
  let view = await source.episode(id);
  const passed = new Set();
  while (view.episode.merged_into && !passed.has(view.episode.id)) {
    passed.add(view.episode.id);
    view = await source.episode(view.episode.merged_into);
  }
  const { episode } = view;
  const peak = { condition: episode.condition, region: episode.peak.region, strata: episode.peak.strata };
  const title = link(seriesAddress(peak, episode.peak.period), placeName(peak));
  const charts = source.series(peak).then((series) => seriesPanel(series, { title, period: episode.peak.period }));
  const early = `It has an early alarm in a ${codes.unit} that is still open. The close will confirm or withdraw it.`;
  const deeds =
    episode.actions.length > 0 &&
    html(
      "ul.deeds",
      episode.actions.map((action) => deed(DEED_WORDS[action.kind], action)),
    );
  return {
    title: episode.condition,
    address: episodeAddress(episode.id),
    content: [
      passed.size > 0 && notice("info", "The episode that you asked for has been merged into this one."),
      html("div.title", html("h1", episode.condition, episodeBadges(episode)), muted(whereabouts(episode))),
      episode.provisional && notice("early", html("strong", "Provisional. "), early),
      episode.latest.backlog &&
        notice("warn", html("strong", "Backlog. "), `The alarm of ${episode.latest.period} ${episode.latest.backlog}.`),
      html(
        "div.cards",
        summaryCard(episode),
        source.live && card("Response", null, deeds || muted("Nobody has responded yet."), actionForm(episode)),
      ),
      later(WORKING, charts),
      membersCard(view),
    ],
  };
}

function summaryCard(episode) {
  const facts = [
    ["Cases", number(episode.cases)],
    ["Expected", figure(episode.expected)],
    ["Regions", episode.region_count ? number(episode.region_count) : "All"],
  ];
  const dates = [
    ["Opened", episode.opened],
    ["Paged", episode.paged ?? "No"],
    episode.resolved ? ["Resolved", episode.resolved] : ["Last alarm", episode.last_alarm],
  ];
  const tiles = (kind, pairs) => pairs.map(([name, value]) => html(`div.${kind}`, html("dt", name), html("dd", value)));
  // The name of a method keeps its case.
  const ground = (text) => html("li", episode.methods.some((method) => text.startsWith(method)) ? text : capital(text));
  return html(
    "section.card",
    html("dl.facts", tiles("large", facts), tiles("small", dates)),
    html("ul.grounds", episode.grounds.map(ground)),
  );
}

function membersCard({ episode, periods, series, series_count }) {
  const mark = (period) => (episode.provisional && period === episode.last_alarm ? "?" : "1");
  const cells = (member) => periods.map((period) => (member.periods.includes(period) ? mark(period) : " ")).join("");
  const rows = series.map((member) => ({ ...member, condition: episode.condition, cells: cells(member) }));
  const draw = (width) => {
    const places = range(Math.max(periods.length - columnsIn(width, 9), 0), periods.length);
    const every = Math.ceil(72 / Math.min(columnsIn(width, 1) / places.length, 72));
    const ticks = places.filter(
      (at) => (at - places[0]) % every === 0 && (at === places[0] || at + every <= periods.length),
    );
    return matrix(
      rows,
      periods,
      places,
      ticks.map((at) => [at, periods[at]]),
    );
  };
  const some =
    series_count > series.length
      ? `The ${series.length} of ${number(series_count)} with the most evidence.`
      : "The strongest evidence first.";
  return card(
    "Series in alarm",
    null,
    muted(some, source.live && " Open a series to mute it."),
    html("div.members", fitted(draw)),
    episode.provisional &&
      legend([
        ["alarm", "Alarm"],
        ["early", "Early alarm, provisional"],
      ]),
  );
}
