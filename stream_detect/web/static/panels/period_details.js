// These panels describe one period of a series: what each detector said, where the cases came from, and how rare the
// count is for the season.

import { highest } from "charts/plot.js";
import { returnLevelChart } from "charts/return_level_chart.js";
import { codes, dataSource } from "data/source.js";
import { figureAt, resultAt } from "data/timeline.js";
import { describeRarity, resultRemark, significance, withShare } from "text/explanations.js";
import { asSentence, countOf, formatFigure, formatNumber } from "text/format.js";
import { regionName } from "text/names.js";
import { html } from "ui/dom.js";
import { seriesAddress } from "ui/navigation.js";
import { card, expandableList, greyText, legend, link, notice, responsive, resultBadge, table } from "ui/widgets.js";

/** List each detector's result and figures for the period at the index. */
export function resultTable(timeline, index) {
  if (!timeline.detectors.length) return notice("warn", "No detector watches this series.");
  const row = (detector) => {
    const remark = resultRemark(timeline, detector, index);
    return [
      html("strong.method", detector.method),
      html("span.nowrap", resultBadge(resultAt(detector, index)), html("span.aside", significance(detector, index))),
      withShare(formatNumber, detector, "count", index),
      withShare(formatFigure, detector, "expected", index),
      withShare(formatFigure, detector, "upper", index),
      formatNumber(figureAt(detector, "score", index), 2),
      remark ? html("span.grey", asSentence(remark)) : null,
    ];
  };
  const headings = ["Method", "Result", "Cases#", "Expected#", "Threshold#", "Score#", "Remark"];
  return table(headings, timeline.detectors.map(row));
}

/** Load and show the breakdowns and the return levels of the period at the index. An open period has neither. */
export async function periodCards(timeline, index) {
  if (index >= timeline.closedCount) return null;
  const view = await dataSource.period(timeline, timeline.periods[index]);
  const breakdowns = view.splits.map((breakdown) => breakdownBars(view, breakdown));
  return html(
    "div.cards",
    card("Where the cases came from", null, breakdowns, breakdownLegend(view)),
    returnLevelCard(view.return_levels, timeline.known[index]),
  );
}

/** Draw one breakdown of the API's PeriodView, with a bar for each region, stratum or source. */
export function breakdownBars(view, breakdown, { limit = 8, title = `By ${breakdown.by}`, showsUsual } = {}) {
  const { by, parts, others, other_cases } = breakdown;
  const most = highest(parts.flatMap((part) => [part.count, part.usual])) || 1;
  const percent = (value) => `${(100 * value) / most}%`;
  const label = (value) => {
    if (by === "source") return value === "unknown" ? "No source named" : value;
    if (by === "region") return link(seriesAddress({ ...view, region: value }, view.period), regionName(value));
    return link(seriesAddress({ ...view, strata: { ...view.strata, [by]: value } }, view.period), value);
  };
  const row = ({ value, count, usual, alarm, incomplete }) => {
    const bar = html(alarm ? "i.alarm" : "i.cases", { style: { width: percent(count) } });
    const usualMark =
      usual != null && html("b", { style: { left: percent(usual) }, title: `Usually ${formatFigure(usual)}` });
    const usualText = showsUsual && usual != null && html("small", `usual ${formatFigure(usual)}`);
    const lowerBound = count ? `≥ ${formatNumber(count)}` : "missing";
    return [
      html("span.name", label(value)),
      html("span.meter", bar, usualMark),
      html("span.number", incomplete ? lowerBound : formatNumber(count), usualText),
    ];
  };
  const rest = others > 0 && greyText(`${formatNumber(others)} more had ${countOf(other_cases, "case")} in all.`);
  const draw = (shown) => [html("div.breakdown", shown.map(row)), shown.length === parts.length && rest];
  return html("div.by", html("h3", title), parts.length ? expandableList(parts, limit, draw) : greyText("No cases."));
}

export function breakdownLegend(view) {
  const hasAlarm = view.splits.some((breakdown) => breakdown.parts.some((part) => part.alarm));
  return legend([hasAlarm && ["alarm", "In alarm"], ["usual", `Mean of the 26 ${codes.unit}s before`]]);
}

function returnLevelCard(returnLevels, count) {
  if (returnLevels.reason) return card("Return levels", null, greyText(`There is no plot: it ${returnLevels.reason}.`));
  return card(
    "Return levels",
    null,
    count != null && greyText(describeRarity(returnLevels, count)),
    responsive((width) => returnLevelChart(returnLevels, count, width)),
  );
}
