"""The days of a file's rows, from one column or from its parts."""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, Grid, distinct, joined
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import loosely
from stream_detect.ingest.layout.column_roles import SATSCAN, Layout
from stream_detect.ingest.parse.dates import DayOrder, look_swapped, read_day, without_times
from stream_detect.ingest.table import MISSING_MARKS, Table
from stream_detect.model.errors import InputError, warn
from stream_detect.model.report import plausible_day
from stream_detect.model.settings.resolved import ResolvedSettings

NO_DAY = 0
CELLS_REMEMBERED = 2**16
YEAR_IN_A_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")

# A season such as 2023-24, or the day of an export, does not say which year a week is in.
_MORE_THAN_A_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d[-_.–]\d\d(?!\d)|(?<!\d)\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d(?!\d)")
_WEEK_NUMBER = re.compile(r"(?:[a-z]+\.? ?)?(\d\d?)(?:[.,]0+)?", re.IGNORECASE | re.ASCII)
_YEAR_AND_WEEK = re.compile(
    r"(?P<year>\d{4})(?:[-/_ ]|\.?(?=\d\d))(?P<week>\d\d?)|(?P<w>\d\d?)[-/. ](?P<y>\d{4})", re.ASCII
)


class DateCells:
    """One of `date` and `report_date`, through all of a file's blocks."""

    def __init__(
        self, field: str, grid: Grid, layout: Layout, stem: str, settings: ResolvedSettings, today: dt.date
    ) -> None:
        self._field, self._grid, self._layout, self._calendar = field, grid, layout, settings.calendar
        self._today, self._given_order = today.toordinal(), settings.input.date_order
        parts = ["year", "week"] if "week" in layout.columns else ["year", "month", "day"]
        parts = [field] if field in layout.columns else parts
        self._places = {part: layout.columns[part] for part in parts if part in layout.columns}
        self._label = " and ".join(grid.header.names[place].strip() for place in self._places.values())
        years = set(YEAR_IN_A_NAME.findall(stem))
        self._year = years.pop() if len(years) == 1 and not _MORE_THAN_A_YEAR.search(stem) else ""
        self._order, self._looked_ahead = DayOrder(field), False
        self._first = True
        self._reader = cache(lambda order: lru_cache(CELLS_REMEMBERED)(partial(self._day, order=order)))
        self._warn_of_other_weeks()

    def days(self, block: Block, table: Table, all_blocks: Callable[[], Iterator[Block]]) -> NDArray[np.int32]:
        """A cell that is no date is a fault in `table`."""
        dates = self._table(block)
        if self._first:
            self._first = False
            self._refuse_a_new_year(block)
            self._warn_of_swapped_dates(dates.columns[self._field].cells)
        order = self._given_order or self._settle(dates, all_blocks)
        table.columns[self._field], table.labels[self._field] = dates.columns[self._field], dates.labels[self._field]
        return table.values(self._field, self._reader(order), NO_DAY, np.int32)

    def _settle(self, dates: Table, all_blocks: Callable[[], Iterator[Block]]) -> str | None:
        self._order.see(dates)
        if self._order.wanted and not self._looked_ahead:
            self._looked_ahead = True
            for block in all_blocks():
                self._order.see(self._table(block))
                if self._order.settled:
                    break
            if self._order.wanted and self._layout.dialect is SATSCAN:
                warn(
                    f"{self._grid.name}: no day is above 12, so the month is taken to come first, as in SaTScan. "
                    "If it does not, give --date-order day_first."
                )
        if self._order.wanted and not self._layout.dialect.date_order:
            raise self._order.ambiguous()
        return self._order.settled or self._layout.dialect.date_order

    def _table(self, block: Block) -> Table:
        if self._field in self._places:
            column = distinct(without_times(block.cells(self._places[self._field]), self._calendar))
        else:
            column = joined([distinct(block.cells(place)) for place in self._places.values()], self._join)
        label = self._field if loosely(self._label) == loosely(self._field) else self._label
        return Table(self._grid.name, {self._field: column}, block.rows, labels={self._field: label})

    def _join(self, *cells: str) -> str:
        parts = {"year": self._year} | dict(zip(self._places, map(_plain, cells), strict=True))
        return _week(parts["year"], parts["week"]) if "week" in parts else "-".join(parts.values())

    def _day(self, cell: str, order: str | None) -> int:
        if self._field == "report_date" and cell in MISSING_MARKS:
            return NO_DAY
        if "week" in self._places and _WEEK_NUMBER.fullmatch(cell):
            raise ValueError(
                "has no year. Add a column 'year', or put the year, and no other date, in the file's name."
            )
        return plausible_day(read_day(cell, self._calendar, order), self._today, self._calendar)

    def _refuse_a_new_year(self, block: Block) -> None:
        """Weeks that run up to a year's end and on from 1 cannot all be in the year of the file's name."""
        if list(self._places) != ["week"] or not self._year:
            return
        cells = block.text(self._places["week"]).unique().to_pylist()
        weeks = [int(number[1]) for number in map(_WEEK_NUMBER.fullmatch, map(_plain, cells)) if number]
        falls = [(before, after) for before, after in pairwise(weeks) if after < before]
        if len(weeks) > 2 and falls in ([(52, 1)], [(53, 1)]) and weeks[-1] < weeks[0]:
            raise InputError(
                f"{self._grid.name}: its weeks run from {weeks[0]} into a new year, so they are not all in "
                f"{self._year}. Add a column 'year'."
            )

    def _warn_of_swapped_dates(self, cells: Sequence[str]) -> None:
        if self._grid.typed and look_swapped(cells):
            warn(
                f"{self._grid.name}: {self._label} is text where the day is above 12, and a date elsewhere. A "
                "spreadsheet has probably swapped day and month in those dates. Read the file that it was made from."
            )

    def _warn_of_other_weeks(self) -> None:
        if "week" not in self._places:
            return
        name = loosely(self._grid.header.names[self._places["week"]])
        weeks = "cdc" if name in usual.CDC_WEEK else "iso" if name in usual.ISO_WEEK else None
        if weeks not in (None, self._calendar.weeks):
            warn(
                f"{self._grid.name}: its weeks are read as {self._calendar.weeks.upper()} weeks. "
                f'If they are {weeks.upper()} weeks, as their name says, set calendar.weeks = "{weeks}".'
            )


def _plain(cell: str) -> str:
    """2024.0 and 2.024E+03 are 2024."""
    if re.fullmatch(r"\d(\.\d+)?E\+?0?\d", cell, re.IGNORECASE):
        cell = str(float(cell))
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _week(year: str, cell: str) -> str:
    """A column of weeks may hold their numbers, whole weeks such as 202001, or dates."""
    if (number := _WEEK_NUMBER.fullmatch(cell)) and year not in MISSING_MARKS:
        return f"{year}-W{int(number[1]):02d}"
    if both := _YEAR_AND_WEEK.fullmatch(cell):
        return f"{both['year'] or both['y']}-W{int(both['week'] or both['w']):02d}"
    return cell
