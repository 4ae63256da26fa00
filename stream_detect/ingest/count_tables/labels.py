"""Tell from their words what the labels of a dimension stand for: totals, ages, sexes or measures."""

import math
import re

from stream_detect.ingest.count_tables.count_table import Dimension
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name

AgeRange = tuple[float, float]

_EVERY_AGE = re.compile(r"(age ?)?a?0+ ?\+|all ?ages?", re.IGNORECASE)
_AGE_RANGE = re.compile(
    r"(?:ages?d?[ _]?|a|y)?(?:(?P<first>\d{1,3})(?:[ _]?(?:-|–|to|_)[ _]?a?(?P<last>\d{1,3})|[ _]?(?:\+|plus))"
    r"|(?:<|under ?)(?P<below>\d{1,2})|(?:>=?|≥) ?(?P<above>\d{1,3}))(?: ?(?:years|yrs?|y|jahre))?",
    re.IGNORECASE,
)
_SEXES = frozenset(["male", "female", "males", "females", "men", "women", "m", "f", "w", "mannlich", "weiblich"])
# Words such as `died` and `hospitalised` are left out, because they name outcomes, of which a case has one.
_MEASURES = {
    "averages": "avg average mean median smoothed",
    "running totals": "cum cumulative cumul ytd kumulativ",
    "deaths": "deaths fatalities todesfalle",
    "intensive care": "icuadmissions icupatients",
    "admissions": "admissions hospitalisations hospitalizations hospitaladmissions inpatients",
    "negative results": "negatives negative",
    "cases": "cases detections positives positive infections notifications",
    "tests": "tests specimens samples",
    "everyone seen": "denominator population providers patients visits consultations",
}


def says_everything(label: str) -> bool:
    """Say whether a label can hardly mean anything but all rows of its column, as `Total` and `00+` do."""
    return usual.says_total(label) or bool(_EVERY_AGE.fullmatch(label))


def may_say_total(label: str) -> bool:
    """Say whether a label is often that of a total, as `National`, `Both` and `North total` are."""
    plain = normalize_name(label)
    return usual.mentions_total(label) or plain in usual.MAYBE_TOTALS or label.casefold().startswith(("all ", "all_"))


def age_ranges(dimension: Dimension) -> dict[int, AgeRange]:
    """Return the first and last year of each label that is a range of ages. Codes such as `01-05` may be no ages."""
    ranges: dict[int, AgeRange] = {}
    for number, match in enumerate(map(_AGE_RANGE.fullmatch, dimension.labels)):
        if match:
            last = int(match["below"]) - 1 if match["below"] else int(match["last"] or -1)
            first = int(match["first"] or match["above"] or 0)
            ranges[number] = first, math.inf if not (match["below"] or match["last"]) else last
    named = re.search("^age|age$|agegr|alter", normalize_name(f"{dimension.column or dimension.name}"))
    named = named or re.match("age", dimension.labels[min(ranges)] if ranges else "", re.IGNORECASE)
    open_ended = any(last == math.inf for _, last in ranges.values())
    return ranges if (named or open_ended) and all(first <= last for first, last in ranges.values()) else {}


def is_a_sex(label: str) -> bool:
    return normalize_name(label) in _SEXES


def measure_named(label: str) -> str | None:
    """Return what a label says was measured, such as "tests" or "shares", or None if it names no measure."""
    if usual.names_a_share(label):
        return "shares"
    words = {*usual.words(label), normalize_name(label)}
    return next((measure for measure, names in _MEASURES.items() if not words.isdisjoint(names.split())), None)
