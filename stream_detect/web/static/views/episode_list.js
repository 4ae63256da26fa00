// This view lists all episodes, first the open ones, then those with a verdict, and then the resolved ones.

import { dataSource } from "data/source.js";
import { episodeTable } from "panels/episode_summaries.js";
import { html, setChildren } from "ui/dom.js";
import { card, link, toggleButtons } from "ui/widgets.js";

const EPISODES_AT_ONCE = 500;

export async function episodeListView({ query }) {
  const skip = Math.max(Number.parseInt(query.get("skip")) || 0, 0);
  const [unresolved, resolved] = await Promise.all(
    [false, true].map((isResolved) => dataSource.episodes(isResolved, EPISODES_AT_ONCE, skip)),
  );
  const open = unresolved.filter((episode) => episode.status !== "closed");
  const closed = unresolved.filter((episode) => episode.status === "closed");
  // An episode that was merged into another is listed only if somebody was paged for it.
  const all = resolved.filter((episode) => episode.paged || !episode.merged_into);
  const paged = resolved.filter((episode) => episode.paged);
  const resolvedList = html("div", episodeTable(all));
  const options = [
    [all, "All"],
    [paged, "Those that paged"],
  ];
  const filter = toggleButtons("Episodes shown", options, all, (chosen) =>
    setChildren(resolvedList, episodeTable(chosen)),
  );
  const hasMore = dataSource.live && Math.max(unresolved.length, resolved.length) === EPISODES_AT_ONCE;
  return {
    title: "Episodes",
    content: [
      html("h1", "Episodes"),
      card("Open", null, episodeTable(open)),
      closed.length > 0 && card("Closed with a verdict", null, episodeTable(closed)),
      card("Resolved", filter, resolvedList),
      hasMore && link(`#/episodes?skip=${skip + EPISODES_AT_ONCE}`, `The next ${EPISODES_AT_ONCE}`),
    ],
  };
}
