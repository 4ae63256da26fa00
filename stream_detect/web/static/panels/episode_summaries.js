// These functions sum up episodes as badges, as cards and as the rows of a table.

import { asSentence, capitalize, countOf, formatFigure, formatNumber } from "text/format.js";
import { placeName } from "text/names.js";
import { html } from "ui/dom.js";
import { episodeAddress } from "ui/navigation.js";
import { badge, expandableList, greyText, table } from "ui/widgets.js";

const STATUS_LABELS = { open: "Open", acknowledged: "Acknowledged", closed: "Verdict given", resolved: "Resolved" };
const KIND_LABELS = { outbreak: "Possible outbreak", season: "Season", new_level: "New level" };
const VERDICT_LABELS = { outbreak: "Outbreak", false_alarm: "False alarm" };

/** Show an episode's severity, its kind, its status, its verdict and any caveat. */
export function episodeBadges(episode) {
  return html(
    "span.badges",
    badge(episode.severity, capitalize(episode.severity)),
    !(episode.verdict && episode.kind === "outbreak") && badge("plain", KIND_LABELS[episode.kind]),
    badge(episode.status === "open" ? "open" : "plain", episode.merged_into ? "Merged" : STATUS_LABELS[episode.status]),
    episode.verdict && badge("plain", VERDICT_LABELS[episode.verdict]),
    episode.provisional && badge("early", "Provisional"),
    episode.latest.backlog && badge("backlog", "Backlog"),
  );
}

/** Show what an episode's notes say, such as how rare it is. */
export const episodeNotes = ({ notes }) => notes.length > 0 && html("p.notes", notes.map(asSentence).join(" "));

export function episodeCards(episodes) {
  const episodeCard = (episode) =>
    html(
      `a.episode.is-${episode.severity}`,
      { href: episodeAddress(episode.id) },
      episodeBadges(episode),
      html("h3", episode.condition),
      html("p", placeName(episode)),
      html(
        "p.size",
        html("strong", countOf(episode.cases, "case")),
        ` where ${formatFigure(episode.expected)} were expected`,
      ),
      greyText(`${alarmPeriods(episode)} · ${episode.methods.join(", ")}`),
    );
  return expandableList(episodes, 9, (shown) => html("div.episodes", shown.map(episodeCard)));
}

export function episodeTable(episodes) {
  if (!episodes.length) return greyText("None.");
  const row = (episode) => [
    html(
      "a.row",
      { href: episodeAddress(episode.id) },
      html("strong", episode.condition),
      html("span", placeName(episode)),
    ),
    episodeBadges(episode),
    html("span.nowrap", alarmPeriods(episode)),
    html("span.nowrap", episode.paged ?? "No"),
    formatNumber(episode.cases),
    formatFigure(episode.expected),
  ];
  const headings = ["Episode", "Severity", "Alarms:", "Paged:", "Cases#", "Expected#"];
  return expandableList(episodes, 30, (shown) => table(headings, shown.map(row)));
}

const alarmPeriods = ({ opened, last_alarm }) => (opened === last_alarm ? opened : `${opened} to ${last_alarm}`);
