"""Tell the late cases in a bucket from history that was sent in one piece, which must raise no alarm."""

from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.count_matrix import CountMatrix, RowEntries

# History has cases in many different weeks, or in a few of which one is long ago.
_MANY_WEEKS, _FEW_WEEKS, _LONG_AGO_WEEKS = 9, 3, 26


class LateEntries(NamedTuple):
    """Some of a bucket's entries for earlier periods.

    Attributes:
        rows: For each entry, the row of its own series, and then the rows of its totals.
        is_history: Whether the entry is part of a history that was sent in one piece.
    """

    period: Ints
    rows: Ints
    cases: Ints
    is_history: Flags

    def by_period(self, periods: range, rows: Ints, chosen: Flags) -> Floats:
        """Return the cases of the chosen entries, with one line for each period and one column for each row."""
        chosen = chosen & (periods.start <= self.period) & (self.period < periods.stop)
        width = max(self.rows.max(initial=0), rows.max(initial=0)) + 1
        cells = (self.period[chosen, None] - periods.start) * width + self.rows[chosen]
        table = np.bincount(cells.ravel(), self.cases[chosen].repeat(self.rows.shape[1]), len(periods) * width)
        return table.reshape(len(periods), width)[:, rows].astype(np.float64, copy=False)


def late_entries(entries: RowEntries, count_matrix: CountMatrix, calendar: Calendar) -> LateEntries | None:
    """Return the bucket's entries for earlier periods, or None if it has none.

    A series' late cases are history if they spread over a long time, and are more than the series had in all that time.
    The late cases of a total are judged in the same way, since each region's part of a history may be small.
    """
    now = entries.bucket.period
    if not entries.periods or entries.periods[0] >= now or not (late := entries.period < now).any():
        return None
    period, rows, cases = entries.period[late], entries.rows[late], entries.count[late]
    week, size = 7 // calendar.period_days, len(count_matrix.series_index.keys)
    weeks_ago, each_row = ((now - 1 - period) // week).repeat(rows.shape[1]), rows.ravel()
    is_history = np.zeros(size, dtype=bool)
    if weeks_ago.max() + 1 >= _MANY_WEEKS:
        each_cases = cases.repeat(rows.shape[1])
        ago, row = np.divmod(np.unique((weeks_ago * size + each_row)[each_cases > 0]), size)
        weeks, oldest = np.bincount(row, minlength=size), np.zeros(size, dtype=np.int64)
        np.maximum.at(oldest, row, ago + 1)
        spread = np.flatnonzero((weeks >= _MANY_WEEKS) | ((weeks >= _FEW_WEEKS) & (oldest > _LONG_AGO_WEEKS)))
        spread = spread[[bool(count_matrix.series_index.keys[each].condition) for each in spread.tolist()]]
        came, held = np.bincount(each_row, each_cases, size), np.zeros(size)
        for back in range(int(oldest.max())):  # A row is dropped as soon as it is known to hold enough.
            if not (spread := spread[held[spread] < came[spread]]).size:
                break
            counts = count_matrix.known_counts(now - 1 - back * week - np.arange(week), spread).sum(axis=0)
            held[spread] += counts * (back < oldest[spread])
        is_history[spread] = held[spread] < came[spread]
    return LateEntries(period, rows, cases, np.asarray(is_history[rows].any(axis=1)))
