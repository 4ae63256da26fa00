// The views are built from these small pieces: cards, notices, tables, buttons and containers.

import { asSentence, formatNumber } from "text/format.js";
import { html, setChildren } from "ui/dom.js";

const RESULT_LABELS = {
  ok: "No alarm",
  alarm: "Alarm",
  not_assessed: "Not assessed",
  early: "Early alarm",
  backlog: "Alarm on a backlog",
};

export const link = (href, ...content) => html("a", { href }, content);
export const greyText = (...content) => html("p.grey", content);
export const badge = (kind, text) => html(`span.badge.${kind}`, text);

/** Show a detector's result as a badge. No result at all is shown as not assessed. */
export const resultBadge = (result) => badge(result ?? "not_assessed", RESULT_LABELS[result ?? "not_assessed"]);

/** Show a message in a coloured box. `kind` is `info`, `early`, `warn` or `bad`. */
export const notice = (kind, ...content) => html(`p.notice.${kind}`, { role: kind === "bad" && "alert" }, content);

/** Show the content under a title. `tools` are the controls beside the title, and may be null. */
export function card(title, tools, ...content) {
  return html("section.card", html("div.head", html("h2", title), tools && html("div.tools", tools)), content);
}

/**
 * Build a table from headings and rows of cells. A column whose cells are all null is left out.
 *
 * End a heading with `#` if its column holds numbers. On a phone each row becomes a block, in which a number is
 * labelled with its heading. End a heading with `:` to label the cells of a text column in the same way.
 */
export function table(allHeadings, allRows) {
  const isUsed = (_, column) => allRows.some((row) => row[column] != null);
  const columns = allHeadings.filter(isUsed).map((heading) => ({
    name: heading.replace(/[#:]$/, ""),
    cssClass: { "#": ".number", ":": ".named" }[heading.at(-1)] ?? "",
  }));
  const cell = (content, column) =>
    html(`td${columns[column].cssClass}`, { "data-name": columns[column].name }, content);
  const headings = columns.map(({ name, cssClass }) => html(`th${cssClass}`, { scope: "col" }, name));
  const rows = allRows.map((row) => html("tr", row.filter(isUsed).map(cell)));
  return html("table", html("thead", html("tr", headings)), html("tbody", rows));
}

/** Build a row of buttons, of which one is pressed. Each option is a pair of a value and its label. */
export function toggleButtons(label, options, chosen, onChoose) {
  const buttons = options.map(([value, text]) => {
    const onclick = ({ currentTarget }) => {
      buttons.forEach((button) => button.setAttribute("aria-pressed", button === currentTarget));
      onChoose(value);
    };
    return html("button", { type: "button", "aria-pressed": String(value === chosen), onclick }, text);
  });
  return html("div.choice", { role: "group", "aria-label": label }, buttons);
}

/** Build a drop-down list, with the same arguments as `toggleButtons`. */
export function dropDown(label, options, chosen, onChoose) {
  const items = options.map(([value, text]) => html("option", { value, selected: value === chosen }, text));
  return html("label.picker", label, html("select", { onchange: ({ target }) => onChoose(target.value) }, items));
}

/** Show the first `limit` items through `draw(items)`, with a button that shows them all. */
export function expandableList(items, limit, draw) {
  const container = html("div", draw(items.slice(0, limit)));
  const onclick = () => setChildren(container, draw(items));
  if (items.length > limit)
    container.append(html("button.more", { onclick }, `Show all ${formatNumber(items.length)}`));
  return container;
}

/** Build a legend from pairs of a CSS class and its meaning. An entry that is false is skipped. */
export function legend(entries) {
  const items = entries.filter(Boolean).map(([cssClass, text]) => html("li", html(`i.key.${cssClass}`), text));
  return html("ul.legend", items);
}

/** Return a container that fills itself with `draw(width)` whenever its width changes or its `redraw()` is called. */
export function responsive(draw) {
  const container = html("div.responsive");
  let width = 0;
  container.redraw = () => width && setChildren(container, draw(width));
  new ResizeObserver(() => {
    if (container.clientWidth === width) return;
    width = container.clientWidth;
    requestAnimationFrame(container.redraw);
  }).observe(container);
  return container;
}

/** Return a container that shows the message until the promise gives its content, or an error to show instead. */
export function whenLoaded(promise, message = "Working out the series from the stored counts …") {
  const container = html("div.stack", html("p.waiting", { role: "status" }, message));
  promise.then(
    (content) => setChildren(container, content),
    (error) => setChildren(container, notice(error.status === 404 ? "info" : "bad", asSentence(error.message))),
  );
  return container;
}
