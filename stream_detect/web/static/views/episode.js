// This view shows one episode: why it matters, how people have responded, and which series are in it.

import { alarmMatrix, columnsThatFit } from "charts/alarm_matrix.js";
import { range } from "charts/plot.js";
import { peakSeries } from "data/series_key.js";
import { codes, dataSource } from "data/source.js";
import { episodeBadges } from "panels/episode_summaries.js";
import { responseCard } from "panels/response_card.js";
import { seriesPanel } from "panels/series_panel.js";
import { capitalize, formatFigure, formatNumber } from "text/format.js";
import { episodeRegions, populationName } from "text/names.js";
import { html } from "ui/dom.js";
import { episodeAddress, seriesAddress } from "ui/navigation.js";
import { card, greyText, legend, link, notice, responsive, whenLoaded } from "ui/widgets.js";

const MAX_CELL_WIDTH = 72; // charts.css sets the same width. It is also the room that a period's label needs.

export async function episodeView({ id, redraw }) {
  // An old message may link to an episode that has since been merged into another, so follow the merges.
  let view = await dataSource.episode(id);
  const mergedIds = new Set();
  while (view.episode.merged_into && !mergedIds.has(view.episode.id)) {
    mergedIds.add(view.episode.id);
    view = await dataSource.episode(view.episode.merged_into);
  }
  const { episode } = view;
  const [series, period] = [peakSeries(episode), episode.peak.period];
  const title = link(seriesAddress(series, period), populationName(series));
  const panel = dataSource.series(series).then((seriesView) => seriesPanel(seriesView, { title, period }));
  const early = `It has an early alarm in a ${codes.unit} that is still open. The close will confirm or withdraw it.`;
  return {
    title: episode.condition,
    address: episodeAddress(episode.id),
    content: [
      mergedIds.size > 0 && notice("info", "The episode that you asked for has been merged into this one."),
      html("div.title", html("h1", episode.condition, episodeBadges(episode)), greyText(episodeRegions(episode))),
      episode.provisional && notice("early", html("strong", "Provisional. "), early),
      episode.latest.backlog &&
        notice("warn", html("strong", "Backlog. "), `The alarm of ${episode.latest.period} ${episode.latest.backlog}.`),
      html("div.cards", summaryCard(episode), dataSource.live && responseCard(view, redraw)),
      whenLoaded(panel),
      seriesInAlarmCard(view),
    ],
  };
}

/** Show the episode's size and dates, and the grounds for its severity. */
function summaryCard(episode) {
  const sizes = [
    ["Cases", formatNumber(episode.cases)],
    ["Expected", formatFigure(episode.expected)],
    ["Regions", episode.region_count ? formatNumber(episode.region_count) : "All"],
  ];
  const dates = [
    ["Opened", episode.opened],
    ["Paged", episode.paged ?? "No"],
    episode.resolved ? ["Resolved", episode.resolved] : ["Last alarm", episode.last_alarm],
  ];
  const tiles = (cssClass, pairs) =>
    pairs.map(([name, value]) => html(`div.${cssClass}`, html("dt", name), html("dd", value)));
  // A ground that begins with the name of a method gets no capital letter.
  const ground = (text) =>
    html("li", episode.methods.some((method) => text.startsWith(method)) ? text : capitalize(text));
  return html(
    "section.card",
    html("dl.facts", tiles("large", sizes), tiles("small", dates)),
    html("ul.grounds", episode.grounds.map(ground)),
  );
}

/** Show in which periods each of the episode's series was in alarm. */
function seriesInAlarmCard({ episode, periods, series, series_count }) {
  const alarmCell = (period) => (episode.provisional && period === episode.last_alarm ? "?" : "1");
  const cells = (member) =>
    periods.map((period) => (member.periods.includes(period) ? alarmCell(period) : " ")).join("");
  const rows = series.map((member) => ({ ...member, condition: episode.condition, cells: cells(member) }));
  const draw = (width) => {
    const indices = range(Math.max(periods.length - columnsThatFit(width, 9), 0), periods.length);
    const cellWidth = Math.min(columnsThatFit(width, 1) / indices.length, MAX_CELL_WIDTH);
    const cellsPerLabel = Math.ceil(MAX_CELL_WIDTH / cellWidth);
    const ticks = indices
      .filter((index) => (index - indices[0]) % cellsPerLabel === 0)
      .filter((index) => index === indices[0] || index + cellsPerLabel <= periods.length)
      .map((index) => [index, periods[index]]);
    return alarmMatrix(rows, periods, indices, ticks);
  };
  const order =
    series_count > series.length
      ? `These are the ${series.length} of ${formatNumber(series_count)} series with the most evidence.`
      : "The series with the most evidence come first.";
  const entries = [
    ["alarm", "Alarm"],
    ["early", "Early alarm, provisional"],
  ];
  return card(
    "Series in alarm",
    null,
    greyText(order, dataSource.live && " Open a series to mute it."),
    html("div.members", responsive(draw)),
    episode.provisional && legend(entries),
  );
}
