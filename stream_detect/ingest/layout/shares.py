"""Refuse a table of shares or rates. The methods need counts, since 2% of 50 visits says less than 2% of 50,000."""

import re
from collections.abc import Iterable, Sequence

from stream_detect.ingest.checks.date_patterns import are_scattered
from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_picker import ColumnPicker, Layout
from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.model.errors import InputError, quote, warn

_MIN_FRACTIONS = 3  # Fewer may be typing errors, which are reported row by row.
_MIN_DATES = 8
# Three digits after the mark may be thousands, unless they follow a zero.
_FRACTION = re.compile(r"\d*[.,](?!0+$)(\d{1,2}|\d{4,})|0[.,](?!000)\d{3}|[\d.,]+ ?%")
_ADVICE = (
    "To watch a share, a count and a denominator are needed. Name them with --column count=NAME "
    "--column denominator=NAME, or export the numbers from which the shares were worked out."
)


def holds_fractions(cells: Iterable[str]) -> bool:
    """Say whether most numbers above zero among the cells are fractions or percentages."""
    numbers = [cell for cell in cells if re.match(r"[0.,]*[1-9]", cell)]
    fractions = sum(bool(_FRACTION.fullmatch(cell)) for cell in numbers)
    return fractions >= _MIN_FRACTIONS and 2 * fractions > len(numbers)


def refuse_shares_as_counts(grid: CellGrid, layout: Layout, head: Block) -> None:
    """Raise `InputError` if the columns that are read as counts hold shares in these first rows."""
    positions = [layout.columns["count"]] if "count" in layout.columns else layout.wide_columns[:50]
    cells = [cell for pos in positions for cell in head.head(max(50, 1000 // len(positions))).text(pos).to_pylist()]
    named = bool(positions) and all(usual.names_a_share(grid.names[pos]) for pos in positions)
    if holds_fractions(cells) or (named and any(map(_FRACTION.fullmatch, cells))):
        raise InputError(_problem(grid, positions))
    if named:
        warn(f"{grid.name}: {quote(grid.names[positions[0]])} is read as counts, but is named like shares. {_ADVICE}")


def refuse_shares_without_counts(picker: ColumnPicker, numeric: Sequence[int]) -> None:
    """Raise `InputError` if a file with no column of counts is a table of shares. Its rows would count as cases.

    `numeric` holds its unread columns of numbers. A case list may have a heart rate or a temperature too, but it has
    several rows on some dates, or unevenly spaced dates.
    """
    sample, names = picker.sample, picker.grid.names
    free = [pos for pos in picker.free() if pos in numeric or holds_fractions(sample.texts(pos))]
    named = [pos for pos in free if usual.names_a_share(names[pos])]
    fractions = [pos for pos in free if holds_fractions(sample.texts(pos))]
    if not (shares := named or (fractions if fractions == free else [])):
        return
    keys = [pos for pos in range(len(names)) if pos not in free]
    dates = sample.texts(picker.layout.date_pos)
    if sample.count_distinct(keys) < len(dates) or are_scattered(dates, picker.settings.calendar):
        return
    series = sample.count_distinct(pos for pos in keys if pos != picker.layout.date_pos and not _is_a_date(picker, pos))
    is_full = len(set(dates)) >= _MIN_DATES and len(dates) >= 0.8 * len(set(dates)) * series
    of_people = picker.has_any(*usual.PERSONAL, *usual.AGE, *usual.STRATA["sex"])
    if (named and not of_people) or (is_full and (named or _are_weekly(picker))):
        whole = [pos for pos in free if pos not in (*named, *fractions)]
        advice = f" These columns hold whole numbers: {_listed(picker.grid, whole)}." if whole else ""
        raise InputError(f"{_problem(picker.grid, shares)}{advice} If each row is one case, give --column count=")


def _is_a_date(picker: ColumnPicker, pos: int) -> bool:
    return picker.names[pos] in (*usual.DATE_PART_NAMES, *usual.DATE, *usual.REPORT_DATE)


def _are_weekly(picker: ColumnPicker) -> bool:
    """Say whether the rows stand for weeks, which the rows of a case list do not."""
    return "week" in picker.columns or picker.sample.has_one_weekday(picker.layout.date_pos, picker.settings.calendar)


def _problem(grid: CellGrid, shares: Sequence[int]) -> str:
    return f"{grid.name}: the numbers in {_listed(grid, shares)} are shares or rates, not counts. {_ADVICE}"


def _listed(grid: CellGrid, positions: Sequence[int]) -> str:
    return shortened_list([quote(grid.names[pos]) for pos in positions], 12)
