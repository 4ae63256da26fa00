// Draws the page that the address names.

const REFRESH_MS = 30_000;

const embedded = document.getElementById("report").textContent;
const source = embedded ? reportSource(JSON.parse(embedded)) : liveSource();
const main = document.querySelector("main");
const PAGES = new Map([
  ["", { name: "Overview", draw: situationPage }],
  ["episodes", { name: "Episodes", draw: (query, id) => (id ? episodePage(id) : episodesPage(query)) }],
  ["series", { name: "Series", draw: seriesPage }],
  ["grid", { name: "Grid", draw: gridPage }],
  ["unassessed", { draw: gapsPage }],
  ...(source.live ? [["mutes", { name: "Mutes", draw: mutesPage }]] : []),
]);
let latest = { refreshes: false };
let drawnFacts;

/** `quietly` leaves the reader where they are on the page. */
async function show({ quietly = false } = {}) {
  const turn = (latest = { refreshes: false });
  const { steps, query } = currentAddress();
  if (source.live && !steps[0] && query.has("token")) {
    memory.set("token", query.get("token"));
    history.replaceState(null, "", "#/");
  }
  const links = [...PAGES].map(
    ([path, { name }]) => name && html("a", { href: `#/${path}`, "aria-current": path === steps[0] && "page" }, name),
  );
  put(document.querySelector("nav"), links);
  main.setAttribute("aria-busy", !quietly);
  const page = await pageAt(steps, query);
  if (turn !== latest) return;
  turn.refreshes = source.live && page.refreshes;
  put(document.querySelector("footer"), footnote());
  // What the reader has unfolded stays so, unless there is news.
  if (quietly && page.facts && page.facts === drawnFacts) return;
  drawnFacts = page.facts;
  if (page.address) history.replaceState(null, "", page.address);
  document.title = `${page.title} · Stream Detect`;
  // Its charts come a moment later, and the page must not shrink meanwhile.
  main.style.minHeight = quietly ? `${scrollY + innerHeight - main.offsetTop}px` : "";
  put(main, page.content).setAttribute("aria-busy", false);
  if (!quietly) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

async function pageAt(steps, query) {
  try {
    codes = await source.codes();
    if (!PAGES.has(steps[0])) throw failure(404, "there is no such page");
    return await PAGES.get(steps[0]).draw(query, steps[1]);
  } catch (error) {
    if (error.status === 401) return { title: "Sign in", content: signIn(error) };
    const again = error.status !== 404 && html("div.buttons", html("button", { onclick: () => show() }, "Try again"));
    return { title: "Error", refreshes: Boolean(again), content: [notice("bad", sentence(error.message)), again] };
  }
}

function footnote() {
  if (!source.live) return source.contents;
  const signOut = () => (memory.set("token", null), show());
  return [
    html("span", `Loaded ${moment(Date.now())}`),
    link("api/openapi.json", "API"),
    Boolean(memory.get("token")) && html("button.more", { onclick: signOut }, "Sign out"),
  ];
}

function refresh() {
  if (latest.refreshes && !document.hidden) show({ quietly: true });
}

addEventListener("hashchange", () => show());
document.addEventListener("visibilitychange", refresh);
setInterval(refresh, REFRESH_MS);
show();
