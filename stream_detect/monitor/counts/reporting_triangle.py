"""Record when the cases of recent weeks came in, so that a detector can allow for reporting delay."""

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.delay.reassessment import WEEKS_READ


class ReportingTriangle:
    """Holds the cases of every series by week and by lag.

    A *week* is the `span` periods that end with some period. A case's *lag* is the number of weeks from that period's
    bucket to the bucket that holds the case. Cases with a lag above `lags` are not kept.
    """

    def __init__(self, span: int, lags: int) -> None:
        self.span = span
        self.lags = lags
        # Each week is filed under its last period, with one line for each lag and one column for each series.
        self._weeks: dict[int, NDArray[np.float32]] = {}

    def add(self, bucket: int, period: int, counts: Floats) -> None:
        """Add the cases that one bucket holds for one period, by row, to every week that includes the period."""
        for last in range(period, period + self.span):
            if (lag := max(0, -((last - bucket) // self.span))) <= self.lags:
                self._padded(last, len(counts))[lag] += counts

    def forget_before(self, bucket: int) -> None:
        """Drop the weeks that no close from this bucket on will read."""
        for last in [last for last in self._weeks if last < bucket - WEEKS_READ * self.span]:
            del self._weeks[last]

    def known(self, lasts: Ints, rows: Ints, lags: int) -> Floats:
        """Return the cases that had come by each lag, or by now if that is sooner, indexed by week, lag and row.

        `lasts` gives the last period of each week.
        """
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
