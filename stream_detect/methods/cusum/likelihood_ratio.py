"""Measure the evidence that the mean of a count has risen, by a given factor or by the likeliest one.

The chart for the likeliest factor is the generalised likelihood ratio (GLR) chart. It has to remember the periods in
which a rise may have begun. Those periods are its *segment*, which has one row (y, mu, a) for each, oldest first.

In the kernels, y is the count, mu the expected count, a the dispersion (the variance is mu + a·mu²) and theta the
logarithm of the shift.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel


def log_likelihood_ratio(expected: Floats, dispersion: Floats | float, shift: float) -> tuple[Floats, Floats]:
    """Return `per_case` and `allowance`, such that the log-likelihood ratio of a count y is per_case · y − allowance.

    The ratio compares a mean of `shift` times `expected` with a mean of `expected`. A dispersion of 0 means Poisson.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        widening = np.log1p((shift - 1) * dispersion * expected / (1 + dispersion * expected))
        return np.log(shift) - widening, np.where(dispersion > 0, widening / dispersion, (shift - 1) * expected)


class GlrState(NamedTuple):
    """The state of many GLR charts. `rows` holds their segments end to end, and `lengths` the length of each."""

    rows: Floats
    lengths: Ints

    @classmethod
    def empty(cls, size: int) -> "GlrState":
        return cls(np.empty((0, 3)), np.zeros(size, dtype=np.int64))

    def advance(self, count: Floats, expected: Floats, dispersion: Floats, window: int) -> tuple["GlrState", Floats]:
        """Add one period, and return the new state and each chart's statistic.

        A count of NaN adds no evidence. A rise may have begun at most `window` periods ago, where 0 means no limit.
        """
        latest = np.where(np.isnan(count)[:, None], 0.0, np.column_stack([count, expected, dispersion]))
        rows, lengths = np.empty((len(self.rows) + len(count), 3)), self.lengths.copy()
        statistic = np.empty(len(count))
        _advance(self.rows, latest, window or len(rows), rows, lengths, statistic)
        return GlrState(rows[: lengths.sum()], lengths), statistic

    def restarted(self, which: Flags) -> "GlrState":
        """Return the state in which the chosen charts start again from nothing."""
        return GlrState(self.rows[np.repeat(~which, self.lengths)], np.where(which, 0, self.lengths))

    def needed(self, expected: Floats, dispersion: Floats, threshold: Floats) -> Floats:
        """Return the count, not rounded, at which each statistic would reach its threshold in the next period."""
        needed, scratch = np.full(len(expected), np.nan), np.empty((self.lengths.max(initial=0) + 1, 3))
        _needed(self.rows, self.lengths, np.column_stack([expected, dispersion, threshold]), scratch, needed)
        return needed


@kernel
def _advance(old: Floats, latest: Floats, window: int, new: Floats, lengths: Ints, statistic: Floats) -> None:
    """Write each chart's new segment and statistic.

    A start is dropped once the periods from it to a later start favour no rise at all, because the later start will
    then always have more evidence.
    """
    read = write = 0
    for series in range(len(lengths)):
        n = lengths[series] + 1
        segment = new[write : write + n]
        _copy(old[read : read + n - 1], segment)
        _copy(latest[series : series + 1], segment[n - 1 :])
        best, slope, steepest, oldest = 0.0, 0.0, 0.0, n
        for start in range(n - 1, -1, -1):
            slope += _slope_at_no_shift(segment, start)
            if slope > steepest:
                steepest, best = slope, max(best, _likeliest(segment[start:])[0])
                oldest = start if n - start <= window else oldest
        _copy(segment[oldest:], segment)
        statistic[series], lengths[series] = best, n - oldest
        read, write = read + n - 1, write + n - oldest


@kernel
def _needed(rows: Floats, lengths: Ints, coming: Floats, scratch: Floats, needed: Floats) -> None:
    """Fill `needed` by Newton's method, which approaches from above because the statistic is convex in the count."""
    read = 0
    for series in range(len(lengths)):
        n, mu, a, threshold = lengths[series] + 1, coming[series, 0], coming[series, 1], coming[series, 2]
        segment = scratch[:n]
        _copy(rows[read : read + n - 1], segment)
        read += n - 1
        if not (0 < mu < np.inf and threshold > 0):
            continue
        y = mu + 2 * threshold * (1 + a * mu) + math.sqrt(2 * threshold * mu * (1 + a * mu))
        segment[n - 1, 1], segment[n - 1, 2] = mu, a
        slope, steepest = 0.0, -np.inf
        for start in range(n - 1, -1, -1):
            slope += _slope_at_no_shift(segment, start) if start < n - 1 else 0.0
            if slope <= steepest:
                continue
            steepest = slope
            for _ in range(100):
                segment[n - 1, 0] = y
                ratio, theta = _likeliest(segment[start:])
                step = (ratio - threshold) / (theta - math.log1p(math.expm1(theta) * a * mu / (1 + a * mu)))
                if y == 0 or not abs(step) > 1e-9 * y or (step < 0 and start < n - 1):
                    break
                y = max(0.0, y - step)
        needed[series] = y


@inner_kernel
def _copy(source: Floats, target: Floats) -> None:
    for row in range(len(source)):
        for column in range(3):
            target[row, column] = source[row, column]


@inner_kernel
def _slope_at_no_shift(segment: Floats, row: int) -> float:
    return float((segment[row, 0] - segment[row, 1]) / (1 + segment[row, 2] * segment[row, 1]))


@inner_kernel
def _likeliest(segment: Floats) -> tuple[float, float]:
    """Return the largest log-likelihood ratio of the whole segment over all shifts of 1 or more, and its theta.

    As a function of the shift, the score is convex and falls. Newton's method therefore rises from 1 to its root.
    """
    shift = 1.0
    for _ in range(200):
        score = fall = 0.0
        for row in range(len(segment)):
            y, mu, a = segment[row, 0], segment[row, 1], segment[row, 2]
            shrink = 1 / (1 + a * mu * shift)
            score += (y - mu * shift) * shrink
            fall += mu * (1 + a * y) * shrink * shrink
        if not score > 1e-9 * fall * shift:
            break
        shift += score / fall
    theta, ratio = math.log(shift), 0.0
    for row in range(len(segment)):
        y, mu, a = segment[row, 0], segment[row, 1], segment[row, 2]
        if a > 0:
            ratio += y * theta - (y + 1 / a) * math.log1p((shift - 1) * a * mu / (1 + a * mu))
        else:
            ratio += y * theta - (shift - 1) * mu
    return ratio, theta
