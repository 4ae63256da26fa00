// The page's addresses. A series has the same parameters here as in the API.

const seriesQuery = ({ condition, region, strata }) => ({ condition, region, ...strata });
const seriesId = (series) => JSON.stringify(seriesQuery(series));
const episodeAddress = (id) => `#/episodes/${encodeURIComponent(id)}`;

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

function seriesLink(series, period) {
  return html(
    "a.row",
    { href: seriesAddress(series, period) },
    html("strong", placeName(series)),
    html("span", series.condition),
  );
}

/** For a page that shows one condition, or all. */
function conditionPicker(path, chosen) {
  const options = [["", "All conditions"], ...codes.conditions.map((name) => [name, name])];
  const go = (condition) => (location.hash = `#/${path}${condition ? `?${new URLSearchParams({ condition })}` : ""}`);
  return codes.conditions.length > 1 && picker("Condition", options, chosen ?? "", go);
}
