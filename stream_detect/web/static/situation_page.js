// The first page: the open episodes, and what could be hiding one.

async function situationPage() {
  const situation = await source.situation();
  const { period, date, episodes, episode_count, methods, problems } = situation;
  const past = source.live ? [] : (await source.episodes(true, Infinity, 0)).filter((episode) => episode.paged);
  const unseen = episodes.filter((episode) => episode.status === "open").length;
  const assessed = methods.some((method) => method.ok + method.alarm > 0);
  const caveat = methods.some((method) => method.not_assessed > 0) ? ", but some series were not fully assessed" : "";
  const blind = ", but nothing was assessed, so that says nothing of outbreaks";
  const none = `No episode is open${assessed ? caveat : blind}.`;
  const section = (title, count) => html("h2.section", title, count > 0 && html("span.tally", number(count)));
  return {
    title: source.live && unseen ? `(${unseen}) Overview` : "Overview",
    refreshes: true,
    facts: JSON.stringify(situation),
    content: [
      html(
        "div.title",
        html("h1", source.title ?? "Overview"),
        muted(period ? `Last ${codes.unit} closed: ${periodName(period, date)}` : `No ${codes.unit} has closed yet.`),
      ),
      problems.length > 0 &&
        notice(
          "warn",
          problems.map((problem) => html("span.line", withCode(problem))),
        ),
      section("Open episodes", episode_count),
      episodes.length ? withPicture(episodes) : html("p.empty", none),
      episode_count > episodes.length && link("#/episodes", `All ${number(episode_count)} open episodes`),
      blindSpots(situation),
      past.length > 0 && [
        section("Earlier episodes that paged", past.length),
        (episodes.length ? episodeCards : withPicture)(bySeverity(past)),
      ],
      situation.early_alarms.length > 0 && earlyCard(situation),
      period && rankingCard(situation),
      methods.length > 0 && methodsCard(situation),
    ],
  };
}

function bySeverity(episodes) {
  const level = (episode) => ["low", "medium", "high", "critical"].indexOf(episode.severity);
  return [...episodes].sort((a, b) => level(b) - level(a) || b.evidence - a.evidence);
}

function blindSpots({ dropped_sources, methods }) {
  const drop = ({ source, count, expected, period, since }) =>
    html(
      "span.line",
      html(
        "strong",
        source === "unknown"
          ? "Reports with no source have dropped. "
          : ["The source ", html("bdi", source), " has dropped. "],
      ),
      `${several(count, "case")} came in ${period}, against a usual ${figure(expected)}; `,
      `low since ${since}. An outbreak may be hidden.`,
    );
  const gap = ({ method, ok, alarm, not_assessed, reason }) => {
    const some = ok + alarm ? `${number(not_assessed)} of ${number(ok + alarm + not_assessed)}` : "any";
    return html(
      "span.line",
      html("strong", `${method} could not assess ${some} series. `),
      `Commonest reason: ${reason}.`,
    );
  };
  const gaps = methods.filter((method) => method.not_assessed > 0).map(gap);
  return [
    dropped_sources.length > 0 && firstFew(dropped_sources, 3, (some) => notice("warn", some.map(drop))),
    gaps.length > 0 && notice("warn", gaps, link("#/unassessed", "See which")),
  ];
}

/** The episodes' cards, and a chart of the first. One alone leaves room for the split of its peak. */
function withPicture(episodes) {
  const holder = html(
    episodes.length > 2 ? "div.stack" : "div.beside",
    episodeCards(episodes),
    later(WORKING, pictureCard(episodes[0])),
  );
  // If that fails, the chart says why, or the peak is in a period that is still open.
  const split = episodes.length === 1 ? peakSplitCard(episodes[0]).catch(() => null) : null;
  split?.then((content) => content && holder.append(content));
  return holder;
}

async function peakSplitCard({ condition, peak }) {
  const view = await source.period({ condition, region: peak.region, strata: peak.strata }, peak.period);
  const split = view.splits.find((each) => each.parts.length > 1);
  return split && html("section.card", splitList(view, split, { few: 4, when: ` in ${peak.period}` }), splitKeys(view));
}

/** The series at the episode's peak, with a way into each of its periods. */
async function pictureCard({ condition, peak, resolved }) {
  const series = { condition, region: peak.region, strata: peak.strata };
  const line = timeline(await source.series(series));
  const focus = line.periods.indexOf(peak.period);
  const track = firstTrack(line.tracks, focus);
  const pick = (at) => (location.hash = seriesAddress(series, line.periods[at]));
  const draw = (width) => {
    const span = SPANS[codes.unit][width < 600 ? 0 : width < 900 ? 1 : 2][0];
    const end = resolved ? Math.min(focus + Math.floor(span / 3), line.periods.length) : line.periods.length;
    return timeCharts(line, { track, focus, pick, begin: Math.max(end - span, 0), end, brief: true }, width);
  };
  return card(
    link(seriesAddress(series, peak.period), seriesName(series)),
    track && muted(`Against ${track.method}`),
    fitted(draw),
  );
}
