// These panels show the API's EpisodeDetails: where an episode is, whom it affects, and since when.

import { episodeCurve } from "charts/episode_curve.js";
import { csvText } from "data/series_csv.js";
import { TOTAL } from "data/series_key.js";
import { codes } from "data/source.js";
import { periodsOf, ratioMap } from "panels/maps.js";
import { breakdownBars } from "panels/period_details.js";
import { casesText, expectedText } from "text/counts.js";
import { capitalize, formatDate, formatFigure, formatNumber } from "text/format.js";
import { placeName, populationName, regionName } from "text/names.js";
import { html, saveFile } from "ui/dom.js";
import { seriesAddress } from "ui/navigation.js";
import { card, greyText, legend, link, responsive, table } from "ui/widgets.js";

// A group is named under "Who" if its share of the cases is this much above its usual share.
const NOTABLE_SHIFT = 0.15;
const LEAST_NOTABLE_CASES = 3;

export const detailsPeriods = ({ first, last }) => periodsOf({ first, period: last });

/** Answer in words: where, since when, how many and who. Without `details`, only the episode's own figures are used. */
export function answers(episode, details) {
  const date = details?.first_date ?? episode.opened_date;
  const since = formatDate(date) + (codes.unit === "week" ? ` (${details?.first ?? episode.opened})` : "");
  const [count, expected] = details ? [details.count, details.expected] : [episode.cases, episode.expected];
  const rows = [
    ["Where", [html("strong", placeName(episode)), details && mostlyIn(details)]],
    ["Since", since],
    ["Cases", [html("strong", capitalize(casesText(count))), expected != null && `, ${expectedText(expected)} expected`]],
    ["Who", details && whoText(details.splits)],
  ];
  const shown = rows.filter(([, answer]) => answer);
  return html("dl.answers", shown.map(([name, answer]) => html("div", html("dt", name), html("dd", answer))));
}

/** If the place is one large area, name its parts with the most cases above the usual. */
function mostlyIn({ place, splits }) {
  const parts = (place.length === 1 && splits.find(({ by }) => by === "region")?.parts) || [];
  const excess = ({ count, usual }) => count - (usual ?? 0);
  const top = parts.filter((part) => excess(part) >= LEAST_NOTABLE_CASES).sort((a, b) => excess(b) - excess(a));
  return top.length > 0 && `, most in ${top.slice(0, 3).map(({ value }) => regionName(value)).join(", ")}`;
}

/** Name, for each stratum, the group whose share has risen most. Return nothing if there are no strata. */
function whoText(splits) {
  const strata = splits.filter(({ by }) => Object.hasOwn(codes.strata, by));
  const percent = (share) => `${formatNumber(100 * share)}%`;
  const shifts = strata.map(({ by, parts, other_cases }) => {
    const cases = parts.reduce((sum, part) => sum + part.count, other_cases);
    const usual = parts.reduce((sum, part) => sum + (part.usual ?? 0), 0);
    const shift = (part) => part.count / cases - (usual ? part.usual / usual : 0);
    const [top] = [...parts].sort((a, b) => shift(b) - shift(a));
    if (!top || shift(top) < NOTABLE_SHIFT || shift(top) * cases < LEAST_NOTABLE_CASES) return null;
    const against = usual ? `, usually ${percent(top.usual / usual)}` : "";
    return `${by} ${top.value}: ${percent(top.count / cases)}${against}`;
  });
  return strata.length > 0 && capitalize(shifts.filter(Boolean).join("; ") || "no group stands out");
}

export function episodeMap(outlines, details) {
  const maxHeight = innerWidth < 700 ? 175 : 250;
  return details.map && html("div.figure", ratioMap(outlines, details.map, { maxHeight, place: details.place }));
}

export function curveFigure(details) {
  const height = innerWidth < 700 ? 150 : 250;
  return html("div.figure", responsive((width) => episodeCurve(details, width, height)));
}

/** Split the cases by place, by each stratum and by source. A split with one part says nothing, and is left out. */
export function splitsCard(episode, details) {
  const splits = details.splits.filter(({ by, parts }) => parts.length > 1 || Object.hasOwn(codes.strata, by));
  if (!splits.length) return null;
  const strata = Object.fromEntries(Object.keys(codes.strata).map((name) => [name, TOTAL]));
  const region = details.place.length === 1 ? details.place[0] : TOTAL;
  const view = { condition: episode.condition, region, strata, period: episode.peak.period };
  const hasAlarm = splits.some(({ parts }) => parts.some((part) => part.alarm));
  return card(
    `Who and where, ${detailsPeriods(details)}`,
    null,
    html("div.splits", splits.map((split) => breakdownBars(view, split, { limit: 5, showsUsual: true }))),
    legend([hasAlarm && ["alarm", "In alarm"], ["usual", `Usual for as long a time, from the 26 ${codes.unit}s before`]]),
  );
}

/** List the few series that hold most of the excess, and offer the episode's figures as a file. */
export function explainingSeriesCard(episode, details, outlines) {
  const row = (series) => [
    link(seriesAddress(series, series.alarms.at(-1) ?? episode.peak.period), populationName(series)),
    formatNumber(series.count),
    formatFigure(series.expected),
    series.alarms.length ? periodsOf({ first: series.alarms[0], period: series.alarms.at(-1) }) : "None of its own",
  ];
  const onclick = () => saveFile(episodeCsv(episode, details, outlines), `episode-${episode.id}.csv`);
  return card(
    "The series that explain it",
    html("button", { onclick, "aria-label": "Download the episode's figures" }, "Episode CSV"),
    table(["Series", "Cases#", "Expected#", "Alarms:"], details.series.map(row)),
    greyText(`They share no case. The figures are for ${detailsPeriods(details)}, with all reports so far.`),
  );
}

/** Return the curve, the splits and the map in one table, whose column `by` says which a row belongs to. */
function episodeCsv({ condition }, { curve, splits, map, first, last }, outlines) {
  const rows = [["condition", "by", "value", "name", "from", "to", "count", "expected", "usual", "status"]];
  curve.periods.forEach((period, index) => {
    const figures = [curve.count[index], curve.expected[index], null, index < curve.closed ? "closed" : "open"];
    rows.push([condition, "period", period, curve.dates[index], period, period, ...figures]);
  });
  for (const { by, parts } of splits) {
    for (const { value, count, usual } of parts) {
      rows.push([condition, by, value, by === "region" ? regionName(value) : value, first, last, count, null, usual, ""]);
    }
  }
  for (const [index, { region }] of (map ? outlines.regions : []).entries()) {
    const figures = [map.count[index], map.expected[index], null, map.status[index]];
    rows.push([condition, "map", region, regionName(region), first, last, ...figures]);
  }
  return new Blob([csvText(rows)], { type: "text/csv" });
}
