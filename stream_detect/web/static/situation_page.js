// The first page: what is amiss, the open episodes, and the last close's series by score.

async function situationPage() {
  const situation = await source.situation();
  const { period, date, episodes, episode_count, methods } = situation;
  const past = source.live ? [] : (await source.episodes(true, Infinity, 0)).filter((episode) => episode.paged);
  const unseen = episodes.filter((episode) => episode.status === "open").length;
  const assessed = methods.some((method) => method.ok + method.alarm > 0);
  const none = assessed ? "No episode is open." : "No episode is open, but nothing was assessed, so that says nothing of outbreaks.";
  return {
    title: source.live && unseen ? `(${unseen}) Overview` : "Overview",
    refreshes: true,
    content: [
      html("div.title", html("h1", source.title ?? "Overview"), muted(period ? `Last ${codes.unit} closed: ${periodName(period, date)}` : `No ${codes.unit} has closed yet.`)),
      situationNotices(situation),
      html("h2.section", "Open episodes", episode_count > 0 && html("span.tally", number(episode_count))),
      episodes.length ? episodeCards(episodes) : html("p.empty", none),
      episode_count > episodes.length && link("#/episodes", `All ${number(episode_count)} open episodes`),
      past.length > 0 && [html("h2.section", "Earlier episodes that paged", html("span.tally", number(past.length))), episodeCards(bySeverity(past))],
      period && rankingCard(situation),
      methods.length > 0 && methodsCard(situation),
    ],
  };
}

function bySeverity(episodes) {
  const level = (episode) => ["low", "medium", "high", "critical"].indexOf(episode.severity);
  return [...episodes].sort((a, b) => level(b) - level(a) || b.evidence - a.evidence);
}

function situationNotices({ problems, dropped_sources, methods }) {
  const drop = ({ source, count, expected, period, since }) =>
    notice(
      "warn",
      html("strong", source === "unknown" ? "Reports with no source have dropped. " : ["The source ", html("bdi", source), " has dropped. "]),
      `${several(count, "case")} came in ${period}, against a usual ${figure(expected)}; low since ${since}. An outbreak may be hidden.`,
    );
  const idle = methods.filter((method) => method.not_assessed > 0 && method.ok + method.alarm === 0);
  return [
    problems.map((problem) => notice("warn", problem)),
    dropped_sources.length > 0 && firstFew(dropped_sources, 3, (some) => html("div.stack", some.map(drop))),
    idle.map(({ method, reason }) => notice("warn", html("strong", `${method} could not assess any series: `), `${reason}.`)),
  ];
}

function rankingCard({ ranking, period }) {
  const bySeries = new Map();
  for (const row of ranking) bySeries.set(seriesId(row), [...(bySeries.get(seriesId(row)) ?? []), row]);
  const row = ([top, ...others]) => {
    const alarming = [top, ...others].filter((each) => each.status === "alarm").map((each) => each.method);
    // The mark at a third of the meter is the threshold.
    const filled = html(alarming.length ? "i.alarm" : "i.cases", { style: { width: `${clamp((100 * top.score) / 3, 0, 100)}%` } });
    return [
      html("a.row", { href: seriesAddress(top, period) }, html("strong", placeName(top)), html("span", top.condition)),
      [badge(top.status, STATUS_WORDS[top.status]), html("span.aside", { title: top.reason }, alarming.join(", ") || top.method), top.reason && html("span.remark", sentence(top.reason))],
      number(top.count),
      figure(top.expected),
      figure(top.upper),
      html("span.score", html("span.meter", filled, html("b", { style: { left: "33.3%" } })), number(top.score, 2)),
    ];
  };
  const headings = ["Series", "Result", "Cases#", "Expected#", "Threshold#", "Score#"];
  return card(
    `Series ranked by score, ${period}`,
    null,
    muted(ranking.length ? "A score of 1 is at the threshold. Each series has the figures of the method that rates it highest." : "No series could be assessed."),
    ranking.length > 0 && firstFew([...bySeries.values()], 10, (some) => table(headings, some.map(row))),
  );
}

function methodsCard({ methods, period }) {
  const row = ({ method, ok, alarm, not_assessed, reason }) => {
    const remark = ok + alarm + not_assessed ? reason : "it watches no series";
    return [html("strong", method), number(alarm), number(ok), number(not_assessed), remark && html("span.muted", sentence(remark))];
  };
  return card(`Series by method, ${period}`, null, table(["Method", "In alarm#", "No alarm#", "Not assessed#", "Remark"], methods.map(row)));
}
