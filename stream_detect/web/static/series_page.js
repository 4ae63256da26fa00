// One series, with the pickers that lead to any other, and its mute.

async function seriesPage(query) {
  if (!codes.conditions.length) return { title: "Series", content: notice("info", "No report has been counted yet.") };
  const series = seriesIn(query);
  let period = query.get("period");
  const go = (change) => (location.hash = seriesAddress({ ...series, ...change }, period));
  const plain = (values) => values.map((value) => [value, value]);
  const regions = Object.keys(codes.regions)
    .map((code) => [code, regionName(code)])
    .sort((a, b) => a[1].localeCompare(b[1]));
  const pickers = [
    picker("Condition", plain(codes.conditions), series.condition, (condition) => go({ condition })),
    picker("Region", [[TOTAL, regionName(TOTAL)], ...regions], series.region, (region) => go({ region })),
    Object.entries(codes.strata).map(([name, values]) =>
      picker(capital(name), [[TOTAL, "All"], ...plain(values)], series.strata[name], (value) =>
        go({ strata: { ...series.strata, [name]: value } }),
      ),
    ),
  ];
  const picked = (latest) => history.replaceState(null, "", seriesAddress(series, (period = latest)));
  const standing = source.live && (await source.mutes()).standing.find((mute) => seriesId(mute) === seriesId(series));
  const panel = source
    .series(series)
    .then((view) => [
      seriesPanel(view, { title: `Cases by ${codes.unit}`, period, picked }),
      source.live && muteCard(series, standing),
    ]);
  return {
    title: seriesName(series),
    content: [
      html(
        "div.head",
        html("div.title", html("h1", series.condition), muted(placeName(series))),
        html("div.tools", pickers),
      ),
      standing &&
        notice(
          "warn",
          html("strong", `Muted until ${day(standing.until)}. `),
          "Its alarms open no episode and page nobody.",
        ),
      later(WORKING, panel),
    ],
  };
}

function muteCard(series, standing) {
  const about =
    "A muted series is still assessed, but opens no episode. Nor do its parts, or a total that only they lift.";
  const state = standing ? html("ul.deeds", deed(`Muted until ${day(standing.until)}`, standing)) : muted(about);
  return card("Mute", null, state, muteForm(series, standing));
}
