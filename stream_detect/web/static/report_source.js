// The documents, from the report's own content.

/** Undoes `_packed` of report.py. */
function unpacked(content) {
  if (content === null || typeof content !== "object") return content;
  if (Array.isArray(content)) return content.map(unpacked);
  if (content["*runs"]) return content["*runs"].flatMap(([value, times]) => Array(times).fill(unpacked(value)));
  return Object.fromEntries(Object.entries(content).map(([name, value]) => [name, unpacked(value)]));
}

function reportSource(report) {
  const { axis, totals } = report;
  const need = (found, lack) => {
    if (found) return unpacked(found);
    throw failure(404, lack);
  };
  const same = (series) => (other) => seriesId(other) === seriesId(series);
  const holds = (held, all, things) => `it holds ${number(held)} of ${number(all)} ${things}`;
  const episodes = report.episodes.map((view) => view.episode).sort((a, b) => b.opened.localeCompare(a.opened));
  return {
    live: false,
    title: report.title,
    contents:
      `This report is a snapshot: ${holds(report.series.length, totals.series, "series")} and ` +
      `${number(episodes.length)} of ${several(totals.episodes, "episode")}, with figures to six digits.`,
    codes: async () => report.codes,
    situation: async () => report.situation,
    episodes: async (resolved, limit, skip) =>
      episodes.filter((episode) => Boolean(episode.resolved) === resolved).slice(skip, skip + limit),
    episode: async (id) =>
      need(
        report.episodes.find((view) => view.episode.id === id),
        `this episode is not in the report: ${holds(episodes.length, totals.episodes, "episodes")}`,
      ),
    async series(series) {
      const lack = `this series is not in the report: ${holds(report.series.length, totals.series, "series")}`;
      return { ...need(report.series.find(same(series)), lack), ...axis };
    },
    period: async (series, period) =>
      need(
        report.periods.find((view) => view.period === period && same(series)(view)),
        `the report has the split and the return levels for the last ${codes.unit}, for episodes' peaks and for ` +
          "a series' latest alarms only",
      ),
    csv: async (view) => new Blob([seriesCsv(view)], { type: "text/csv" }),
    gaps: async () => report.gaps,
    async grid(condition) {
      const own = report.grids.find((grid) => grid.condition === condition);
      const grid = { ...unpacked(own ?? report.grids[0]), condition };
      if (!own) {
        const whole = grid.rows.length === grid.series_count;
        grid.rows = grid.rows.filter((row) => row.condition === condition);
        grid.series_count = whole ? grid.rows.length : null;
      }
      const first = axis.periods.length - (grid.rows[0]?.cells.length ?? 0);
      return { ...grid, periods: axis.periods.slice(first), dates: axis.dates.slice(first) };
    },
  };
}
