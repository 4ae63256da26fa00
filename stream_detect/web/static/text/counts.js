// These functions write a count against its expected count, also where a bulletin has suppressed the count.

import { dataSource } from "data/source.js";
import { countOf, formatFigure, formatNumber } from "text/format.js";

/** A suppressed count is a text, such as "<5". */
export const isHidden = (count) => typeof count === "string";

/** Write a number of cases. Where small counts are suppressed, the others are rounded, and it says so. */
export function casesText(count) {
  if (isHidden(count)) return `fewer than ${count.slice(1)} cases`;
  return `${dataSource.suppressedBelow && count ? "about " : ""}${countOf(count, "case")}`;
}

/** Write an expected count. Where small counts are suppressed, it has been rounded to a whole number. */
export function expectedText(expected) {
  if (!dataSource.suppressedBelow || expected == null) return formatFigure(expected);
  return expected ? formatNumber(expected) : "under 1";
}

/** Write "12 cases, 3.4 expected". */
export function casesAgainst(count, expected) {
  if (count == null) return "the count is missing";
  return `${casesText(count)}, ${expected == null ? "with no expected count" : `${expectedText(expected)} expected`}`;
}
