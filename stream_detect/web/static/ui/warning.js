// A warning about a change that was saved stays above the view until the reader dismisses it.

import { html } from "ui/dom.js";
import { notice } from "ui/widgets.js";

let shown;

/** Show the warning in place of the last one. With no text, only remove the last one. */
export function showWarning(text) {
  shown?.remove();
  if (!text) return;
  const dismiss = html("button.more", { onclick: () => showWarning() }, "Dismiss");
  shown = html("div.saved-warning", { role: "alert" }, notice("warn", text, " ", dismiss));
  document.querySelector("main").before(shown);
}
