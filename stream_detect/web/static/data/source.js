// The views get all their data from `dataSource`, so that the same views work for `serve` and in a bulletin.

import { apiSource } from "data/api_source.js";
import { bulletinSource } from "data/bulletin_source.js";
import { setTimeZone } from "text/format.js";

const embeddedJson = document.getElementById("bulletin").textContent;

/** Both kinds of source have the same methods for reading. Only a source that is `live` can also make changes. */
export const dataSource = embeddedJson ? bulletinSource(JSON.parse(embeddedJson)) : apiSource();

/** This holds the monitor's period `unit` and its `conditions`, `regions` and `strata`. Importers can only read it. */
export let codes;

/** Bring `codes` up to date. This must finish before a view is drawn. */
export async function loadCodes() {
  codes = await dataSource.codes();
  setTimeZone(codes.timezone);
}
