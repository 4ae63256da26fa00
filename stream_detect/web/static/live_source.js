// The documents, from the API. Its addresses are relative, so a proxy may put the page under any path.

const CODES_LAST_MS = 60_000;

const failure = (status, message) => Object.assign(new Error(message), { status });

/** What this browser remembers. Where it allows no storage, that lasts until the page is closed. */
const memory = {
  held: new Map(),
  get(name) {
    try {
      return this.held.get(name) ?? localStorage.getItem(this.key(name));
    } catch {
      return null;
    }
  },
  set(name, value, keep = true) {
    this.held.set(name, value);
    try {
      if (keep && value) localStorage.setItem(this.key(name), value);
      else localStorage.removeItem(this.key(name));
    } catch {
      // It is still held.
    }
  },
  key: (name) => `stream-detect ${location.pathname} ${name}`,
};

async function request(path, query = {}, body = null) {
  const token = memory.get("token");
  const headers = {};
  if (/^[!-~]+$/.test(token ?? "")) headers.Authorization = `Bearer ${token}`;
  if (body) headers["Content-Type"] = "application/json";
  const options = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) };
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, options).catch(() => {
    throw failure(0, "the server cannot be reached");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: `the server answered with status ${response.status}` }));
  throw failure(response.status, answer.error);
}

function liveSource() {
  const ask = async (...parts) => (await request(...parts)).json();
  let known = { until: 0 };
  return {
    live: true,
    async codes() {
      if (Date.now() > known.until || !known.codes.conditions.length) {
        known = { codes: await ask("codes"), until: Date.now() + CODES_LAST_MS };
      }
      return known.codes;
    },
    situation: () => ask("situation"),
    episodes: (resolved, limit, skip) => ask("episodes", { resolved, limit, skip }),
    episode: (id) => ask(`episodes/${encodeURIComponent(id)}`),
    series: (series) => ask("series", seriesQuery(series)),
    period: (series, period) => ask("series/period", { ...seriesQuery(series), period }),
    csv: async (view) => (await request("series.csv", seriesQuery(view))).blob(),
    grid: (condition) => ask("grid", condition ? { condition } : {}),
    gaps: (condition) => ask("unassessed", condition ? { condition } : {}),
    mutes: () => ask("mutes"),
    act: (id, action) => ask(`episodes/${encodeURIComponent(id)}/actions`, {}, action),
    mute: (mute) => ask("mutes", {}, mute),
  };
}
