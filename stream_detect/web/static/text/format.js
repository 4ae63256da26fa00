// These functions write numbers, dates and sentences as the reader sees them.

export const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/** Write a number with thousands separators. A missing number is a dash, so that it never looks like a zero. */
export function formatNumber(value, decimals = 0) {
  if (value == null) return "–";
  return value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

/** Write an expected count or a threshold with as many decimals as its size calls for: 123, 12.3 or 0.12. */
export function formatFigure(value) {
  if (Math.abs(value) >= 100) return formatNumber(value);
  return formatNumber(value, Math.abs(value) >= 1 || !value ? 1 : 2);
}

/** Write a percentage, or a dash if it is missing. */
export const formatShare = (percent) => (percent == null ? "–" : `${formatFigure(percent)}%`);

/** Write an ISO date as "14 Nov 2011". */
export const formatDate = (date) => `${Number(date.slice(8, 10))} ${MONTHS[date.slice(5, 7) - 1]} ${date.slice(0, 4)}`;

let timeZone; // Until the monitor's time zone is known, times are in the reader's.

export function setTimeZone(name) {
  try {
    timeZone = new Intl.DateTimeFormat("en-GB", { timeZone: name }).resolvedOptions().timeZone;
  } catch {
    timeZone = "UTC"; // The browser is older than the zone's name.
  }
}

/** Write a date and time in the monitor's time zone, and name that zone. */
export function formatTime(timestamp) {
  const parts = { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit" };
  return new Date(timestamp).toLocaleString("en-GB", { ...parts, timeZone, timeZoneName: "short" });
}

/** Write "1 case" or "2 cases". */
export const countOf = (count, noun) => `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;

export const capitalize = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** Give a reason or an error message a capital letter and a full stop. */
export const asSentence = (text) => capitalize(text).replace(/\.?$/, ".");
