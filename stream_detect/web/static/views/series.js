// This view shows one series and its mute, with drop-down lists that lead to any other series.

import { seriesId, TOTAL } from "data/series_key.js";
import { codes, dataSource } from "data/source.js";
import { seriesPanel } from "panels/series_panel.js";
import { capitalize, formatDate } from "text/format.js";
import { populationName, regionName, seriesName } from "text/names.js";
import { html } from "ui/dom.js";
import { changeEntry, muteForm } from "ui/forms.js";
import { goTo, seriesAddress, seriesFromQuery } from "ui/navigation.js";
import { card, dropDown, greyText, notice, whenLoaded } from "ui/widgets.js";

export async function seriesView({ query, redraw }) {
  if (!codes.conditions.length) return { title: "Series", content: notice("info", "No report has been counted yet.") };
  const series = seriesFromQuery(query);
  let period = query.get("period");
  const onPeriodChange = (selected) => {
    period = selected;
    history.replaceState(null, "", seriesAddress(series, period));
  };
  const pickers = seriesPickers(series, (change) => goTo(seriesAddress({ ...series, ...change }, period)));
  const mutes = dataSource.live ? (await dataSource.mutes()).standing : [];
  const mute = mutes.find((each) => seriesId(each) === seriesId(series));
  const panel = dataSource
    .series(series)
    .then((view) => [
      seriesPanel(view, { title: `Cases by ${codes.unit}`, period, onPeriodChange }),
      dataSource.live && muteCard(series, mute, redraw),
    ]);
  const title = html("div.title", html("h1", series.condition), greyText(populationName(series)));
  return {
    title: seriesName(series),
    content: [
      html("div.head", title, html("div.tools", pickers)),
      mute && notice("warn", html("strong", `${mutedUntil(mute)}. `), "Its alarms open no episode and page nobody."),
      whenLoaded(panel),
    ],
  };
}

/** Build a list for the condition, the region and each stratum. `onChange` gets the fields that the reader changed. */
function seriesPickers(series, onChange) {
  const asOptions = (values) => values.map((value) => [value, value]);
  const regions = Object.keys(codes.regions)
    .map((code) => [code, regionName(code)])
    .sort((a, b) => a[1].localeCompare(b[1]));
  return [
    dropDown("Condition", asOptions(codes.conditions), series.condition, (condition) => onChange({ condition })),
    dropDown("Region", [[TOTAL, regionName(TOTAL)], ...regions], series.region, (region) => onChange({ region })),
    Object.entries(codes.strata).map(([name, values]) =>
      dropDown(capitalize(name), [[TOTAL, "All"], ...asOptions(values)], series.strata[name], (value) =>
        onChange({ strata: { ...series.strata, [name]: value } }),
      ),
    ),
  ];
}

function muteCard(series, mute, redraw) {
  const explanation =
    "A muted series is still assessed, but opens no episode. Nor do its parts, or a total that only they raise.";
  const state = mute ? html("ul.changes", changeEntry(mutedUntil(mute), mute)) : greyText(explanation);
  return card("Mute", null, state, muteForm(series, Boolean(mute), redraw));
}

const mutedUntil = (mute) => `Muted until ${formatDate(mute.until)}`;
