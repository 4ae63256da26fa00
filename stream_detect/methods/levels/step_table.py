"""Answer questions about a table of changes, which has the columns of `search` and is sorted by series and time."""

from collections.abc import Iterable

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.levels.search import (
    CASES,
    CLEAR,
    COLUMNS,
    EXPECTED,
    FACTOR,
    LEARNT,
    SERIES,
    SINCE,
)
from stream_detect.methods.levels.spans import LASTING_WEEKS
from stream_detect.methods.numerics.compiled import inner_kernel

NO_CHANGES = np.empty((0, COLUMNS))
MEMORY_WEEKS = 261  # A series can return to a level that it left this recently.
SAME_LEVEL = 1.25  # Two levels within this factor of each other count as the same.

# A higher level that lasted for less than this may have been an outbreak, so it is not a normal one.
_NORMAL_WEEKS = 78
# Small places often stop reporting and start again, so a part's step must have added or taken away so many cases.
_MIN_RISE_OF_A_PART, _MIN_FALL_OF_A_PART = 75, 200
_BEYOND_THE_TOTAL = 2.0  # A part has a change of its own if its factor is this many times that of its total.
_SERIES_APART = 2**24  # This is more than the number of any week.


def in_order(*tables: Floats) -> Floats:
    """Return the rows of all these tables, sorted by series and then by time."""
    table = np.vstack(tables)
    # One key is much quicker than two here, because nearly all rows are in order already.
    return table.take(np.argsort(table[:, SERIES] * _SERIES_APART + table[:, SINCE], kind="stable"), axis=0)


def row_ranges(table: Floats, series: Ints) -> Ints:
    """Return for each series its first row in the table, and the row after its last."""
    _find_ranges(table, series, ranges := np.empty((len(series), 2), dtype=np.int64))
    return ranges


@inner_kernel
def _find_ranges(table: Floats, series: Ints, ranges: Ints) -> None:
    """Search in a kernel, because NumPy would first copy the whole column, which takes longer than the search."""
    for index in range(len(series)):
        ranges[index, 0] = np.searchsorted(table[:, SERIES], series[index], side="left")
        ranges[index, 1] = np.searchsorted(table[:, SERIES], series[index], side="right")


def changes_of(table: Floats, series: Iterable[int]) -> Floats:
    """Return the rows of some series, in the order of the table."""
    ranges = row_ranges(table, np.array(sorted(series), dtype=np.int64)).tolist()
    return table.take([row for first, end in ranges for row in range(first, end)], axis=0)


def is_worth_a_report(table: Floats, changes: Floats, totals: Ints) -> Flags:
    """Return which of the `changes` are clear, and are not explained by a change of a total at about the same time.

    A small step of a part is not worth a report either. `totals` gives the total that each series is a part of, or −1.
    """
    own, log_factor = changes[:, CLEAR] > 0, np.log(changes[:, FACTOR])
    total = totals[changes[:, SERIES].astype(np.int64)]
    excess = changes[:, CASES] - changes[:, EXPECTED]
    large = (excess >= _MIN_RISE_OF_A_PART) | (excess <= -_MIN_FALL_OF_A_PART)
    own &= (total < 0) | large | (changes[:, LEARNT] == 0)
    total[~own] = -1
    while (total >= 0).any():
        first, end = row_ranges(table, total).T
        for back in range(1, int((end - first).max()) + 1):
            other = table[(end - back).clip(0)]
            near = (end - back >= first) & (abs(other[:, SINCE] - changes[:, SINCE]) <= LASTING_WEEKS)
            log_other = np.log(other[:, FACTOR])
            alike = (log_other * log_factor > 0) & (abs(log_factor) < abs(log_other) + np.log(_BEYOND_THE_TOTAL))
            own &= ~(near & alike)
        total = np.where(total >= 0, totals[total], -1)
    return own


def normal_level(steps: Floats, week: int) -> tuple[float, int]:
    """Return the highest normal level that a series has left in recent years, and the week in which it left it.

    The level is relative to the one after all the `steps`. It is 1, and the week is `week`, if none was higher.
    """
    starts, factors = [-np.inf, *steps[:, SINCE].tolist()], steps[:, FACTOR].tolist()
    highest, left, product = 1.0, week, 1.0
    for step in reversed(range(len(factors))):
        product, since = product * factors[step], starts[step + 1]
        level = 1 / product  # This is the level before the step.
        if since - starts[step] >= _NORMAL_WEEKS and since >= week - MEMORY_WEEKS and level > 1 and level >= highest:
            highest, left = level, int(since)
    return highest, left


def is_return(table: Floats, change: Floats) -> bool:
    """Return whether a change undoes an earlier step.

    A rise does so if it stays within a normal level from which the series fell. A fall does so if it ends at a level
    from which the series rose.
    """
    steps = changes_of(table, [int(change[SERIES])])
    steps = steps[(steps[:, LEARNT] > 0) & (steps[:, SINCE] < change[SINCE])]
    if change[FACTOR] > 1:
        normal = normal_level(steps, int(change[SINCE]))[0]
        return bool(normal > 1 and change[FACTOR] <= SAME_LEVEL * normal)
    recent = steps[steps[:, SINCE] >= change[SINCE] - MEMORY_WEEKS]
    levels = 1 / np.cumprod(recent[::-1, FACTOR])
    return bool(((levels < 1) & (abs(np.log(levels / change[FACTOR])) <= np.log(SAME_LEVEL))).any())
