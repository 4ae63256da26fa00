// The overview is the first view. It shows the open episodes, and everything that could be hiding an outbreak.

import { TIME_RANGES, timeChart } from "charts/time_chart.js";
import { peakSeries } from "data/series_key.js";
import { codes, dataSource } from "data/source.js";
import { buildTimeline, mostInformativeDetector } from "data/timeline.js";
import { bulletinCard } from "panels/bulletin_card.js";
import { episodeCards } from "panels/episode_summaries.js";
import { episodesMapCard } from "panels/maps.js";
import { earlyAlarmsCard, methodsCard, rankingCard } from "panels/overview_tables.js";
import { breakdownBars, breakdownLegend } from "panels/period_details.js";
import { countOf, formatFigure, formatNumber } from "text/format.js";
import { periodName, seriesName } from "text/names.js";
import { html } from "ui/dom.js";
import { goTo, seriesAddress } from "ui/navigation.js";
import { card, expandableList, greyText, link, notice, responsive, whenLoaded } from "ui/widgets.js";

const SEVERITIES = ["low", "medium", "high", "critical"];

export async function overviewView() {
  const situation = await dataSource.situation();
  const { period, date, methods, problems } = situation;
  // An episode with a verdict is closed, though it stays unresolved until its alarms have stopped.
  const closed = situation.episodes.filter((episode) => episode.status === "closed");
  const episodes = situation.episodes.filter((episode) => episode.status !== "closed");
  const episode_count = situation.episode_count - situation.closed_count;
  // A bulletin looks back over a whole file, so it also shows the resolved episodes that paged.
  const resolved = dataSource.live ? [] : await dataSource.episodes(true, Infinity, 0);
  const earlier = resolved.filter((episode) => episode.paged).sort(mostSevereFirst);
  const unacknowledged = episodes.filter((episode) => episode.status === "open").length;
  const lastClose = period
    ? `Last ${codes.unit} closed: ${periodName(period, date)}`
    : `No ${codes.unit} has closed yet.`;
  return {
    title: dataSource.live && unacknowledged ? `(${unacknowledged}) Overview` : "Overview",
    refreshes: true,
    snapshot: JSON.stringify(situation),
    content: [
      html("div.title", html("h1", dataSource.title ?? "Overview"), greyText(lastClose)),
      problems.length > 0 && notice("warn", problems.map(problemLine)),
      sectionHeading("Open episodes", episode_count),
      withMap(episodes, episodes.length ? episodesWithChart(episodes) : html("p.empty", noEpisodeMessage(methods))),
      episode_count > episodes.length && link("#/episodes", `All ${formatNumber(episode_count)} open episodes`),
      coverageWarnings(situation),
      closed.length > 0 && [sectionHeading("Closed with a verdict", situation.closed_count), episodeCards(closed)],
      earlier.length > 0 && [
        sectionHeading("Earlier episodes that paged", earlier.length),
        episodes.length ? episodeCards(earlier) : episodesWithChart(earlier),
      ],
      situation.early_alarms.length > 0 && earlyAlarmsCard(situation),
      period && rankingCard(situation),
      methods.length > 0 && methodsCard(situation),
      dataSource.live && period && bulletinCard(),
    ],
  };
}

const withMap = (episodes, content) =>
  codes.has_map ? html("div.with-map", content, whenLoaded(episodesMapCard(episodes), "Drawing the map …")) : content;

const mostSevereFirst = (a, b) =>
  SEVERITIES.indexOf(b.severity) - SEVERITIES.indexOf(a.severity) || b.evidence - a.evidence;

const sectionHeading = (title, count) =>
  html("h2.section", title, count > 0 && html("span.counter", formatNumber(count)));

/** Show a problem on a line of its own, with its `quoted` commands set as code. */
function problemLine(problem) {
  const pieces = problem.split("`").map((piece, index) => (index % 2 ? html("code", piece) : piece));
  return html("span.line", pieces);
}

/** Say that no episode is open, in words that cannot be read as "no outbreak" if series were not assessed. */
function noEpisodeMessage(methods) {
  if (!methods.some((method) => method.ok + method.alarm > 0)) {
    return "No episode is open, but nothing was assessed, so that says nothing of outbreaks.";
  }
  const isIncomplete = methods.some((method) => method.not_assessed > 0);
  return isIncomplete ? "No episode is open, but some series were not fully assessed." : "No episode is open.";
}

/** Warn of the sources whose reports have dropped, and of the methods that could not assess some series. */
function coverageWarnings({ dropped_sources, methods }) {
  const droppedLine = ({ source, count, expected, period, since }) =>
    html(
      "span.line",
      html(
        "strong",
        source === "unknown"
          ? "Reports with no source have dropped. "
          : ["The source ", html("bdi", source), " has dropped. "],
      ),
      `${countOf(count, "case")} came in ${period}, against a usual ${formatFigure(expected)}. `,
      `The count has been low since ${since}. An outbreak may be hidden.`,
    );
  const unassessedLine = ({ method, ok, alarm, not_assessed, reason }) => {
    const share = ok + alarm ? `${formatNumber(not_assessed)} of ${formatNumber(ok + alarm + not_assessed)}` : "any";
    return html(
      "span.line",
      html("strong", `${method} could not assess ${share} series. `),
      `Commonest reason: ${reason}.`,
    );
  };
  const unassessed = methods.filter((method) => method.not_assessed > 0).map(unassessedLine);
  return [
    dropped_sources.length > 0 && expandableList(dropped_sources, 3, (shown) => notice("warn", shown.map(droppedLine))),
    unassessed.length > 0 && notice("warn", unassessed, link("#/unassessed", "See which")),
  ];
}

/** Show the episodes' cards and a chart of the first. A single episode leaves room for a breakdown of its peak. */
function episodesWithChart(episodes) {
  const layout = episodes.length > 2 ? "div.stack" : "div.beside";
  const container = html(layout, episodeCards(episodes), whenLoaded(peakChartCard(episodes[0])));
  if (episodes.length === 1) {
    // A failure needs no message here: either the chart shows it too, or the peak is in a period that is still open.
    peakBreakdownCard(episodes[0]).then(
      (breakdown) => breakdown && container.append(breakdown),
      () => {},
    );
  }
  return container;
}

/** Show the first breakdown of the episode's peak that has more than one part, if there is one. */
async function peakBreakdownCard(episode) {
  const view = await dataSource.period(peakSeries(episode), episode.peak.period);
  const breakdown = view.splits.find((each) => each.parts.length > 1);
  if (!breakdown) return null;
  const title = `By ${breakdown.by} in ${episode.peak.period}`;
  return html("section.card", breakdownBars(view, breakdown, { limit: 4, title }), breakdownLegend(view));
}

/** Draw the series in which the episode peaked. A click on a period opens the series' own view there. */
async function peakChartCard(episode) {
  const series = peakSeries(episode);
  const timeline = buildTimeline(await dataSource.series(series));
  const periodCount = timeline.periods.length;
  const selected = timeline.periods.indexOf(episode.peak.period);
  const detector = mostInformativeDetector(timeline.detectors, selected);
  const onSelect = (index) => goTo(seriesAddress(series, timeline.periods[index]));
  const draw = (width) => {
    const [periodsShown] = TIME_RANGES[codes.unit][width < 600 ? 0 : width < 900 ? 1 : 2];
    const end = episode.resolved ? Math.min(selected + Math.floor(periodsShown / 3), periodCount) : periodCount;
    const begin = Math.max(end - periodsShown, 0);
    return timeChart(timeline, width, { detector, begin, end, selected, onSelect, compact: true });
  };
  return card(
    link(seriesAddress(series, episode.peak.period), seriesName(series)),
    detector && greyText(`Against ${detector.method}`),
    responsive(draw),
  );
}
