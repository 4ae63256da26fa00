// This data source reads the JSON that web/bulletin.py has embedded in the bulletin.

import { DataError } from "data/errors.js";
import { seriesCsv } from "data/series_csv.js";
import { seriesId } from "data/series_key.js";
import { countOf, formatNumber } from "text/format.js";

/** Return a data source that answers as the API would, or throws a 404 for whatever did not fit in the bulletin. */
export function bulletinSource(bulletin) {
  // The bulletin holds the periods and their dates only once, as `axis`, and not in each series and grid.
  const { axis, totals } = bulletin;
  const episodes = bulletin.episodes.map((view) => view.episode).sort((a, b) => b.opened.localeCompare(a.opened));
  const seriesHeld = `${formatNumber(bulletin.series.length)} of ${formatNumber(totals.series)} series`;
  const episodesHeld = `${formatNumber(episodes.length)} of ${countOf(totals.episodes, "episode")}`;
  return {
    live: false,
    title: bulletin.title,
    footnote: `This bulletin is a snapshot: it holds ${seriesHeld} and ${episodesHeld}, with figures to six digits.`,
    codes: async () => bulletin.codes,
    situation: async () => bulletin.situation,
    episodes: async (resolved, limit, skip) =>
      episodes.filter((episode) => Boolean(episode.resolved) === resolved).slice(skip, skip + limit),
    async episode(id) {
      const found = bulletin.episodes.find((view) => view.episode.id === id);
      return unpackOrThrow(found, `this episode is not in the bulletin, which holds ${episodesHeld}`);
    },
    async series(series) {
      const found = bulletin.series.find((view) => seriesId(view) === seriesId(series));
      return { ...unpackOrThrow(found, `this series is not in the bulletin, which holds ${seriesHeld}`), ...axis };
    },
    async period(series, period) {
      const found = bulletin.periods.find((view) => view.period === period && seriesId(view) === seriesId(series));
      return unpackOrThrow(
        found,
        `the bulletin has the breakdowns and the return levels only for the last ${bulletin.codes.unit}, ` +
          "for the peaks of episodes and for the latest alarms of a series",
      );
    },
    csv: async (view) => new Blob([seriesCsv(view, bulletin.figures)], { type: "text/csv" }),
    unassessed: async () => bulletin.unassessed,
    async grid(condition) {
      const ownGrid = bulletin.grids.find((grid) => grid.condition === condition);
      const grid = { ...unpack(ownGrid ?? bulletin.grids[0]), condition };
      if (!ownGrid) {
        // The rows come from the grid of all conditions. If that grid was cut short, their true number is unknown.
        const isComplete = grid.rows.length === grid.series_count;
        grid.rows = grid.rows.filter((row) => row.condition === condition);
        grid.series_count = isComplete ? grid.rows.length : null;
      }
      const first = axis.periods.length - (grid.rows[0]?.cells.length ?? 0);
      return { ...grid, periods: axis.periods.slice(first), dates: axis.dates.slice(first) };
    },
  };
}

function unpackOrThrow(found, messageIfMissing) {
  if (!found) throw new DataError(404, messageIfMissing);
  return unpack(found);
}

/** Expand the lists that `_pack` in web/bulletin.py has run-length encoded. */
function unpack(content) {
  if (content === null || typeof content !== "object") return content;
  if (Array.isArray(content)) return content.map(unpack);
  if (content["*runs"]) return content["*runs"].flatMap(([value, times]) => Array(times).fill(unpack(value)));
  return Object.fromEntries(Object.entries(content).map(([name, value]) => [name, unpack(value)]));
}
