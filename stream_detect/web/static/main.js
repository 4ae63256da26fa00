// The review app starts here. This module draws the view that the address names, and keeps the overview up to date.

import { DataError } from "data/errors.js";
import { saveValue } from "data/saved_values.js";
import { dataSource, loadCodes } from "data/source.js";
import { asSentence, formatTime } from "text/format.js";
import { html, setChildren } from "ui/dom.js";
import { signedInAs, signInForm } from "ui/forms.js";
import { currentAddress } from "ui/navigation.js";
import { link, notice } from "ui/widgets.js";
import { episodeView } from "views/episode.js";
import { episodeListView } from "views/episode_list.js";
import { gridView } from "views/grid.js";
import { mapsView } from "views/maps.js";
import { mutesView } from "views/mutes.js";
import { overviewView } from "views/overview.js";
import { seriesView } from "views/series.js";
import { summaryView } from "views/summary.js";
import { unassessedView } from "views/unassessed.js";

const REFRESH_MS = 30_000;

/**
 * This map holds the views, by the first step of their address. A view with a `name` is in the navigation bar.
 *
 * `draw({query, id, redraw})` resolves to an object with the view's `title` and `content`. It may also give the
 * `address` to show, `refreshes` if the view should reload by itself, and a `snapshot` of its data as text.
 */
const VIEWS = new Map([
  ...(dataSource.live ? [] : [["", { name: "Summary", draw: summaryView }]]),
  [dataSource.live ? "" : "overview", { name: "Overview", draw: overviewView }],
  ["episodes", { name: "Episodes", draw: (context) => (context.id ? episodeView(context) : episodeListView(context)) }],
  ["maps", { name: "Maps", draw: mapsView }],
  ["series", { name: "Series", draw: seriesView }],
  ["grid", { name: "Grid", draw: gridView }],
  ["unassessed", { draw: unassessedView }],
  ...(dataSource.live ? [["mutes", { name: "Mutes", draw: mutesView }]] : []),
]);
// A bulletin that suppresses small counts holds the data only of its summary.
if (dataSource.suppressedBelow) [...VIEWS.keys()].filter(Boolean).forEach((path) => VIEWS.delete(path));

const main = document.querySelector("main");
let latestRequest = { refreshes: false };
let shownSnapshot;

/** Draw the view of the current address. With `inPlace`, the scroll position and the focus stay as they are. */
async function showView({ inPlace = false } = {}) {
  const request = { refreshes: false };
  latestRequest = request;
  const { path, id, query } = currentAddress();
  if (dataSource.live && !path && query.has("token")) {
    // The link that `serve` prints holds the token, which must not stay in the browser's history.
    saveValue("token", query.get("token"));
    history.replaceState(null, "", "#/");
  }
  setChildren(document.querySelector("nav"), navigationLinks(path));
  main.setAttribute("aria-busy", !inPlace);
  const view = await loadView(path, id, query);
  if (request !== latestRequest) return; // The reader has moved on while this view was loading.
  request.refreshes = dataSource.live && view.refreshes;
  setChildren(document.querySelector("footer"), footerContent());
  // If the data have not changed, the lists that the reader has expanded stay expanded.
  if (inPlace && view.snapshot && view.snapshot === shownSnapshot) return;
  shownSnapshot = view.snapshot;
  if (view.address) history.replaceState(null, "", view.address);
  document.title = `${view.title} · Stream Detect`;
  // The charts arrive a moment later. The view must not shrink meanwhile, or the browser would scroll up.
  main.style.minHeight = inPlace ? `${scrollY + innerHeight - main.offsetTop}px` : "";
  setChildren(main, view.content).setAttribute("aria-busy", false);
  if (!inPlace) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

/** Return the view that was asked for. If it cannot be loaded, return the sign-in form or the error instead. */
async function loadView(path, id, query) {
  try {
    await Promise.all([loadCodes(), dataSource.live && dataSource.loadIdentity()]);
    if (!VIEWS.has(path)) throw new DataError(404, "there is no such view");
    return await VIEWS.get(path).draw({ query, id, redraw: () => showView({ inPlace: true }) });
  } catch (error) {
    if (error.status === 401) return { title: "Sign in", content: signInForm(error, showView) };
    const canRetry = error.status !== 404;
    const retry = canRetry && html("div.buttons", html("button", { onclick: () => showView() }, "Try again"));
    return { title: "Error", refreshes: canRetry, content: [notice("bad", asSentence(error.message)), retry] };
  }
}

function navigationLinks(currentPath) {
  return [...VIEWS].map(
    ([path, { name }]) =>
      name && html("a", { href: `#/${path}`, "aria-current": path === currentPath && "page" }, name),
  );
}

function footerContent() {
  if (!dataSource.live) return dataSource.footnote;
  return [
    html("span", `Loaded ${formatTime(Date.now())}`),
    link("api/openapi.json", "API"),
    signedInAs(showView),
  ];
}

function refresh() {
  if (latestRequest.refreshes && !document.hidden) showView({ inPlace: true });
}

document.querySelector(".fallback").remove();
addEventListener("hashchange", () => showView());
document.addEventListener("visibilitychange", refresh);
setInterval(refresh, REFRESH_MS);
showView();
