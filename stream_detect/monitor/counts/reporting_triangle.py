"""When the cases of the recent weeks came in: the reporting triangle of every series."""

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.delay.reassessment import WEEKS_READ


class ReportingTriangle:
    """A *week* is the `span` periods that end with some period. A *lag* is in weeks after that period's page."""

    def __init__(self, span: int, lags: int) -> None:
        self.span = span
        self.lags = lags
        self._weeks: dict[int, NDArray[np.float32]] = {}  # by their last period; one row a lag, one column a series

    def add(self, bucket: int, period: int, counts: Floats) -> None:
        """A page's entries for one period, by row."""
        for last in range(period, period + self.span):
            if (lag := max(0, -((last - bucket) // self.span))) <= self.lags:
                self._padded(last, len(counts))[lag] += counts

    def forget_before(self, bucket: int) -> None:
        """Give up the weeks that no close from this page on reads."""
        for last in [last for last in self._weeks if last < bucket - WEEKS_READ * self.span]:
            del self._weeks[last]

    def known(self, lasts: Ints, rows: Ints, lags: int) -> Floats:
        """By week, lag and row: the cases that had come by then, or by now if that is sooner."""
        result, size = np.zeros((len(lasts), lags + 1, len(rows))), int(rows.max(initial=0)) + 1
        for index, last in enumerate(lasts.tolist()):
            if (week := self._weeks.get(last)) is not None:
                there = slice(None) if week.shape[1] >= size else rows < week.shape[1]
                result[index][:, there] = week[: lags + 1, rows[there]]
        return result.cumsum(axis=1).clip(0)

    def _padded(self, last: int, size: int) -> NDArray[np.float32]:
        week = self._weeks.get(last, np.zeros((self.lags + 1, 0), dtype=np.float32))
        if size > week.shape[1]:
            week = self._weeks[last] = np.pad(week, ((0, 0), (0, size - week.shape[1])))
        return week
