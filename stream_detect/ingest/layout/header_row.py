"""Find the header among a file's first rows, which may begin with titles and notes."""

import re
from collections.abc import Callable, Mapping, Sequence

from stream_detect.ingest.formats.grid import Header
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.parse.dates import looks_like_a_date

_SATSCAN_COLUMNS = ("location", "count", "date")
DATES_ACROSS, WEEKS_ACROSS = "date", "week"
WEEK_ALONE = re.compile(r"(?:K?W|SE|wk|week|woche|semaine|semana)\.? ?\d\d?", re.IGNORECASE)

_R_NAME_PREFIX = re.compile(r"^X(?=\d{1,4}\.\d\d?\.\d{1,4}$)")  # R puts an X before a name that starts with a digit.
_COUNT = re.compile(r"\s*\d+(\.0+)?\s*")
_DATES = {*usual.DATE, *usual.REPORT_DATE, *usual.LAST_RESORT_DATE, *usual.WEEK, *usual.ONSET_WEEK, *usual.DAY}


def find_header(rows: Sequence[list[str]], mapped: Mapping[str, str]) -> Header | None:
    """Return the row that names a date and the most other known columns, or None if no row can be the header.

    Of two rows that tie, the upper one is taken for a title. `mapped` holds the user's own column name for each field.
    """
    dates = _DATES | {normalize_name(mapped[name]) for name in ("date", "week", "day") if mapped.get(name)}
    known = (dates | usual.NOT_DATES | set(map(normalize_name, mapped.values()))) - {""}
    best = None
    for pos, row in enumerate(rows):
        names = [normalize_name(cell) for cell in row]
        if best and _is_data(row) and pos > best.pos + 1 and best.rank > 1:
            break
        if dates.isdisjoint(names) or (best and _is_data(row)):
            continue
        header = _below_a_pivot_title(rows, pos) or Header(pos, row, len(known.intersection(names)))
        if not best or (header.rank >= best.rank and names != [normalize_name(cell) for cell in best.names]):
            best = header
    if best is None or _is_data(best.names):
        return _satscan(rows) or _dates_across(rows) or best or _weeks_across(rows) or _with_unusual_names(rows, known)
    return best


def _with_unusual_names(rows: Sequence[list[str]], known: set[str]) -> Header | None:
    """Return the row above the first dates, if it has a name like `Date of first symptoms` or none over the dates."""
    filled = [(pos, row) for pos, row in enumerate(rows) if any(map(str.strip, row))]
    first = next((number for number, (_, row) in enumerate(filled) if _is_data(row)), None)
    if not filled or first == 0 or (first is None and len(filled[0][1]) < 2):
        return None
    pos, row = filled[0 if first is None else first - 1]
    indexed = first and len(row) > 1 and normalize_name(row[0]) in usual.INDEX and _is_data(filled[first][1][:1])
    if not indexed and all(usual.words(name).isdisjoint(usual.DATE_WORDS) for name in row):
        return None
    return Header(pos, ["date", *row[1:]] if indexed else row, len(known.intersection(map(normalize_name, row))))


def _dates_across(rows: Sequence[list[str]]) -> Header | None:
    """Return a header of names and then two or more dates, if the rows below it have no date."""
    rows = [[_R_NAME_PREFIX.sub("", cell) for cell in row] for row in rows]
    pos = next((pos for pos, row in enumerate(rows) if _is_data(row)), None)
    if pos is None or any(map(_is_data, rows[pos + 1 :])):
        return None
    ends_with_dates = _names_after_run(rows[pos], looks_like_a_date) == set()
    return Header(pos, rows[pos], rank=2, column_dimension=DATES_ACROSS) if ends_with_dates else None


def _weeks_across(rows: Sequence[list[str]]) -> Header | None:
    """Return a header of names and then two or more week numbers, if the file has no dates."""
    for pos, row in enumerate(rows):
        if (after := _names_after_run(row, WEEK_ALONE.fullmatch)) is not None:
            dated = any(map(_is_data, rows[pos:])) or not _DATES.isdisjoint(map(normalize_name, row))
            return None if after or dated else Header(pos, row, rank=2, column_dimension=WEEKS_ACROSS)
    return None


def _names_after_run(row: list[str], matches: Callable[[str], object]) -> set[str] | None:
    """Return the names, apart from totals, that follow a run of two or more matching cells.

    Return None if the matching cells are not one such run, or if no name comes before them.
    """
    run = [pos for pos, cell in enumerate(row) if matches(cell.strip())]
    if len(run) < 2 or run[0] == 0 or run[-1] - run[0] >= len(run):
        return None
    return set(map(normalize_name, row[run[-1] + 1 :])) - {"", *usual.TOTALS}


def _is_data(row: list[str]) -> bool:
    return any(looks_like_a_date(cell.strip()) for cell in row[:50])


def _below_a_pivot_title(rows: Sequence[list[str]], pos: int) -> Header | None:
    """Return SurvStat's header. It names the two dimensions in one row, and the columns in the next."""
    title = [cell.strip() for cell in rows[pos]]
    below = next((number for number in range(pos + 1, len(rows)) if any(map(str.strip, rows[number]))), None)
    if (
        below is None
        or len(title) < 2
        or not title[1]
        or any(title[2:])
        or normalize_name(title[0]) not in usual.ISO_WEEK
    ):
        return None
    first, *names = rows[below]
    if first.strip() or all(re.fullmatch(r"[\d\s]*", name) for name in names):
        return None
    return Header(below, [title[0], *names], rank=2, column_dimension=title[1])


def _satscan(rows: Sequence[list[str]]) -> Header | None:
    """Make up a header for a SaTScan case file, whose rows hold a location, a count, a date and any covariates."""
    filled = [row for row in rows if any(map(str.strip, row))]
    fitting = [row for row in filled if len(row) > 2 and _COUNT.fullmatch(row[1]) and looks_like_a_date(row[2].strip())]
    # A first row with no number in it is a header that was not recognised.
    if not fitting or 2 * len(fitting) < len(filled) or not any(cell.strip()[:1].isdigit() for cell in filled[0][1:3]):
        return None
    width = max(map(len, fitting))
    return Header(-1, [*_SATSCAN_COLUMNS, *(f"covariate{number}" for number in range(1, width - 2))], rank=0)
