// These functions turn the codes of periods, regions and series into the names that the reader knows.

import { TOTAL } from "data/series_key.js";
import { codes } from "data/source.js";
import { formatDate, formatNumber } from "text/format.js";

export const periodName = (period, date) =>
  codes.unit === "week" ? `${period}, from ${formatDate(date)}` : formatDate(date);

export function regionName(code) {
  if (code === TOTAL) return "All regions";
  return (Object.hasOwn(codes.regions, code) && codes.regions[code]) || code;
}

/** Name the people whom a series counts, such as "North · age child". */
export function populationName({ region, strata }) {
  const groups = Object.entries(strata).filter(([, value]) => value !== TOTAL);
  return [regionName(region), ...groups.map(([name, value]) => `${name} ${value}`)].join(" · ");
}

export const seriesName = (series) => `${series.condition} · ${populationName(series)}`;

/** Name the first three regions of an episode's place and count the rest. A fourth is named if it is the last. */
export function placeName({ place }) {
  const named = place.slice(0, place.length === 4 ? 4 : 3).map(regionName);
  const more = place.length - named.length;
  return (named.join(", ") || regionName(TOTAL)) + (more ? ` and ${formatNumber(more)} more regions` : "");
}
