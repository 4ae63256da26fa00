// Numbers, dates and names as the reader sees them.

const TOTAL = "*";
const STATUS_WORDS = { ok: "No alarm", alarm: "Alarm", not_assessed: "Not assessed" };
const VERDICT_WORDS = { outbreak: "Outbreak", false_alarm: "False alarm" };
const WORKING = "Working out the series from the ledger …";
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/** The monitor's unit, conditions, regions and strata. It is set before any page is drawn. */
let codes;

function number(value, decimals = 0) {
  if (value == null) return "–";
  return value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

const figure = (value) => number(value, Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 1 || !value ? 1 : 2);
const several = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const sentence = (text) => capital(text).replace(/\.?$/, ".");
const day = (date) => `${Number(date.slice(8, 10))} ${MONTHS[date.slice(5, 7) - 1]} ${date.slice(0, 4)}`;
const periodName = (period, date) => (codes.unit === "week" ? `${period}, from ${day(date)}` : day(date));

function moment(timestamp) {
  const parts = { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit" };
  return new Date(timestamp).toLocaleString("en-GB", { ...parts, timeZoneName: "short" });
}

function regionName(code) {
  if (code === TOTAL) return "All regions";
  return (Object.hasOwn(codes.regions, code) && codes.regions[code]) || code;
}

/** A series without its condition. */
function placeName({ region, strata }) {
  const groups = Object.entries(strata).filter(([, value]) => value !== TOTAL);
  return [regionName(region), ...groups.map(([name, value]) => `${name} ${value}`)].join(" · ");
}

const seriesName = (series) => `${series.condition} · ${placeName(series)}`;

function whereabouts({ regions, region_count }) {
  const named = regions
    .filter((code) => code !== TOTAL)
    .slice(0, region_count === 4 ? 4 : 3)
    .map(regionName);
  const more = region_count - named.length;
  return (named.join(", ") || regionName(TOTAL)) + (more ? ` and ${number(more)} more regions` : "");
}
