// The overview ends with these tables. Each is made from the API's Situation.

import { clamp } from "charts/plot.js";
import { seriesId } from "data/series_key.js";
import { codes } from "data/source.js";
import { asSentence, formatFigure, formatNumber } from "text/format.js";
import { html } from "ui/dom.js";
import { seriesLink } from "ui/navigation.js";
import { badge, card, expandableList, greyText, resultBadge, table } from "ui/widgets.js";

/** List the series that have an early alarm, each with the figures of its strongest alarm. */
export function earlyAlarmsCard({ early_alarms }) {
  const row = (alarms) => {
    const [strongest] = alarms;
    return [
      seriesLink(strongest, strongest.period),
      [
        badge("early", "Provisional"),
        html("span.aside", `${strongest.period} · ${alarms.map((alarm) => alarm.method).join(", ")}`),
        strongest.reason && html("span.remark", asSentence(strongest.reason)),
      ],
      ...figureCells(strongest),
    ];
  };
  const headings = ["Series", "Result", "Cases so far#", "Expected#", "Threshold#"];
  return card(
    "Early alarms",
    null,
    greyText(`These are over their thresholds in the open ${codes.unit}. Its close will confirm or withdraw each.`),
    expandableList(groupBySeries(early_alarms), 5, (shown) => table(headings, shown.map(row))),
  );
}

/** List the series with the highest scores in the last closed period, whether or not they alarmed. */
export function rankingCard({ ranking, period }) {
  const title = `Series ranked by score, ${period}`;
  if (!ranking.length) return card(title, null, greyText("No series could be assessed."));
  const row = (assessments) => {
    const [top] = assessments;
    const methodsInAlarm = assessments.filter((each) => each.status === "alarm").map((each) => each.method);
    // The meter runs from a score of 0 to a score of 3, so the threshold is a third of the way along.
    const width = `${clamp((100 * top.score) / 3, 0, 100)}%`;
    const bar = html(methodsInAlarm.length ? "i.alarm" : "i.cases", { style: { width } });
    const threshold = html("b", { style: { left: "33.3%" } });
    return [
      seriesLink(top, period),
      [
        resultBadge(top.status),
        html("span.aside", { title: top.reason }, methodsInAlarm.join(", ") || top.method),
        top.reason && html("span.remark", asSentence(top.reason)),
      ],
      ...figureCells(top),
      html("span.score", html("span.meter", bar, threshold), formatNumber(top.score, 2)),
    ];
  };
  const headings = ["Series", "Result", "Cases#", "Expected#", "Threshold#", "Score#"];
  return card(
    title,
    null,
    greyText("A score above 1 is over the threshold. Each series has the figures of the method that rates it highest."),
    expandableList(groupBySeries(ranking), 10, (shown) => table(headings, shown.map(row))),
  );
}

/** Show how many series each method found in alarm, found normal, or could not assess. */
export function methodsCard({ methods, period }) {
  const row = ({ method, ok, alarm, not_assessed, reason }) => {
    const remark = ok + alarm + not_assessed ? reason : "it watches no series";
    return [
      html("strong.method", method),
      formatNumber(alarm),
      formatNumber(ok),
      formatNumber(not_assessed),
      remark && html("span.grey", asSentence(remark)),
    ];
  };
  const headings = ["Method", "In alarm#", "No alarm#", "Not assessed#", "Remark"];
  return card(`Series by method, ${period}`, null, table(headings, methods.map(row)));
}

const figureCells = ({ count, expected, upper }) => [formatNumber(count), formatFigure(expected), formatFigure(upper)];

/** Return one list of records for each series, in the order in which the series first appear. */
function groupBySeries(records) {
  const groups = new Map();
  for (const record of records) groups.set(seriesId(record), [...(groups.get(seriesId(record)) ?? []), record]);
  return [...groups.values()];
}
