"""Tell the late cases in a bucket from history that was sent in one piece, which must raise no alarm."""

from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.count_matrix import CountMatrix, RowEntries

_MANY_WEEKS, _FEW_WEEKS, _LONG_AGO_WEEKS, _YEAR_WEEKS = 9, 3, 26, 52
_LEAST_SHARE_OF_OLD_WEEKS = 0.1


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
    """Return the bucket's entries for earlier periods, or None if it has none."""
    now = entries.bucket.period
    if not entries.periods or entries.periods[0] >= now or not (late := entries.period < now).any():
        return None
    period, rows, cases = entries.period[late], entries.rows[late], entries.count[late]
    is_history = _rows_with_history(now, period, rows, cases, count_matrix, 7 // calendar.period_days)
    return LateEntries(period, rows, cases, np.asarray(is_history[rows].any(axis=1)))


def _rows_with_history(now: int, period: Ints, rows: Ints, cases: Ints, count_matrix: CountMatrix, week: int) -> Flags:
    """Return True for each row of the count matrix whose late cases are a history. `week` is a number of periods.

    There are two signs. The cases fill many weeks of a series that had hardly begun. Or they reach back a long time,
    and add more to the old weeks than delayed reports do. Totals are judged too, since each region's part may be small.
    """
    keys = count_matrix.series_index.keys
    size, weeks_ago = len(keys), ((now - 1 - period) // week + 1).repeat(rows.shape[1])
    is_history = np.zeros(size, dtype=bool)
    if weeks_ago.max() < _MANY_WEEKS:
        return is_history
    cells, cell = np.unique(weeks_ago * size + rows.ravel(), return_inverse=True)
    gained = np.bincount(cell, cases.repeat(rows.shape[1]))
    (ago, row), gained = np.divmod(cells[gained > 0], size), gained[gained > 0]
    oldest, old = np.zeros(size, dtype=np.int64), ago >= _MANY_WEEKS
    np.maximum.at(oldest, row, ago)

    def holds_under(limit: Floats, suspect: Flags, first: int, last: Ints) -> Ints:
        """Return the suspect rows that hold fewer cases than their limit, from `first` to `last` weeks ago."""
        left = np.array([each for each in np.flatnonzero(suspect).tolist() if keys[each].condition], dtype=np.int64)
        held, longest = np.zeros(size), (now - count_matrix.start) // week + 1
        for back in range(first, min(int(last.max()), longest) + 1):
            if not left.size:
                break
            counts = count_matrix.known_counts(now - back * week + np.arange(week), left).sum(axis=0)
            held[left] += counts * (back <= last[left])
            left = left[held[left] < limit[left]]
        return left

    weeks, old_weeks = np.bincount(row, minlength=size), np.bincount(row[old], minlength=size)
    many = weeks >= _MANY_WEEKS
    is_history[holds_under(np.bincount(row, gained, size).astype(np.float64), many, 1, oldest + _YEAR_WEEKS)] = True
    far = (weeks >= _FEW_WEEKS) & (old_weeks > 1) & (oldest > _LONG_AGO_WEEKS)
    limit = np.bincount(row[old], gained[old], size) / _LEAST_SHARE_OF_OLD_WEEKS
    is_history[holds_under(limit, far, _MANY_WEEKS, oldest)] = True
    return is_history
