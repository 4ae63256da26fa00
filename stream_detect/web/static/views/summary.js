// A bulletin opens on this view, which sums up the last period for printing or passing on.

import { codes, dataSource } from "data/source.js";
import { answers, curveFigure, episodeMap } from "panels/episode_details.js";
import { episodeBadges, episodeNotes } from "panels/episode_summaries.js";
import { casesText, expectedText } from "text/counts.js";
import { capitalize, countOf, formatNumber } from "text/format.js";
import { periodName, placeName } from "text/names.js";
import { html } from "ui/dom.js";
import { episodeAddress } from "ui/navigation.js";
import { card, greyText, link, notice, table } from "ui/widgets.js";

const EARLIER_LISTED = 10;

export async function summaryView() {
  const [situation, summary, outlines] = await Promise.all([
    dataSource.situation(),
    dataSource.summary(),
    dataSource.outlines(),
  ]);
  const { groups, feeds, left_out } = summary;
  const below = dataSource.suppressedBelow;
  const section = (title, entries) => entries.length > 0 && [html("h2.section", title), episodeEntries(entries, outlines)];
  const tiles = [
    ["New", groups.new.length],
    ["Continuing", groups.continuing.length],
    ["Ended", groups.ended.length],
    ["Broken feeds", feeds.filter((feed) => feed.change === "dropped").length],
  ].map(([name, count]) => html("div.large", html("dt", name), html("dd", formatNumber(count))));
  const earlier = groups.earlier.slice(0, EARLIER_LISTED);
  return {
    title: `Summary of ${situation.period}`,
    content: [
      html(
        "div.head",
        html("div.title", html("h1", dataSource.title), greyText(`Summary of ${periodName(situation.period, situation.date)}`)),
        html("div.tools", html("button", { onclick: () => print() }, "Print")),
      ),
      html("section.card", html("dl.facts.tiles", tiles)),
      below && notice("info", `Counts from 1 to ${below - 1} are hidden. Others are rounded to a multiple of ${below}.`),
      !situation.methods.some((method) => method.ok + method.alarm > 0) &&
        notice("warn", `Nothing was assessed in this ${codes.unit}, so this summary says nothing of outbreaks.`),
      left_out > 0 && notice("warn", `${countOf(left_out, "more open episode")} did not fit in this bulletin.`),
      section(`New in this ${codes.unit}`, groups.new),
      section("Continuing", groups.continuing),
      section("Ended", groups.ended),
      feedsCard(feeds, situation),
      section(groups.earlier.length > earlier.length ? "The most severe earlier episodes" : "Earlier episodes that paged", earlier),
    ],
  };
}

/** Show each episode that has `details` with its map and its curve, and the others in a table. */
function episodeEntries(entries, outlines) {
  const name = (episode) =>
    dataSource.suppressedBelow ? episode.condition : link(episodeAddress(episode.id), episode.condition);
  const drawn = ({ episode, details }) =>
    html(
      "section.card.entry",
      html("h3", name(episode), episodeBadges(episode)),
      answers(episode, details),
      episodeNotes(episode),
      html("div.figures", episodeMap(outlines, details), curveFigure(details)),
    );
  const row = ({ episode }) => [
    html("strong", name(episode)),
    placeName(episode),
    episodeBadges(episode),
    html("span.nowrap", episode.opened),
    formatNumber(episode.cases),
    expectedText(episode.expected),
  ];
  const listed = entries.filter((entry) => !entry.details);
  const headings = ["Condition", "Where", "Severity", "Since:", "Cases#", "Expected#"];
  return [
    entries.filter((entry) => entry.details).map(drawn),
    listed.length > 0 && html("section.card.long", table(headings, listed.map(row))),
  ];
}

/** Say which sources were low or came back, and what else could have hidden an outbreak. */
function feedsCard(feeds, { methods, problems }) {
  const feedLine = ({ source, change, count, expected, period, since }) => {
    const what = {
      dropped: `has been low since ${since}, so an outbreak may be hidden`,
      recovered: `has come back, after being low since ${since}`,
      settled: `has stayed low since ${since}, which is now taken as its level`,
    }[change];
    const name = source === "unknown" ? "The feed with no source name" : ["The source ", html("bdi", source)];
    return [name, ` ${what}. ${capitalize(casesText(count))} came in ${period}, against a usual ${expectedText(expected)}.`];
  };
  const unassessedLine = ({ method, ok, alarm, not_assessed }) =>
    `${method} could not assess ${formatNumber(not_assessed)} of ${formatNumber(ok + alarm + not_assessed)} series.`;
  const lines = [
    ...(feeds.length ? feeds.map(feedLine) : ["No source was found to have dropped."]),
    ...methods.filter((method) => method.not_assessed > 0).map(unassessedLine),
    ...problems,
  ];
  return card("Feeds and coverage", null, html("ul.changes", lines.map((line) => html("li", line))));
}
