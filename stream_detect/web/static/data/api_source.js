// This data source asks the API of `serve`. Its addresses are relative, so a proxy may put the app under any path.

import { DataError } from "data/errors.js";
import { savedValue } from "data/saved_values.js";
import { seriesQuery } from "data/series_key.js";

const CODES_CACHE_MS = 60_000;

/** Return a data source with one method for each endpoint of the API. */
export function apiSource() {
  let cache = { expires: 0 };
  return {
    live: true,
    /** This says who is signed in. It is null until `loadIdentity` has succeeded. */
    identity: null,
    async loadIdentity() {
      try {
        this.identity = await requestJson("me");
      } catch (error) {
        if (error.status === 401) this.identity = null;
        throw error;
      }
    },
    /** Tell whether to offer changes. A person who has not signed in can give a token together with their change. */
    mayRespond() {
      return this.identity.role === "responder" || !this.identity.signed_in_with;
    },
    async codes() {
      if (Date.now() > cache.expires || !cache.codes.conditions.length) {
        cache = { codes: await requestJson("codes"), expires: Date.now() + CODES_CACHE_MS };
      }
      return cache.codes;
    },
    situation: () => requestJson("situation"),
    episodes: (resolved, limit, skip) => requestJson("episodes", { resolved, limit, skip }),
    episode: (id) => requestJson(`episodes/${encodeURIComponent(id)}`),
    series: (series) => requestJson("series", seriesQuery(series)),
    period: (series, period) => requestJson("series/period", { ...seriesQuery(series), period }),
    episodeDetails: (id) => requestJson(`episodes/${encodeURIComponent(id)}/details`),
    // The outlines are the largest answer, so they are kept for as long as the codes.
    outlines: async () => (cache.outlines ??= await requestJson("map/outlines")),
    map: (condition, period) => requestJson("map", { condition, ...(period && { period }) }),
    unassessedRegions: () => requestJson("map/unassessed"),
    bulletin: async (query) => (await request("bulletin.html", query)).blob(),
    grid: (condition) => requestJson("grid", condition ? { condition } : {}),
    unassessed: (condition) => requestJson("unassessed", condition ? { condition } : {}),
    mutes: () => requestJson("mutes"),
    recordAction: (id, action) => requestJson(`episodes/${encodeURIComponent(id)}/actions`, {}, action),
    recordMute: (mute) => requestJson("mutes", {}, mute),
  };
}

const requestJson = async (path, query, body) => (await request(path, query, body)).json();

/** Send a GET request, or a POST request if there is a body. Throw a DataError unless it succeeds. */
async function request(path, query = {}, body = null) {
  const token = savedValue("token");
  // With this header, a proxy whose session has ended answers 401, and does not send its sign-in page.
  const headers = { Accept: "application/json, */*" };
  // `fetch` throws on a header with other characters, and no valid token has any.
  if (/^[!-~]+$/.test(token ?? "")) headers.Authorization = `Bearer ${token}`;
  if (body) headers["Content-Type"] = "application/json";
  const options = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body), redirect: "manual" };
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, options).catch(() => {
    throw new DataError(0, "the server cannot be reached");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => null);
  // `serve` itself never redirects, and always explains a refusal.
  if (response.type === "opaqueredirect" || ([401, 403].includes(response.status) && !answer?.error)) {
    throw Object.assign(new DataError(401, "your session has ended"), { fromProxy: true });
  }
  throw new DataError(response.status, answer?.error ?? `the server answered with status ${response.status}`);
}
