// These panels colour the map: by observed against expected cases, or by the open episodes.

import { regionMap } from "charts/region_map.js";
import { TOTAL } from "data/series_key.js";
import { codes, dataSource } from "data/source.js";
import { casesAgainst, casesText, isHidden } from "text/counts.js";
import { capitalize } from "text/format.js";
import { episodeAddress, seriesAddress } from "ui/navigation.js";
import { card, greyText, legend, link, responsive } from "ui/widgets.js";

// One case where 0.1 were expected is ten times as many, and means little. So a colour needs at least 2 extra cases,
// and two standard deviations of a Poisson count.
const isBeyondChance = (count, expected) => count - expected >= 2 * Math.sqrt(Math.max(expected, 1));
const RATIOS = [
  [5, "ratio5"],
  [2.5, "ratio3"],
  [1.5, "ratio2"],
];
const RATIO_LEGEND = [
  ["zero", "No cases"],
  ["ratio1", "Near or below expected"],
  ["ratio2", "1.5× expected"],
  ["ratio3", "2.5× expected"],
  ["ratio5", "5× expected or more"],
];
const SEVERITY_CLASSES = { low: "ratio1", medium: "ratio2", high: "ratio3", critical: "ratio5" };
const STATUS_REMARKS = { alarm: "in alarm", not_assessed: "not assessed", open: "not assessed yet" };

/** Return the regions on the map that lie in any of the given ones. The total of all regions is no place on it. */
export function regionsWithin(outlines, places) {
  const ranks = new Map(places.map((place, rank) => [place, rank]));
  const rankOf = (code) => ranks.get(code) ?? (Object.hasOwn(codes.parents, code) ? rankOf(codes.parents[code]) : -1);
  const regions = outlines.regions.map(({ region }) => region).filter((region) => rankOf(region) >= 0);
  return regions.sort((a, b) => rankOf(a) - rankOf(b));
}

/** Return the CSS class of a region. What no detector has assessed never gets the colour of a quiet region. */
function ratioClass(count, expected, status) {
  if (count == null || status === "not_assessed") return "not_assessed";
  if (isHidden(count)) return "suppressed";
  const raised = expected != null && isBeyondChance(count, expected) && RATIOS.find(([r]) => count >= r * expected);
  if (raised) return raised[1];
  if (status === "open") return "not_assessed";
  if (count === 0) return "zero";
  return expected == null ? "unrated" : "ratio1";
}

/** Draw the API's RegionMap with its legend. An episode's `place` is outlined, and the map zooms in on it. */
export function ratioMap(outlines, data, { maxHeight, place = [] }) {
  const classes = data.count.map((count, index) => ratioClass(count, data.expected[index], data.status[index]));
  const describe = (region, index) => {
    const remarks = [STATUS_REMARKS[data.status[index]], data.incomplete.includes(region) && "a count is missing"];
    const text = [casesAgainst(data.count[index], data.expected[index]), ...remarks.filter(Boolean)].join("; ");
    return { cssClass: classes[index], text, marked: data.status[index] === "alarm" };
  };
  const focus = regionsWithin(outlines, place);
  const clusters = data.clusters.map((cluster) => regionsWithin(outlines, cluster.regions));
  const outlined = focus.length ? [focus] : clusters;
  const strata = Object.fromEntries(Object.keys(codes.strata ?? {}).map((name) => [name, TOTAL]));
  const linkTo = (region) =>
    !dataSource.suppressedBelow &&
    link(seriesAddress({ condition: data.condition, region, strata }, data.period), "Open its series");
  const label = `Map of ${data.condition} against the expected count, ${periodsOf(data)}`;
  const options = { label, maxHeight, describe, outlined, focus, linkTo };
  const has = (cssClass) => classes.includes(cssClass);
  const entries = [
    ...RATIO_LEGEND.filter(([cssClass]) => has(cssClass) || !place.length),
    has("unrated") && ["unrated", "Cases, with no expected count"],
    has("suppressed") && ["suppressed", "Small count, hidden"],
    has("not_assessed") && ["not_assessed", data.status.includes("open") ? "Not assessed yet" : "Not assessed"],
    data.status.includes("alarm") && ["dot", "Alarm"],
    outlined.length > 0 && ["outline", focus.length ? "The episode's place" : "Cluster"],
  ];
  return [
    responsive((width) => regionMap(outlines, width, options)),
    legend(entries),
    Boolean(data.elsewhere) && greyText(`Not on the map: ${casesText(data.elsewhere)}.`),
  ];
}

export const periodsOf = ({ first, period }) => (first === period ? period : `${first} to ${period}`);

/** Load and show where the episodes are. They come with the most urgent first. */
export async function episodesMapCard(episodes) {
  const [outlines, unassessed] = await Promise.all([dataSource.outlines(), loadUnassessed()]);
  const byRegion = new Map();
  const places = episodes.map((episode) => regionsWithin(outlines, episode.place));
  episodes.forEach((episode, index) =>
    places[index].forEach((region) => byRegion.set(region, [...(byRegion.get(region) ?? []), episode])),
  );
  const hatched = new Set(unassessed?.regions ?? outlines.regions.map(({ region }) => region));
  const severities = Object.keys(SEVERITY_CLASSES);
  const worstIn = (region) =>
    byRegion.get(region)?.reduce((a, b) => (severities.indexOf(b.severity) > severities.indexOf(a.severity) ? b : a));
  const describe = (region) => {
    if (!byRegion.has(region)) {
      return hatched.has(region)
        ? { cssClass: "not_assessed", text: "not assessed for some condition" }
        : { cssClass: "zero", text: "no open episode of its own" };
    }
    const text = byRegion.get(region).map(({ condition, severity }) => `${condition} (${severity})`);
    return { cssClass: SEVERITY_CLASSES[worstIn(region).severity], text: text.join(", ") };
  };
  const linkTo = (region) => byRegion.has(region) && link(episodeAddress(worstIn(region).id), "Open the episode");
  const outlined = places.filter((regions, index) => regions.length && episodes[index].paged).slice(0, 30);
  const options = { label: "Map of the open episodes", maxHeight: 420, describe, outlined, linkTo };
  const entries = [
    ["zero", "No episode"],
    ...severities.map((severity) => [SEVERITY_CLASSES[severity], capitalize(severity)]),
    outlined.length > 0 && ["outline", "Paged"],
    hatched.size > 0 && ["not_assessed", "Not assessed for some condition"],
  ];
  const elsewhere = new Set(episodes.filter((_, index) => !places[index].length).map(({ condition }) => condition));
  return card(
    "Where the open episodes are",
    link("#/maps", "Maps by condition"),
    responsive((width) => regionMap(outlines, width, options)),
    legend(entries),
    elsewhere.size > 0 && greyText(`In all regions together, or in none on the map: ${[...elsewhere].join(", ")}.`),
    unassessed?.unchecked.length > 0 &&
      greyText(`The hatching does not cover these conditions: ${unassessed.unchecked.join(", ")}.`),
  );
}

/** Resolve to null if no period has closed yet, when no region has been assessed. */
const loadUnassessed = () =>
  dataSource.unassessedRegions().catch((error) => (error.status === 404 ? null : Promise.reject(error)));
