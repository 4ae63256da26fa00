// Each view has an address after `#/`, so that a message can link to it and a bulletin needs no server.

import { seriesQuery, TOTAL } from "data/series_key.js";
import { codes } from "data/source.js";
import { populationName } from "text/names.js";
import { html } from "ui/dom.js";
import { dropDown } from "ui/widgets.js";

/** Split the current address, which has the form `#/path/id?query`. */
export function currentAddress() {
  const [, steps, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const [path, id] = steps.split("/");
  return { path, id, query: new URLSearchParams(query) };
}

export function goTo(address) {
  location.hash = address;
}

export const episodeAddress = (id) => `#/episodes/${encodeURIComponent(id)}`;

export const mapAddress = (condition, period) =>
  `#/maps?${new URLSearchParams({ condition, ...(period && { period }) })}`;

/** Return the address of a series. With a `period`, the view opens on that period. */
export function seriesAddress(series, period) {
  return `#/series?${new URLSearchParams({ ...seriesQuery(series), ...(period && { period }) })}`;
}

/** Return the series that a query names. What it leaves out is the total, or the first condition. */
export function seriesFromQuery(query) {
  const strata = Object.fromEntries(Object.keys(codes.strata).map((name) => [name, query.get(name) ?? TOTAL]));
  return { condition: query.get("condition") ?? codes.conditions[0], region: query.get("region") ?? TOTAL, strata };
}

/** Link to a series from the first cell of a table's row. */
export function seriesLink(series, period) {
  const href = seriesAddress(series, period);
  return html("a.row", { href }, html("strong", populationName(series)), html("span", series.condition));
}

/** Let the reader narrow the view at `path` to one condition. Return false if the monitor has only one. */
export function conditionPicker(path, chosen) {
  const options = [["", "All conditions"], ...codes.conditions.map((name) => [name, name])];
  const onChoose = (condition) => goTo(condition ? `#/${path}?${new URLSearchParams({ condition })}` : `#/${path}`);
  return codes.conditions.length > 1 && dropDown("Condition", options, chosen ?? "", onChoose);
}
