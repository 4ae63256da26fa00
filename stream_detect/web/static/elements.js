// Elements are built from nodes and never from markup, so text from a feed stays text.

/** A property that is null or false is left out, and one that begins with `on` is a listener. */
function fill(node, properties, children) {
  for (const [name, value] of Object.entries(properties)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name === "style") Object.entries(value).forEach((rule) => node.style.setProperty(...rule));
    else node.setAttribute(name, value === true ? "" : value);
  }
  return put(node, children);
}

/** Replace the node's children. Lists may be nested, and null and false are nothing. */
function put(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

/** `div.card.wide` is a div with two classes. The properties may be left out. */
function builder(create) {
  return (selector, ...rest) => {
    const [tag, ...classes] = selector.split(".");
    const plain = rest[0] != null && Object.getPrototypeOf(rest[0]) === Object.prototype;
    const node = fill(create(tag), plain ? rest.shift() : {}, rest);
    node.classList.add(...classes);
    return node;
  };
}

const html = builder((tag) => document.createElement(tag));
const svg = builder((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

const link = (href, ...content) => html("a", { href }, content);
const muted = (...content) => html("p.muted", content);
const notice = (kind, ...content) => html(`p.notice.${kind}`, { role: kind === "bad" ? "alert" : null }, content);
const badge = (kind, text) => html(`span.badge.${kind}`, text);
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? html("code", part) : part));
const waiting = (text) => html("p.waiting", { role: "status" }, text);

function card(title, tools, ...content) {
  return html("section.card", html("div.head", html("h2", title), tools && html("div.tools", tools)), content);
}

/**
 * A heading that ends in `#` is over numbers. On a phone each row is a block, in which those cells carry their heading,
 * and so do those of a heading that ends in `:`. A column that is all null is left out.
 */
function table(headings, rows) {
  const used = (_, at) => rows.some((row) => row[at] != null);
  [headings, rows] = [headings.filter(used), rows.map((row) => row.filter(used))];
  const kind = (at) => ({ "#": ".number", ":": ".named" })[headings[at].at(-1)] ?? "";
  const name = (at) => headings[at].replace(/[#:]$/, "");
  const cell = (content, at) => html(`td${kind(at)}`, { "data-name": name(at) }, content);
  return html(
    "table",
    html(
      "thead",
      html(
        "tr",
        headings.map((_, at) => html(`th${kind(at)}`, { scope: "col" }, name(at))),
      ),
    ),
    html(
      "tbody",
      rows.map((row) => html("tr", row.map(cell))),
    ),
  );
}

/** Buttons of which one is pressed. The options are pairs of a value and its label. */
function choice(label, options, chosen, choose) {
  const buttons = options.map(([value, text]) => {
    const onclick = ({ currentTarget }) => {
      buttons.forEach((button) => button.setAttribute("aria-pressed", button === currentTarget));
      choose(value);
    };
    return html("button", { type: "button", "aria-pressed": String(value === chosen), onclick }, text);
  });
  return html("div.choice", { role: "group", "aria-label": label }, buttons);
}

function picker(label, options, chosen, choose) {
  const items = options.map(([value, text]) => html("option", { value, selected: value === chosen }, text));
  return html("label.picker", label, html("select", { onchange: ({ target }) => choose(target.value) }, items));
}

/** The first few items, with a button for the rest. */
function firstFew(items, few, draw) {
  const holder = html("div", draw(items.slice(0, few)));
  const onclick = () => put(holder, draw(items));
  if (items.length > few) holder.append(html("button.more", { onclick }, `Show all ${number(items.length)}`));
  return holder;
}

/** Pairs of a swatch's class and its meaning. */
function legend(entries) {
  return html(
    "ul.legend",
    entries.filter(Boolean).map(([kind, text]) => html("li", html(`i.key.${kind}`), text)),
  );
}

/** A holder that calls `draw(width)` when its width changes, and on `redraw()`. */
function fitted(draw) {
  const holder = html("div.fitted");
  let width = 0;
  holder.redraw = () => width && put(holder, draw(width));
  new ResizeObserver(() => {
    if (holder.clientWidth === width) return;
    width = holder.clientWidth;
    requestAnimationFrame(holder.redraw);
  }).observe(holder);
  return holder;
}

/** A holder that says that it waits until the promise gives its content. */
function later(text, promise) {
  const holder = html("div.stack", waiting(text));
  promise.then(
    (content) => put(holder, content),
    (error) => put(holder, notice(error.status === 404 ? "info" : "bad", sentence(error.message))),
  );
  return holder;
}
