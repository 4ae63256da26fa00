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
    csv: async (series) => (await request("series.csv", seriesQuery(series))).blob(),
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
  const headers = {};
  // `fetch` throws on a header with other characters, and no valid token has any.
  if (/^[!-~]+$/.test(token ?? "")) headers.Authorization = `Bearer ${token}`;
  if (body) headers["Content-Type"] = "application/json";
  const options = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) };
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, options).catch(() => {
    throw new DataError(0, "the server cannot be reached");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: `the server answered with status ${response.status}` }));
  throw new DataError(response.status, answer.error);
}
