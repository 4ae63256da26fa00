"""Read a method's input from the count matrix: the counts of its history, and those that it assesses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.base import Floats, Ints, Observed
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.rolling_weeks import MethodPeriods


@dataclass(frozen=True)
class PastCounts:
    """The functions `counts` and `reported` of a `History`.

    Attributes:
        rows: The row of each series in the count matrix.
        first: The first of the monitor's periods with which a count of each series can end.
        excluded: The first and the last of the monitor's periods of each range that stays out of baselines.
        still_arriving: So many of the method's latest periods stay out of baselines, as they are being reassessed.
        current: If it is given, `reported` includes the late cases of this bucket. Baselines never do.
    """

    count_matrix: CountMatrix
    steps: MethodPeriods
    rows: Ints
    first: Ints
    excluded: Sequence[tuple[int, int]]
    still_arriving: int
    current: PeriodCounts | None

    def counts(self, periods: Ints, columns: Ints) -> Floats:
        lasts, span = self.steps.last_periods(periods), self.steps.span
        result = self._from_first(self.count_matrix.complete_counts(lasts, self.rows[columns], span), lasts, columns)
        self.count_matrix.confirmed_excess.remove(result, lasts, self.rows[columns], span)
        for begin, end in self.excluded:
            result[(begin <= lasts) & (lasts < end + span)] = np.nan
        if self.still_arriving:
            result[periods >= self.steps.now - self.still_arriving] = np.nan
        return result

    def reported(self, periods: Ints, columns: Ints) -> Floats:
        lasts, span, rows = self.steps.last_periods(periods), self.steps.span, self.rows[columns]
        result = self.count_matrix.complete_counts(lasts, rows, span)
        if self.current:
            for line, last in enumerate(lasts.tolist()):
                parts, gaps = self.count_matrix.by_period(np.arange(last + 1 - span, last + 1), rows, self.current)
                result[line] = np.where(gaps.any(axis=0), result[line], parts.sum(axis=0))
        return self._from_first(result, lasts, columns)

    def _from_first(self, counts: Floats, lasts: Ints, columns: Ints) -> Floats:
        if lasts.size and columns.size and lasts.min() < self.first[columns].max():
            counts[lasts[:, None] < self.first[columns]] = np.nan
        return counts


def observe(
    count_matrix: CountMatrix, current: PeriodCounts, rows: Ints, span: int, min_cases: tuple[int, int]
) -> tuple[Observed, Floats]:
    """Return the counts of the `span` periods up to this close, as the method sees them and as people are shown them.

    The two differ if no report at all came: people are shown a 0, and the method sees a missing count.
    """
    period, (least, periods) = current.entries.bucket.period, min_cases
    count, missing, incomplete = current.count[rows], current.missing[rows], current.incomplete[rows]
    recent_cases = count_matrix.so_far(range(period + 1 - periods * span, period), rows, current)[0] + count
    if span > 1:
        rest, gaps = count_matrix.so_far(range(period + 1 - span, period), rows, current)
        count, missing, incomplete = count + rest, missing & (rest == 0), incomplete | gaps
    usable, shown = np.where(missing | current.silent, np.nan, count), np.where(missing, np.nan, count)
    return Observed(usable, incomplete & ~missing, recent_cases, recent_cases >= least), shown


def observe_again(
    count_matrix: CountMatrix, current: PeriodCounts, rows: Ints, span: int, min_cases: tuple[int, int], last: int
) -> Observed:
    """Return the counts of the `span` periods that end with the earlier period `last`, with the late cases so far."""
    (least, periods), end = min_cases, last + 1
    count, incomplete = count_matrix.so_far(range(end - span, end), rows, current)
    recent_cases = count_matrix.so_far(range(end - periods * span, end), rows, current)[0]
    return Observed(count, incomplete, recent_cases, recent_cases >= least)
