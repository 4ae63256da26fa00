// The page's addresses. A series has the same parameters here as in the API.

const seriesQuery = ({ condition, region, strata }) => ({ condition, region, ...strata });
const seriesId = (series) => JSON.stringify(seriesQuery(series));
const episodeAddress = (id) => `#/episodes/${encodeURIComponent(id)}`;
const gridAddress = (condition) => `#/grid${condition ? `?${new URLSearchParams({ condition })}` : ""}`;

function seriesAddress(series, period) {
  return `#/series?${new URLSearchParams({ ...seriesQuery(series), ...(period && { period }) })}`;
}

function seriesIn(query) {
  const strata = Object.fromEntries(Object.keys(codes.strata).map((name) => [name, query.get(name) ?? TOTAL]));
  return { condition: query.get("condition") ?? codes.conditions[0], region: query.get("region") ?? TOTAL, strata };
}

/** The steps of the path after `#/`, and the query. */
function currentAddress() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  return { steps: path.split("/"), query: new URLSearchParams(query) };
}
