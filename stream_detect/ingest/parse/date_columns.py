"""Read the day of each of a file's rows, from one column or from columns of year, month, day or week."""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, CellGrid, combine_columns, encode_column
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.layout.dialects import SATSCAN
from stream_detect.ingest.parse.dates import (
    CACHED_CELLS,
    DayOrder,
    OtherWeeksError,
    look_half_swapped,
    read_day,
    without_times,
)
from stream_detect.ingest.table import MISSING_MARKS, FieldTable
from stream_detect.model.errors import InputError, warn
from stream_detect.model.report import plausible_day
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings

NO_DAY = 0
YEAR_IN_A_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")

# A season such as 2023-24, or the day of an export, does not say which year a week is in.
_MORE_THAN_A_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d[-_.–]\d\d(?!\d)|(?<!\d)\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d(?!\d)")
_WEEK_NUMBER = re.compile(r"(?:[a-z]+\.? ?)?(\d\d?)(?:[.,]0+)?", re.IGNORECASE | re.ASCII)
_YEAR_AND_WEEK = re.compile(
    r"(?P<year>\d{4})(?:[-/_ ]|\.?(?=\d\d))(?P<week>\d\d?)|(?P<w>\d\d?)[-/. ](?P<y>\d{4})", re.ASCII
)
_NO_YEAR = "has no year. Add a column 'year', or put the year, and no other date, in the file's name."


class DateParser:
    """This reads one field, `date` or `report_date`, through all of a file's blocks.

    `stem` is the file's name without its suffix. It gives the year if the file has only week numbers.
    """

    def __init__(
        self, field: str, grid: CellGrid, layout: Layout, stem: str, settings: ResolvedSettings, today: dt.date
    ) -> None:
        self._field, self._grid, self._layout, self._calendar = field, grid, layout, settings.calendar
        self._today, self._given_order = today.toordinal(), settings.input.date_order
        parts = ["year", "week"] if "week" in layout.columns else ["year", "month", "day"]
        parts = [field] if field in layout.columns else parts
        self._positions = {part: layout.columns[part] for part in parts if part in layout.columns}
        self._label = " and ".join(grid.names[pos] for pos in self._positions.values())
        years = set(YEAR_IN_A_NAME.findall(stem))
        self._year = years.pop() if len(years) == 1 and not _MORE_THAN_A_YEAR.search(stem) else ""
        self._order, self._first, self._looked_ahead = DayOrder(field), True, False
        # Each order of day and month has its own cache, which is faster than one with a key of two parts.
        self._reader = cache(lambda order: lru_cache(CACHED_CELLS)(partial(self._day, order)))
        self._missing = MISSING_MARKS.union(as_tuple(settings.input.missing))
        self.has_other_weeks = False  # This is set by a week that exists only in the other system of weeks.

    @property
    def order(self) -> str | None:
        """The order of day and month that was given or that the dates have shown, or None."""
        return self._given_order or self._order.settled

    def days(self, block: Block, table: FieldTable, all_blocks: Callable[[], Iterator[Block]]) -> NDArray[np.int32]:
        """Return each row's day as an ordinal, or `NO_DAY`. A cell that is no date adds an error to `table`.

        `all_blocks` is used to look ahead if this block does not show whether the day or the month comes first.
        """
        dates = self._table(block)
        if self._first:
            self._first = False
            self._refuse_weeks_of_two_years(block)
            self._warn_of_swapped_dates(dates.columns[self._field].cells)
        order = self._given_order or self._settle(dates, all_blocks)
        table.columns[self._field], table.labels[self._field] = dates.columns[self._field], dates.labels[self._field]
        return table.values(self._field, self._reader(order), NO_DAY, np.int32)

    def _settle(self, dates: FieldTable, all_blocks: Callable[[], Iterator[Block]]) -> str | None:
        """Return the order of day and month, or raise `InputError` if it matters and nothing shows it."""
        self._order.observe(dates)
        if self._order.is_ambiguous and not self._looked_ahead:
            self._looked_ahead = True
            for block in all_blocks():
                self._order.observe(self._table(block))
                if self._order.settled:
                    break
            if self._order.is_ambiguous and self._layout.dialect is SATSCAN:
                warn(
                    f"{self._grid.name}: no day is above 12, so the month is taken to come first, as in SaTScan. "
                    "If it does not, give --date-order day_first."
                )
        if self._order.is_ambiguous and not self._layout.dialect.date_order:
            raise self._order.ambiguity_error()
        return self._order.settled or self._layout.dialect.date_order

    def _table(self, block: Block) -> FieldTable:
        if self._field in self._positions:
            column = encode_column(without_times(block.dates(self._positions[self._field]), self._calendar))
        else:
            column = combine_columns([block.encoded(pos) for pos in self._positions.values()], self._join)
        label = self._field if normalize_name(self._label) == normalize_name(self._field) else self._label
        return FieldTable(self._grid.name, {self._field: column}, block.rows, labels={self._field: label})

    def _join(self, *cells: str) -> str:
        parts = {"year": self._year} | dict(zip(self._positions, map(_plain_integer, cells), strict=True))
        return _week(parts["year"], parts["week"]) if "week" in parts else "-".join(parts.values())

    def _day(self, order: str | None, cell: str) -> int:
        if self._field == "report_date" and cell in self._missing:
            return NO_DAY
        if "week" in self._positions and _WEEK_NUMBER.fullmatch(cell):
            raise ValueError(_NO_YEAR)
        try:
            return plausible_day(read_day(cell, self._calendar, order), self._today, self._calendar)
        except OtherWeeksError:
            self.has_other_weeks = True
            raise

    def _refuse_weeks_of_two_years(self, block: Block) -> None:
        """Raise `InputError` if the weeks run on past New Year, since the file's name gives only one year."""
        if list(self._positions) != ["week"] or not self._year:
            return
        cells = block.text(self._positions["week"]).unique().to_pylist()
        weeks = [int(number[1]) for number in map(_WEEK_NUMBER.fullmatch, map(_plain_integer, cells)) if number]
        falls = [(before, after) for before, after in pairwise(weeks) if after < before]
        if len(weeks) > 2 and falls in ([(52, 1)], [(53, 1)]) and weeks[-1] < weeks[0]:
            raise InputError(
                f"{self._grid.name}: its weeks run from {weeks[0]} into a new year, so they are not all in "
                f"{self._year}. Add a column 'year'."
            )

    def _warn_of_swapped_dates(self, cells: Sequence[str]) -> None:
        if self._grid.typed and look_half_swapped(cells):
            warn(
                f"{self._grid.name}: {self._label} is text where the day is above 12, and a date elsewhere. A "
                "spreadsheet has probably swapped day and month in those dates. Read the file that it was made from."
            )


def _plain_integer(cell: str) -> str:
    """Turn `2024.0` and `2.024E+03` into `2024`."""
    if re.fullmatch(r"\d(\.\d+)?E\+?0?\d", cell, re.IGNORECASE):
        cell = str(float(cell))
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _week(year: str, cell: str) -> str:
    """Return a week as `2020-W01`, from its number or a form such as `202001`. Any other cell stays as it is."""
    if (number := _WEEK_NUMBER.fullmatch(cell)) and year not in MISSING_MARKS:
        return f"{year}-W{int(number[1]):02d}"
    if both := _YEAR_AND_WEEK.fullmatch(cell):
        return f"{both['year'] or both['y']}-W{int(both['week'] or both['w']):02d}"
    return cell
