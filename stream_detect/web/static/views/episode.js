// This view shows one episode. It first answers where, who and since when, and then lets the reader respond.

import { peakSeries } from "data/series_key.js";
import { codes, dataSource } from "data/source.js";
import { answers, curveFigure, episodeMap, explainingSeriesCard, splitsCard } from "panels/episode_details.js";
import { episodeBadges, episodeNotes } from "panels/episode_summaries.js";
import { responseCard } from "panels/response_card.js";
import { seriesPanel } from "panels/series_panel.js";
import { asSentence, capitalize, formatFigure, formatNumber } from "text/format.js";
import { populationName } from "text/names.js";
import { html, setChildren } from "ui/dom.js";
import { episodeAddress, seriesAddress } from "ui/navigation.js";
import { whileShown } from "ui/while_shown.js";
import { card, link, notice, whenLoaded } from "ui/widgets.js";

// The view waits this long for the map and the curve. After that it is drawn without them, so that one can respond.
const DETAILS_WAIT_MS = 1000;
const REFRESH_MS = 15_000;

export async function episodeView({ id, redraw }) {
  // An old message may link to an episode that has since been merged into another, so follow the merges.
  let view = await dataSource.episode(id);
  const mergedIds = new Set();
  while (view.episode.merged_into && !mergedIds.has(view.episode.id)) {
    mergedIds.add(view.episode.id);
    view = await dataSource.episode(view.episode.merged_into);
  }
  const { episode } = view;
  const loading = loadDetails(episode);
  const loaded = await Promise.race([loading, new Promise((resolve) => setTimeout(resolve, DETAILS_WAIT_MS))]);
  const findings = html("div.stack", findingCards(episode, loaded ?? {}));
  if (!loaded) loading.then((late) => setChildren(findings, findingCards(episode, late)));
  const response = dataSource.live && responseCard(view, redraw);
  const respond = response && html("button.primary.respond", { onclick: () => goToResponse(response) }, "Respond");
  const early = `It has an early alarm in an open ${codes.unit}. The close will confirm or withdraw it.`;
  return {
    title: episode.condition,
    address: episodeAddress(episode.id),
    content: [
      mergedIds.size > 0 && notice("info", "The episode that you asked for has been merged into this one."),
      html("div.head.episode-head", html("h1", html("span", episode.condition), episodeBadges(episode)), respond),
      episode.latest.backlog &&
        notice("warn", html("strong", "Backlog. "), `The alarm of ${episode.latest.period} ${episode.latest.backlog}.`),
      findings,
      dataSource.live && whileShown((signal) => loading.then((first) => followReports(episode, findings, first, signal))),
      episode.provisional && notice("early", html("strong", "Provisional. "), early),
      html("div.cards", response, groundsCard(episode)),
      whenLoaded(loading.then(({ details }) => mainSeriesPanel(episode, details))),
    ],
  };
}

const loadDetails = (episode) =>
  Promise.all([dataSource.episodeDetails(episode.id), dataSource.outlines()]).then(
    ([details, outlines]) => ({ details, outlines }),
    (error) => ({ error }),
  );

/** Draw the findings again when new reports have changed them. The response card says if the server is lost. */
function followReports(episode, findings, first, signal) {
  if (signal.aborted) return;
  let shown = JSON.stringify(first.details);
  const look = async () => {
    const loaded = !document.hidden && (await loadDetails(episode));
    if (!loaded.details || JSON.stringify(loaded.details) === shown) return;
    shown = JSON.stringify(loaded.details);
    findings.style.minHeight = `${findings.offsetHeight}px`; // The charts come a moment later, and nothing may jump.
    setChildren(findings, findingCards(episode, loaded));
  };
  const timer = setInterval(look, REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  document.addEventListener("visibilitychange", look, { signal });
}

function goToResponse(response) {
  response.scrollIntoView({ block: "center" });
  response.querySelector("input, button")?.focus({ preventScroll: true });
}

/** Show the answers with the map and the curve, the splits, and the series that explain the episode. */
function findingCards(episode, { details, outlines, error }) {
  const figures = details
    ? html("div.figures", episodeMap(outlines, details), curveFigure(details))
    : error
      ? notice(error.status === 404 ? "info" : "bad", asSentence(error.message))
      : html("p.waiting", { role: "status" }, "Working out the map and the curve from the stored counts …");
  return [
    html("section.card.findings", answers(episode, details), episodeNotes(episode), figures),
    details && [splitsCard(episode, details), explainingSeriesCard(episode, details, outlines)],
  ];
}

/** Show the episode's dates, and the figures and grounds that its severity rests on. */
function groundsCard(episode) {
  const facts = [
    ["Opened", episode.opened],
    ["Paged", episode.paged ?? "No"],
    episode.resolved ? ["Resolved", episode.resolved] : ["Last alarm", episode.last_alarm],
    ["Cases in alarm", formatNumber(episode.cases)],
    ["Expected then", formatFigure(episode.expected)],
    ["Regions in alarm", episode.region_count ? formatNumber(episode.region_count) : "All"],
  ];
  // A ground that begins with the name of a method gets no capital letter.
  const ground = (text) =>
    html("li", episode.methods.some((method) => text.startsWith(method)) ? text : capitalize(text));
  return card(
    `Why its severity is ${episode.severity}`,
    null,
    html("dl.facts", facts.map(([name, value]) => html("div", html("dt", name), html("dd", value)))),
    html("ul.grounds", episode.grounds.map(ground)),
  );
}

/** Show what each detector said of the series that explains most. If that is not to be had, show the peak's series. */
async function mainSeriesPanel(episode, details) {
  const main = details?.series.find((series) => series.alarms.length);
  const [view, alarms] = await (main ? dataSource.series(main) : Promise.reject()).then(
    (found) => [found, main.alarms],
    async () => [await dataSource.series(peakSeries(episode)), [episode.peak.period]],
  );
  const period = alarms.includes(episode.peak.period) ? episode.peak.period : alarms.at(-1);
  return seriesPanel(view, { title: link(seriesAddress(view, period), populationName(view)), period });
}
