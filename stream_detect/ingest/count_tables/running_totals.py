"""Notice counts that are running totals, and turn them into new cases."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_detect.ingest.count_tables.count_table import (
    CELLS_AT_ONCE,
    CountTable,
    Floats,
    Index,
    Mask,
    summed,
    with_column,
)
from stream_detect.ingest.report_rows import MISSING_COUNT
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError, warn

_NAMED = re.compile(r"(?<![a-z])cum|[ck]umul|ytd|to.?date|running", re.IGNORECASE)
_MOST_FALLS = 0.1  # This share of the changes may be corrections.
_MIN_RISES, _MIN_RISES_IF_NAMED, _MANY_RISES = 8, 2, 20
_YEAR_DAYS = 300  # Running totals start again no more often than this.
_MIN_LEVEL = 3
_FIRST_STEPS = 4
_MOST_SERIES = 50


def look_cumulative(table: CountTable, column: str) -> bool:
    """Say whether the counts hardly ever fall, apart from starting again once a year. `column` is their name.

    New cases can also rise for weeks on end, at the start of an epidemic or with a trend. So a short series must begin
    near zero and must not grow by a steady share, unless the column's name says that it is cumulative.
    """
    counts, rows = table.sample
    largest = np.argsort(-np.nansum(counts, axis=1), kind="stable")[:_MOST_SERIES]
    counts = np.where(rows[largest] == 1, counts[largest], np.nan)
    steps = counts - (before := _previous(counts))
    restarts = counts < before / 3
    rises, falls = steps > 0, (steps < 0) & ~restarts
    years = 1 + (table.days[-1] - table.days[0]) // _YEAR_DAYS
    falls |= restarts & (restarts.sum(axis=1) > years)[:, None]
    if falls.sum() > _MOST_FALLS * (rises.sum() + falls.sum()) or -steps[falls].sum() > 0.25 * steps[rises].sum():
        return False
    if _NAMED.search(column):
        return bool(rises.sum() >= _MIN_RISES_IF_NAMED)
    # Running totals stand still between outbreaks. New cases seldom climb in steps and never come down.
    level = ((steps == 0) & (counts >= _MIN_LEVEL)).sum(axis=1)
    if ((level >= _MIN_RISES) & (rises.sum(axis=1) >= _MIN_RISES // 2) & ~(steps < 0).any(axis=1)).any():
        return True
    # Several series of new cases do not all rise for long, and if they do, they rise more and more.
    slower = (steps[:, 1:] > 0) & (steps[:, 1:] < steps[:, :-1])
    if rises.any(axis=1).sum() > 2 and not falls.any() and _MANY_RISES * 1.5 <= rises.sum() <= 8 * slower.sum():
        return True
    return any(_accumulates(counts[row], steps[row]) for row in np.flatnonzero(rises.sum(axis=1) >= _MIN_RISES))


def _accumulates(counts: Floats, steps: Floats) -> bool:
    totals, rises = counts[steps > 0], steps[steps > 0]
    if rises.max() == 1 and not (steps == 0).any():  # These are row numbers or a test pattern.
        return False
    late = slice(-len(rises) // 3, None)
    from_zero = np.nanmin(counts) <= 4 * max(np.median(rises), rises[0])
    return bool(len(rises) >= _MANY_RISES or (from_zero and np.median(rises[late] / totals[late]) <= 0.16))


class NewCases:
    """This replaces each running total in a table with the cases that it adds.

    A total that falls is a correction. It takes cases back from the latest dates before it, so no count is negative and
    the counts still add up to the last total. New cases are missing where the total before them is not known.
    """

    def __init__(self, table: CountTable, calendar: Calendar) -> None:
        self._table = table
        dates = [dt.date.fromordinal(day) for day in table.days.tolist()]
        by_week = Calendar(weeks=calendar.weeks)
        years = np.array([(date.year, by_week.week(by_week.period_holding(date)).year) for date in dates])
        self._new_year = np.concatenate([[False], np.diff(years, axis=0).any(axis=1)])
        self._events: Counter[str] = Counter()

    def apply(self) -> None:
        """Rewrite the table, and warn of corrections and of counts that became missing."""
        self._table.rewrite(self._batches())
        if falls := self._events["falls"]:
            warn(
                f"{self._table.name}: a running total falls {falls:,} time{'s' * (falls > 1)}. Each fall is read as a "
                "correction, and is taken off the latest counts before it."
            )
        if unknown := self._events["unknown"]:
            warn(
                f"{self._table.name}: {unknown:,} of the running totals follow no known total, so the new cases on "
                "their dates are missing. This happens on the first date of a series, and after a missing total."
            )

    def _batches(self) -> Iterator[pa.RecordBatch]:
        table = self._table
        order, step = np.argsort(table.conditions, kind="stable"), max(1, CELLS_AT_ONCE // 4 // len(table.days))
        for groups in (order[begin : begin + step] for begin in range(0, len(order), step)):
            totals, rows = table.cells(table.days, groups)
            if (rows > 1).any():
                date = dt.date.fromordinal(table.days[(rows > 1).any(axis=0).argmax()])
                raise InputError(
                    f"{table.name}: one series has several running totals on {date}. Choose one with --where, or "
                    "name the column that tells them apart with --column."
                )
            new = self._new_cases(np.where(rows > 0, totals, np.nan), rows > 0, table.conditions[groups])
            new = np.nan_to_num(new, nan=MISSING_COUNT).ravel()
            for batch, chosen, cell in table.located(table.days, groups):
                yield with_column(batch.take(chosen), "count", new[cell])

    def _new_cases(self, totals: Floats, has_row: Mask, conditions: Index) -> Floats:
        """Return the new cases of some series. `totals` is NaN where a series has no row or a missing total."""
        before, after = _previous(totals), _previous(totals[:, ::-1])[:, ::-1]
        # A total that collapses for one date and then goes on from where it was is an error, and no new year.
        totals = np.where((totals < before / 2) & (after >= before) & ~self._new_year, np.nan, totals)
        known, stretch = ~np.isnan(totals), np.cumsum(self._restarts(totals, conditions), axis=1)
        before = _previous(totals)
        goes_on = _previous(np.where(known, stretch, np.nan)) == stretch
        self._events["falls"] += int((goes_on & (totals < before)).sum())
        # The offsets keep the running minimum from passing from one stretch into the one before.
        offsets = stretch * (np.nanmax(totals, initial=0) + 1)
        corrected = np.fmin.accumulate((totals + offsets)[:, ::-1], axis=1)[:, ::-1] - offsets
        corrected[~known] = np.nan
        new = corrected - np.where(goes_on, _previous(corrected), 0)

        follows_gap = _previous(np.where(has_row, ~known, np.nan)) == 1
        unknown = follows_gap & (new > 0) & (goes_on | (np.diff(stretch, axis=1, prepend=0) == 0))
        first = known & np.isnan(before)
        early = known & ~first & (np.cumsum(known, axis=1) <= 1 + _FIRST_STEPS)
        usual = np.where(early, new, 0).max(axis=1, keepdims=True)
        unknown |= first & (new > np.maximum(5, 3 * usual))  # It holds cases from before the table begins.
        self._events["unknown"] += int(unknown.sum())
        return np.where(unknown, np.nan, new)

    def _restarts(self, totals: Floats, conditions: Index) -> Mask:
        """Mark the dates on which each series starts again from zero.

        All series of a condition do so together, which a rare one may not show by itself. At New Year a fall of a
        quarter is enough. A season may start on another date, but there the fall must be far deeper than a correction.
        """
        before = _previous(totals)
        both = ~np.isnan(totals + before)
        both[:, 1:] &= ~np.isnan(totals[:, :-1])
        now, earlier = (summed(np.where(both, each, 0), conditions) for each in (totals, before))
        together = (now < np.where(self._new_year, 0.75, 0.2) * earlier)[conditions]
        seen = np.where(np.isnan(totals), np.nan, np.cumsum(together, axis=1))
        year = np.where(np.isnan(totals), np.nan, np.cumsum(self._new_year))
        alone = (year > _previous(year)) & (seen == _previous(seen)) & (totals < before / 2)
        return np.asarray(together | alone)


def _previous(values: Floats) -> Floats:
    """Return for each cell the last value before it in its row that is not NaN, or NaN if there is none."""
    padded = np.pad(values, ((0, 0), (1, 0)), constant_values=np.nan)
    last = np.maximum.accumulate(np.where(np.isnan(padded), 0, np.arange(padded.shape[1])), axis=1)
    return np.take_along_axis(padded, last[:, :-1], axis=1)
