// This draws the regions of the API's MapOutlines. What their colours mean is up to the caller.

import { clamp, svgChart } from "charts/plot.js";
import { regionName } from "text/names.js";
import { html, setChildren, svg } from "ui/dom.js";

const LEAST_SHARE_SHOWN = 0.4; // A map that zooms in on a place still shows this share of its longer side.
const LABEL_HEIGHT = 15;
const CHARACTER_WIDTH = 7;
let idsGiven = 0;

/**
 * Draw the map at a width in pixels, with the boundaries' credit.
 *
 * `describe(region, index)` returns a region's `cssClass`, its `text`, and `marked` if it gets a dot. Each list of
 * regions in `outlined` gets one line around it. The map zooms in on the regions in `focus`, and names the first three.
 * A click shows a region's text, with the link that `linkTo(region)` returns.
 */
export function regionMap(outlines, width, { label, maxHeight, describe, outlined = [], focus = [], linkTo }) {
  const shapes = new Map(outlines.regions.map((shape) => [shape.region, shape]));
  const shapesOf = (regions) => regions.map((region) => shapes.get(region)).filter(Boolean);
  const height = Math.round(Math.min(maxHeight, (width * outlines.height) / outlines.width));
  const { left, top, unit } = frame(outlines, shapesOf(focus), width, height);
  const radius = unit * clamp(Math.min(width, height) / Math.sqrt(shapes.size) / 3.5, 3, 9);
  const pathOf = ({ path, x, y }) =>
    path ?? `M${x - radius} ${y}a${radius} ${radius} 0 1 0 ${2 * radius} 0a${radius} ${radius} 0 1 0 ${-2 * radius} 0z`;

  const hatchId = `map-${idsGiven++}`;
  const hatch = svg(
    "pattern.hatch",
    { id: hatchId, width: 5, height: 5, patternUnits: "userSpaceOnUse", patternTransform: `rotate(45) scale(${unit})` },
    svg("rect", { width: 5, height: 5 }),
    svg("rect.stripe", { width: 1.4, height: 5 }),
  );
  const selection = html("p.selection", { role: "status" });
  const described = outlines.regions.map((shape, index) => ({ ...shape, ...describe(shape.region, index) }));
  // Points come last, so that no outline covers them.
  const areas = [...described.filter((each) => each.path), ...described.filter((each) => !each.path)].map((each) => {
    const text = `${regionName(each.region)}: ${each.text}.`;
    const onclick = () => setChildren(selection, text, " ", linkTo?.(each.region));
    const style = each.cssClass === "not_assessed" && { fill: `url(#${hatchId})` };
    const attributes = { d: pathOf(each), "data-region": each.region, style, onclick };
    return svg(`path.region.${each.cssClass}`, attributes, svg("title", text));
  });
  const dots = described
    .filter((each) => each.marked)
    .map(({ x, y }) => svg("circle.dot", { cx: x, cy: y, r: Math.min(3 * unit, 0.6 * radius) }));
  const lines = outlined.map((regions) => groupOutline(shapesOf(regions).map(pathOf), outlines));
  const transform = `scale(${1 / unit}) translate(${-left} ${-top})`;
  const names = placeNames(shapesOf(focus).slice(0, 3), ({ x, y }) => [(x - left) / unit, (y - top) / unit], width);
  const map = svgChart(width, height, label, hatch, svg("g", { transform }, areas, lines, dots), names);
  map.classList.add("map");
  return [map, selection, outlines.credit && html("p.credit", creditWithLinks(outlines.credit))];
}

/** Choose the part of the drawing to show. `unit` is the length of a pixel in the drawing. */
function frame(outlines, focus, width, height) {
  const whole = Math.max(outlines.width / width, outlines.height / height);
  const [xs, ys] = [focus.map(({ x }) => x), focus.map(({ y }) => y)];
  const extent = (values) => Math.max(...values) - Math.min(...values);
  const usualSide = Math.sqrt((outlines.width * outlines.height) / outlines.regions.length);
  const needed = Math.max((extent(xs) + 5 * usualSide) / width, (extent(ys) + 5 * usualSide) / height);
  const unit = focus.length ? clamp(needed, LEAST_SHARE_SHOWN * whole, whole) : whole;
  const start = (values, shown, size) =>
    shown >= size - 1 ? (size - shown) / 2 : clamp(Math.min(...values) + (extent(values) - shown) / 2, 0, size - shown);
  return { left: start(xs, width * unit, outlines.width), top: start(ys, height * unit, outlines.height), unit };
}

/** Draw one line around some regions. A mask hides the parts of it that lie inside any of them. */
function groupOutline(paths, { width, height }) {
  const id = `map-${idsGiven++}`;
  const all = { x: -width, y: -height, width: 3 * width, height: 3 * height };
  const mask = svg(
    "mask",
    { id, maskUnits: "userSpaceOnUse", ...all },
    svg("rect", { ...all, fill: "#fff" }),
    paths.map((d) => svg("path.inside", { d })),
  );
  return [mask, svg("path.outline", { d: paths.join(""), mask: `url(#${id})` })];
}

/** Write each region's name above it, unless that would cover an earlier name. */
function placeNames(shapes, toPixels, width) {
  const placed = [];
  for (const shape of shapes) {
    const text = regionName(shape.region);
    const half = (text.length * CHARACTER_WIDTH) / 2;
    const [x, y] = toPixels(shape);
    const name = { text, half, x: clamp(x, half, width - half), y: Math.max(y - 11, LABEL_HEIGHT) };
    const covers = (other) => Math.abs(other.y - name.y) < LABEL_HEIGHT && Math.abs(other.x - name.x) < other.half + half;
    if (2 * half < width && !placed.some(covers)) placed.push(name);
  }
  return placed.map(({ text, x, y }) => svg("text.place", { x, y, "text-anchor": "middle" }, text));
}

/** Some licences ask for a link, so each https address in the credit becomes one. The rest stays text. */
function creditWithLinks(credit) {
  const asLink = (href) => html("a", { href, rel: "noreferrer" }, href.slice("https://".length));
  return credit.split(/(https:\/\/[^\s,;()<>"]*[\w/])/).map((piece, index) => (index % 2 ? asLink(piece) : piece));
}
