// Every element is built from nodes and never from markup, so text from a feed always stays text.

/**
 * Create an HTML element, as in `html("a.row", {href}, "text", child)`.
 *
 * The first argument is the tag with its classes. The attributes may be left out. An attribute that is null or false
 * is not set, and one whose name begins with `on` is an event listener. The children are as for `setChildren`.
 */
export const html = elementFactory((tag) => document.createElement(tag));

/** Create an SVG element, with the same arguments as `html`. */
export const svg = elementFactory((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

/** Replace the node's children and return the node. Lists may be nested, and null and false are skipped. */
export function setChildren(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

/** Make the browser save the blob as a file. */
export function saveFile(blob, fileName) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function elementFactory(createElement) {
  return (selector, ...rest) => {
    const [tag, ...classes] = selector.split(".");
    const node = createElement(tag);
    const hasAttributes = rest[0] != null && Object.getPrototypeOf(rest[0]) === Object.prototype;
    if (hasAttributes) setAttributes(node, rest.shift());
    node.classList.add(...classes);
    return setChildren(node, rest);
  };
}

function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    // The content security policy forbids a `style` attribute, but allows properties to be set one by one.
    else if (name === "style") Object.entries(value).forEach((rule) => node.style.setProperty(...rule));
    else node.setAttribute(name, value === true ? "" : value);
  }
}
