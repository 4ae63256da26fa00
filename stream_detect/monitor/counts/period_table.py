"""Hold a number for each period and series, in a form from which years of history are read quickly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel

_PERIODS_OF_A_PART = 32
_EXACT_IN_SINGLE_PRECISION = 2**24


class PeriodTable:
    """Whole numbers by period and by row of the count matrix. Whatever has not been added to is 0.

    The table is kept in parts of consecutive periods, so that it grows without copying its whole history. A part ends
    at the last row that existed when it was last changed. It is in single precision for as long as that is exact.

    >>> table = PeriodTable()
    >>> table.add(100, np.array([1.0, 2.0]))
    >>> table.add(101, np.array([0.0, 2.0**24 + 1, 3.0]))
    >>> table.read(np.array([101, 100, 7]), np.array([2, 1])).tolist()
    [[3.0, 16777217.0], [0.0, 2.0], [0.0, 0.0]]

    Attributes:
        periods: The periods that have been added to.
    """

    def __init__(self) -> None:
        self.periods: set[int] = set()
        self._parts: dict[int, NDArray[np.floating[Any]]] = {}  # These are by their first period.

    def add(self, period: int, values: Floats) -> None:
        """Add a value to each row in the period. There are at least as many rows as at any earlier call."""
        line = period % _PERIODS_OF_A_PART
        part = self._parts.get(period - line)
        if part is None or part.shape[1] < len(values):
            earlier = np.empty((_PERIODS_OF_A_PART, 0), dtype=np.float32) if part is None else part
            part = np.zeros((_PERIODS_OF_A_PART, len(values)), dtype=earlier.dtype)
            part[:, : earlier.shape[1]] = earlier
        total = part[line] + values
        if np.abs(total).max() > _EXACT_IN_SINGLE_PRECISION:
            part = part.astype(np.float64, copy=False)
        part[line] = total
        self._parts[period - line] = part
        self.periods.add(period)

    def forget_through(self, last: int) -> None:
        """Drop this period and all before it."""
        for period in [period for period in self.periods if period <= last]:
            self.periods.remove(period)
            self._parts[period - period % _PERIODS_OF_A_PART][period % _PERIODS_OF_A_PART] = 0
        self._parts = {first: part for first, part in self._parts.items() if first + _PERIODS_OF_A_PART > last + 1}

    def read(self, periods: Ints, rows: Ints) -> Floats:
        """Return the numbers with one line for each period and one column for each row."""
        result = np.zeros((len(periods), len(rows)))
        if result.size and self._parts:
            periods, unsigned_rows = np.array(periods, dtype=np.int64), np.array(rows, dtype=np.uint64)
            ordered = sorted(periods.tolist())  # For so few numbers, this is quicker than NumPy's `min` and `max`.
            for first in range(ordered[0] - ordered[0] % _PERIODS_OF_A_PART, ordered[-1] + 1, _PERIODS_OF_A_PART):
                if (part := self._parts.get(first)) is not None:
                    _copy_from_part(part, first, periods, unsigned_rows, result)
        return result


@inner_kernel
def _copy_from_part(part: NDArray[Any], first: int, periods: Ints, rows: NDArray[np.uint64], result: Floats) -> None:
    """Fill the lines of the result whose periods lie in the part, which begins with the period `first`."""
    width, consecutive = np.uint64(part.shape[1]), True
    for column in range(1, len(rows)):
        consecutive &= rows[column] == rows[column - 1] + np.uint64(1)
    for line in range(len(periods)):
        if 0 <= periods[line] - first < len(part):
            source, target = part[periods[line] - first], result[line]
            if consecutive:  # The processor then copies many numbers at once.
                source = source[rows[0] : rows[0] + np.uint64(len(rows))]
                for column in range(len(source)):
                    target[column] = source[column]
            else:
                for column in range(len(rows)):
                    if rows[column] < width:
                        target[column] = source[rows[column]]
