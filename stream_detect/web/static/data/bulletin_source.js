// This data source reads the JSON that web/bulletin/content.py has embedded in the bulletin.

import { DataError } from "data/errors.js";
import { seriesId } from "data/series_key.js";
import { countOf, formatNumber } from "text/format.js";

/** Return a data source that answers as the API would, or throws a 404 for whatever did not fit in the bulletin. */
export function bulletinSource(bulletin) {
  const detailsOf = (id) => bulletin.details.find((details) => details.id === id);
  const summarySource = {
    live: false,
    title: bulletin.title,
    suppressedBelow: bulletin.suppressed_below,
    footnote: "This bulletin is a snapshot. It holds only this summary, and no small count.",
    codes: async () => bulletin.codes,
    situation: async () => bulletin.situation,
    outlines: async () => bulletin.outlines,
    /** Resolve to the summary, with the `episode` and any `details` in place of each id. */
    async summary() {
      const { groups, drawn } = bulletin.summary;
      const byId = new Map(bulletin.episodes.map(({ episode }) => [episode.id, episode]));
      const entry = (id) => ({ episode: byId.get(id), details: drawn.includes(id) && unpack(detailsOf(id)) });
      const entries = Object.entries(groups).map(([name, ids]) => [name, ids.map(entry)]);
      return { ...bulletin.summary, groups: Object.fromEntries(entries) };
    },
  };
  if (bulletin.suppressed_below) return summarySource;

  // The bulletin holds the periods and their dates only once, as `axis`, and not in each series and grid.
  const { axis, totals } = bulletin;
  const withAxis = (view) => {
    const [first, last] = view.periods.map((period) => axis.periods.indexOf(period));
    const part = (values) => (first == null ? [] : values.slice(first, last + 1));
    return { ...view, periods: part(axis.periods), dates: part(axis.dates) };
  };
  const episodes = bulletin.episodes.map((view) => view.episode).sort((a, b) => b.opened.localeCompare(a.opened));
  const seriesHeld = `${formatNumber(bulletin.series.length)} of ${formatNumber(totals.series)} series`;
  const episodesHeld = `${formatNumber(episodes.length)} of ${countOf(totals.episodes, "episode")}`;
  return {
    ...summarySource,
    footnote: `This bulletin is a snapshot: it holds ${seriesHeld} and ${episodesHeld}, with figures to six digits.`,
    episodes: async (resolved, limit, skip) =>
      episodes.filter((episode) => Boolean(episode.resolved) === resolved).slice(skip, skip + limit),
    async episode(id) {
      const found = bulletin.episodes.find((view) => view.episode.id === id);
      return unpackOrThrow(found, `this episode is not in the bulletin, which holds ${episodesHeld}`);
    },
    episodeDetails: async (id) =>
      unpackOrThrow(detailsOf(id), "the bulletin has the map and the curve only of its most important episodes"),
    /** `when` is a period or a date in it, as in the API. */
    async map(condition, when) {
      const maps = bulletin.maps.filter((map) => map.condition === condition);
      const periodMs = (bulletin.codes.unit === "week" ? 7 : 1) * 86_400_000;
      const holdsDate = (map) => map.date <= when && Date.parse(when) < Date.parse(map.date) + periodMs;
      const found = maps.find((map) => map.period === (when ?? bulletin.situation.period)) ?? maps.find(holdsDate);
      const map = unpackOrThrow(found, `the bulletin has ${countOf(maps.length, "map")} of this condition, but not this one`);
      const ifHeld = (period) => (maps.some((each) => each.period === period) ? period : null);
      return { ...map, previous: ifHeld(map.previous), next: ifHeld(map.next) };
    },
    unassessedRegions: async () => bulletin.unassessed_regions,
    async series(series) {
      const found = bulletin.series.find((view) => seriesId(view) === seriesId(series));
      return withAxis(unpackOrThrow(found, `this series is not in the bulletin, which holds ${seriesHeld}`));
    },
    async period(series, period) {
      const found = bulletin.periods.find((view) => view.period === period && seriesId(view) === seriesId(series));
      return unpackOrThrow(
        found,
        `the bulletin has the breakdowns and the return levels only for the last ${bulletin.codes.unit}, ` +
          "for the peaks of episodes and for the latest alarms of a series",
      );
    },
    unassessed: async () => bulletin.unassessed,
    async grid(condition) {
      const ownGrid = bulletin.grids.find((grid) => grid.condition === condition);
      const grid = withAxis(unpack(ownGrid ?? bulletin.grids[0]));
      // The bulletin of a large running monitor has no grid of all conditions.
      if (!ownGrid && condition) {
        // The rows come from the grid of all conditions. If that grid was cut short, their true number is unknown.
        const isComplete = !grid.condition && grid.rows.length === grid.series_count;
        grid.rows = grid.rows.filter((row) => row.condition === condition);
        grid.series_count = isComplete ? grid.rows.length : null;
      }
      return { ...grid, condition: condition ?? grid.condition };
    },
  };
}

function unpackOrThrow(found, messageIfMissing) {
  if (!found) throw new DataError(404, messageIfMissing);
  return unpack(found);
}

/** Expand the lists that `_pack` in web/bulletin/content.py has run-length encoded. */
function unpack(content) {
  if (content === null || typeof content !== "object") return content;
  if (Array.isArray(content)) return content.map(unpack);
  if (content["*runs"]) return content["*runs"].flatMap(([value, times]) => Array(times).fill(unpack(value)));
  return Object.fromEntries(Object.entries(content).map(([name, value]) => [name, unpack(value)]));
}
