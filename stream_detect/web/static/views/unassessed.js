// This view lists the series that a method could not assess at the last close, and gives the reasons.

import { dataSource } from "data/source.js";
import { formatNumber } from "text/format.js";
import { html } from "ui/dom.js";
import { conditionPicker, seriesLink } from "ui/navigation.js";
import { badge, card, expandableList, greyText, resultBadge, table, whenLoaded } from "ui/widgets.js";

export async function unassessedView({ query }) {
  const content = dataSource.unassessed(query.get("condition")).then(unassessedCard);
  const warning = greyText("Where no method could run, the lack of an alarm says nothing of outbreaks.");
  return {
    title: "Not assessed",
    content: [html("div.title", html("h1", "Not assessed"), warning), whenLoaded(content)],
  };
}

function unassessedCard({ condition, period, series, series_count }) {
  const row = (entry) => {
    const reasons = Object.entries(entry.reasons).map(([method, reason]) =>
      greyText(html("strong", `${method}: `), `${reason}.`),
    );
    return [
      seriesLink(entry, period),
      entry.assessed_by.length
        ? badge("plain", `Only by ${entry.assessed_by.join(", ")}`)
        : resultBadge("not_assessed"),
      reasons.length ? reasons : greyText("No detector watched it."),
    ];
  };
  return card(
    `${condition ?? "All conditions"}, ${period}`,
    dataSource.live && conditionPicker("unassessed", condition),
    series.length < series_count && greyText(`These are the first ${series.length} of ${formatNumber(series_count)}.`),
    series.length
      ? expandableList(series, 30, (shown) => table(["Series", "Result", "Why"], shown.map(row)))
      : greyText("Every series was assessed by all of its methods."),
  );
}
