// This view shows one condition's cases against the expected counts on the map, one period at a time.

import { csvText } from "data/series_csv.js";
import { codes, dataSource } from "data/source.js";
import { periodsOf, ratioMap } from "panels/maps.js";
import { asSentence, formatFigure, formatNumber } from "text/format.js";
import { periodName, placeName, regionName } from "text/names.js";
import { html, saveFile, setChildren } from "ui/dom.js";
import { goTo, mapAddress, seriesAddress, seriesFromQuery } from "ui/navigation.js";
import { card, dropDown, expandableList, greyText, link, notice, resultBadge, table, whenLoaded } from "ui/widgets.js";

export async function mapsView({ query }) {
  if (!codes.has_map || !codes.conditions.length) {
    const why = codes.has_map ? "no report has been counted yet" : "the settings give neither boundaries nor positions";
    return { title: "Maps", content: [html("h1", "Maps"), notice("info", `There is no map, because ${why}.`)] };
  }
  const condition =
    query.get("condition") ?? (await dataSource.situation()).episodes[0]?.condition ?? codes.conditions[0];
  const options = codes.conditions.map((name) => [name, name]);
  const choose = (name) => goTo(mapAddress(name, new URLSearchParams(location.hash.split("?")[1]).get("period")));
  const loading = Promise.all([dataSource.outlines(), dataSource.map(condition, query.get("period"))]);
  return {
    title: `Map of ${condition}`,
    content: [
      html("div.head", html("h1", `Map of ${condition}`), html("div.tools", dropDown("Condition", options, condition, choose))),
      whenLoaded(loading.then(([outlines, first]) => steppingMap(outlines, first))),
    ],
  };
}

/** Show a map whose controls stay in place, and keep the focus, while the reader steps through the periods. */
function steppingMap(outlines, first) {
  let [shown, requests] = [first, 0];
  const [heading, figure, side] = [html("span", { "aria-live": "polite" }), html("div.figure"), html("div.stack")];
  const errorBox = html("div");
  const previous = html("button", { "aria-label": `The ${codes.unit} before`, onclick: () => load(shown.previous) }, "‹");
  const next = html("button", { "aria-label": `The ${codes.unit} after`, onclick: () => load(shown.next) }, "›");
  // While a year is being typed, the field passes through dates such as 0002-01-01.
  const onchange = ({ target }) => target.value >= "1900" && load(target.value);
  const date = html("input.date", { type: "date", "aria-label": "Go to a date", onchange });

  async function load(period) {
    const request = ++requests;
    try {
      const data = await dataSource.map(first.condition, period);
      if (request !== requests || !figure.isConnected) return;
      history.replaceState(null, "", mapAddress(data.condition, data.period));
      show(data);
    } catch (error) {
      if (request === requests) setChildren(errorBox, notice("warn", asSentence(error.message)));
    }
  }

  function show(data) {
    shown = data;
    [previous.disabled, next.disabled] = [!data.previous, !data.next];
    if (document.activeElement !== date) date.value = data.date;
    setChildren(heading, data.first === data.period ? periodName(data.period, data.date) : periodsOf(data));
    setChildren(errorBox, data.is_open && notice("early", `This ${codes.unit} is still open, so its counts may grow.`));
    figure.style.minHeight = `${figure.querySelector("svg")?.clientHeight ?? 0}px`;
    setChildren(figure, ratioMap(outlines, data, { maxHeight: 540 }));
    setChildren(side, clustersCard(data), regionsCard(outlines, data));
  }

  show(first);
  return html("div.map-view", card(heading, [date, html("div.choice", previous, next)], errorBox, figure), side);
}

function clustersCard({ clusters, scans_skipped }) {
  const item = ({ method, regions, description }) =>
    html("li", html("strong", placeName({ place: regions })), html("span.remark", `${method}: ${description}.`));
  const skipped = `The scan is not repeated for so old a ${codes.unit}, so its clusters are not shown.`;
  return (
    (clusters.length > 0 || scans_skipped) &&
    card("Clusters", null, clusters.length > 0 && html("ul.changes", clusters.map(item)), scans_skipped && greyText(skipped))
  );
}

/** List the regions by their excess. This is also the map for a reader who cannot see it. */
function regionsCard(outlines, data) {
  const { condition, first, period } = data;
  const excess = ({ count, expected }) => (count ?? 0) - (expected ?? 0);
  const regions = outlines.regions
    .map(({ region }, i) => ({ region, count: data.count[i], expected: data.expected[i], status: data.status[i] }))
    .sort((a, b) => (b.status === "alarm") - (a.status === "alarm") || excess(b) - excess(a));
  const row = ({ region, count, expected, status }) => [
    link(seriesAddress(seriesFromQuery(new URLSearchParams({ condition, region })), period), regionName(region)),
    formatNumber(count),
    formatFigure(expected),
    resultBadge(status === "open" ? null : status),
  ];
  const download = () => {
    const head = ["condition", "region", "region_name", "from", "to", "count", "expected", "status"];
    const rows = regions.map(({ region, count, expected, status }) => [condition, region, regionName(region), first, period, count, expected, status]);
    saveFile(new Blob([csvText([head, ...rows])], { type: "text/csv" }), `map-${period}.csv`);
  };
  return card(
    "Regions, by excess",
    html("button", { onclick: download, "aria-label": "Download CSV" }, "CSV"),
    expandableList(regions, 8, (some) => table(["Region", "Cases#", "Expected#", "Result"], some.map(row))),
  );
}
