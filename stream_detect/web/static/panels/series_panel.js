// The series panel shows a series' chart with its controls, and below it the details of the selected period.

import { clamp } from "charts/plot.js";
import { TIME_RANGES, timeChart } from "charts/time_chart.js";
import { csvFileName, seriesCsv } from "data/series_csv.js";
import { codes } from "data/source.js";
import { buildTimeline, mostInformativeDetector } from "data/timeline.js";
import { periodCards, resultTable } from "panels/period_details.js";
import { capitalize, formatNumber } from "text/format.js";
import { periodName } from "text/names.js";
import { html, saveFile, setChildren } from "ui/dom.js";
import { card, expandableList, greyText, notice, responsive, table, toggleButtons, whenLoaded } from "ui/widgets.js";

/**
 * Build the panel for the API's SeriesView.
 *
 * It opens on `period`, or else on the last one with a result. It calls `onPeriodChange(period)` when the reader selects another.
 */
export function seriesPanel(view, { title, period, onPeriodChange = () => {} }) {
  const timeline = buildTimeline(view);
  const lastIndex = timeline.periods.length - 1;
  if (lastIndex < 0) return notice("info", "This series has no history yet.");
  const defaultIndex = view.early_alarms.length ? lastIndex : Math.max(timeline.closedCount - 1, 0);
  let selected = timeline.periods.includes(period) ? timeline.periods.indexOf(period) : defaultIndex;
  let detector = mostInformativeDetector(timeline.detectors, selected);
  let periodsShown = TIME_RANGES[codes.unit][innerWidth < 700 ? 0 : 1][0];
  let begin, end;

  const chart = responsive((width) => timeChart(timeline, width, { detector, begin, end, selected, onSelect: select }));
  const [heading, results, details] = [html("span"), html("div"), html("div")];
  const previous = html(
    "button",
    { "aria-label": `The ${codes.unit} before`, onclick: () => select(selected - 1) },
    "‹",
  );
  const next = html("button", { "aria-label": `The ${codes.unit} after`, onclick: () => select(selected + 1) }, "›");

  /** Move the chart so that it shows more of what led up to the selected period than of what followed. */
  function scrollToSelection() {
    end = Math.min(lastIndex + 1, Math.max(selected + 1 + Math.floor(periodsShown / 4), periodsShown));
    begin = Math.max(0, end - periodsShown);
  }

  function showSelection() {
    setChildren(heading, periodName(timeline.periods[selected], timeline.dates[selected]));
    setChildren(results, resultTable(timeline, selected));
    // The page must not shrink while the details load, or the buttons would move away from under the pointer.
    details.style.minHeight = `${details.offsetHeight}px`;
    setChildren(details, whenLoaded(periodCards(timeline, selected), "Breaking down the cases …"));
    previous.disabled = selected === 0;
    next.disabled = selected === lastIndex;
  }

  function select(index) {
    selected = clamp(index, 0, lastIndex);
    if (selected < begin || selected >= end) scrollToSelection();
    chart.redraw();
    showSelection();
    onPeriodChange(timeline.periods[selected]);
  }

  function chooseDetector(chosen) {
    detector = chosen;
    chart.redraw();
  }

  function chooseTimeRange(periods) {
    periodsShown = periods;
    scrollToSelection();
    chart.redraw();
  }

  const download = () => saveFile(new Blob([seriesCsv(view)], { type: "text/csv" }), csvFileName(view));
  const detectorOptions = timeline.detectors.map((each) => [each, each.method]);
  // Totals of 7 days show neither one day's cases nor its nowcast, so the reader can also choose no detector.
  if (timeline.detectors.every((each) => each.span > 1)) detectorOptions.push([undefined, "Each day"]);
  const tools = [
    detectorOptions.length > 1 && toggleButtons("Method", detectorOptions, detector, chooseDetector),
    toggleButtons("Time shown", TIME_RANGES[codes.unit], periodsShown, chooseTimeRange),
    html("button", { onclick: download, "aria-label": "Download CSV" }, html("span.wide", "Download "), "CSV"),
  ];
  scrollToSelection();
  showSelection();
  return [
    card(title, tools, chart),
    nowcastCard(view),
    card(heading, html("div.choice", previous, next), results),
    details,
  ];
}

/** List the likely final counts of the recent periods. Return null if the series' reports are not late. */
function nowcastCard({ nowcast, nowcast_reason }) {
  if (nowcast_reason) {
    return card("Nowcast", null, greyText(`Some reports come late, but there is no nowcast: it ${nowcast_reason}.`));
  }
  if (!nowcast.length) return null;
  const row = ({ period, so_far, share, estimate, low, high }) => [
    html("strong", period),
    formatNumber(so_far),
    `${formatNumber(100 * share)}%`,
    formatNumber(estimate),
    estimate == null ? "a count is missing" : `${formatNumber(low)} to ${formatNumber(high)}`,
  ];
  const headings = [
    capitalize(codes.unit),
    "Cases so far#",
    "Usually known by now#",
    "Likely final count#",
    "90% interval#",
  ];
  return card(
    "Nowcast",
    null,
    greyText(
      `Reports for these ${codes.unit}s are still coming in, so a fall at the end of the chart may not be real.`,
    ),
    expandableList([...nowcast].reverse(), 5, (shown) => table(headings, shown.map(row))),
  );
}
