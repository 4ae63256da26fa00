"""Which of a file's first rows is the header."""

import re
from collections.abc import Mapping, Sequence

from stream_detect.ingest.formats.grid import Header
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import loosely
from stream_detect.ingest.parse.dates import looks_like_a_date

SATSCAN = ("location", "count", "date")
DATES_ACROSS, WEEKS_ACROSS = "date", "week"
WEEK_ALONE = re.compile(r"(?:K?W|SE|wk|week|woche|semaine|semana)\.? ?\d\d?", re.IGNORECASE)

_MADE_A_NAME = re.compile(r"^X(?=\d{1,4}\.\d\d?\.\d{1,4}$)")  # by R, whose names cannot start with a digit
_COUNT = re.compile(r"\s*\d+(\.0+)?\s*")
_DATES = {*usual.DATE, *usual.REPORT_DATE, *usual.LAST_RESORT_DATE, *usual.WEEK, *usual.DAY}
_OTHERS = {*usual.YEAR, *usual.AGE, *(name for names in (usual.FIELDS | usual.STRATA).values() for name in names)}


def find_header(rows: Sequence[list[str]], mapped: Mapping[str, str]) -> Header | None:
    """The row that names a date and the most other columns. Of two that tie, the upper is a title."""
    dates = _DATES | {loosely(mapped[name]) for name in ("date", "week", "day") if mapped.get(name)}
    known = (dates | _OTHERS | set(map(loosely, mapped.values()))) - {""}
    best = None
    for place, row in enumerate(rows):
        names = [loosely(cell) for cell in row]
        if best and _is_data(row) and place > best.place + 1 and best.rank > 1:
            break
        if dates.isdisjoint(names) or (best and _is_data(row)):
            continue
        header = _below_a_pivot_title(rows, place) or Header(place, row, len(known.intersection(names)))
        if not best or (header.rank >= best.rank and names != [loosely(cell) for cell in best.names]):
            best = header
    if best is None or _is_data(best.names):
        return _satscan(rows) or _dates_across(rows) or best or _weeks_across(rows) or _with_odd_names(rows, known)
    return best


def _with_odd_names(rows: Sequence[list[str]], known: set[str]) -> Header | None:
    """Above the first dates: a name such as `Date of first symptoms`, or none over a first column of dates."""
    filled = [(place, row) for place, row in enumerate(rows) if any(map(str.strip, row))]
    first = next((number for number, (_, row) in enumerate(filled) if _is_data(row)), None)
    if not filled or first == 0 or (first is None and len(filled[0][1]) < 2):
        return None
    place, row = filled[0 if first is None else first - 1]
    indexed = first and len(row) > 1 and loosely(row[0]) in usual.INDEX and _is_data(filled[first][1][:1])
    if not indexed and all(usual.words(name).isdisjoint(usual.DATE_WORDS) for name in row):
        return None
    return Header(place, ["date", *row[1:]] if indexed else row, len(known.intersection(map(loosely, row))))


def _dates_across(rows: Sequence[list[str]]) -> Header | None:
    """Names, then two dates or more, over rows that have no date."""
    rows = [[_MADE_A_NAME.sub("", cell) for cell in row] for row in rows]
    place = next((place for place, row in enumerate(rows) if _is_data(row)), None)
    if place is None or any(map(_is_data, rows[place + 1 :])):
        return None
    dated = [number for number, cell in enumerate(rows[place]) if looks_like_a_date(cell.strip())]
    after = {loosely(cell) for cell in rows[place][dated[-1] + 1 :]} - {"", *usual.TOTALS}
    if len(dated) < 2 or not dated[0] or dated[-1] - dated[0] >= len(dated) or after:
        return None
    return Header(place, rows[place], rank=2, across=DATES_ACROSS)


def _weeks_across(rows: Sequence[list[str]]) -> Header | None:
    """Names, then two week numbers or more, in a file with no dates."""
    for place, row in enumerate(rows):
        weeks = [number for number, cell in enumerate(row) if WEEK_ALONE.fullmatch(cell.strip())]
        if len(weeks) > 1 and weeks[0] and weeks[-1] - weeks[0] < len(weeks):
            after = {loosely(cell) for cell in row[weeks[-1] + 1 :]} - {"", *usual.TOTALS}
            dated = any(map(_is_data, rows[place:])) or not _DATES.isdisjoint(map(loosely, row))
            return None if after or dated else Header(place, row, rank=2, across=WEEKS_ACROSS)
    return None


def _is_data(row: list[str]) -> bool:
    return any(looks_like_a_date(cell.strip()) for cell in row[:50])


def _below_a_pivot_title(rows: Sequence[list[str]], place: int) -> Header | None:
    """SurvStat names the two dimensions in one row, and the columns in the next, whose first cell is empty."""
    title = [cell.strip() for cell in rows[place]]
    below = next((number for number in range(place + 1, len(rows)) if any(map(str.strip, rows[number]))), None)
    if below is None or len(title) < 2 or not title[1] or any(title[2:]) or loosely(title[0]) not in usual.ISO_WEEK:
        return None
    first, *names = rows[below]
    if first.strip() or all(re.fullmatch(r"[\d\s]*", name) for name in names):
        return None
    return Header(below, [title[0], *names], rank=2, across=title[1])


def _satscan(rows: Sequence[list[str]]) -> Header | None:
    """A case file has no header: location, count and date, then any covariates."""
    filled = [row for row in rows if any(map(str.strip, row))]
    fitting = [row for row in filled if len(row) > 2 and _COUNT.fullmatch(row[1]) and looks_like_a_date(row[2].strip())]
    # A first row with no number in it is a header that was not recognised.
    if not fitting or 2 * len(fitting) < len(filled) or not any(cell.strip()[:1].isdigit() for cell in filled[0][1:3]):
        return None
    width = max(map(len, fitting))
    return Header(-1, [*SATSCAN, *(f"covariate{number}" for number in range(1, width - 2))], rank=0)
