// A part of a view can do work, such as polling, for just as long as it is on the screen.

import { html } from "ui/dom.js";

customElements.define(
  "while-shown",
  class extends HTMLElement {
    connectedCallback() {
      this.controller = new AbortController();
      this.start(this.controller.signal);
    }

    disconnectedCallback() {
      this.controller.abort();
    }
  },
);

/** Return a hidden element that calls `start(signal)` when it enters the document, and aborts it when it leaves. */
export function whileShown(start) {
  return Object.assign(html("while-shown", { hidden: true }), { start });
}
