"""The evidence that a count's mean has risen: by a given factor, or by the likeliest one (the GLR chart).

In the kernels: y counts, mu expected counts, a the dispersion (variance mu + a·mu²) and theta the logarithm of the
shift. A *trail* holds one row (y, mu, a) for each period from which a rise may still have begun, oldest first.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel


def log_likelihood_ratio(expected: Floats, dispersion: Floats | float, shift: float) -> tuple[Floats, Floats]:
    """`per_case` and `allowance`, which make the log-likelihood ratio of a count y `per_case` · y − `allowance`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        widening = np.log1p((shift - 1) * dispersion * expected / (1 + dispersion * expected))
        return np.log(shift) - widening, np.where(dispersion > 0, widening / dispersion, (shift - 1) * expected)


class GlrState(NamedTuple):
    """The memory of many GLR charts: their trails end to end, and the length of each."""

    rows: Floats
    lengths: Ints

    @classmethod
    def empty(cls, size: int) -> "GlrState":
        return cls(np.empty((0, 3)), np.zeros(size, dtype=np.int64))

    def advance(self, count: Floats, expected: Floats, dispersion: Floats, window: int) -> tuple["GlrState", Floats]:
        """Add a period, in which a NaN count is no evidence. Returns the new trails and the statistics."""
        latest = np.where(np.isnan(count)[:, None], 0.0, np.column_stack([count, expected, dispersion]))
        rows, lengths = np.empty((len(self.rows) + len(count), 3)), self.lengths.copy()
        statistic = np.empty(len(count))
        _advance(self.rows, latest, window or len(rows), rows, lengths, statistic)
        return GlrState(rows[: lengths.sum()], lengths), statistic

    def restarted(self, which: Flags) -> "GlrState":
        return GlrState(self.rows[np.repeat(~which, self.lengths)], np.where(which, 0, self.lengths))

    def needed(self, expected: Floats, dispersion: Floats, threshold: Floats) -> Floats:
        """The real count at which each statistic would reach its threshold in the next period."""
        needed, scratch = np.full(len(expected), np.nan), np.empty((self.lengths.max(initial=0) + 1, 3))
        _needed(self.rows, self.lengths, np.column_stack([expected, dispersion, threshold]), scratch, needed)
        return needed


@kernel
def _advance(old: Floats, latest: Floats, window: int, new: Floats, lengths: Ints, statistic: Floats) -> None:
    """A start is given up once the periods from it to a later one favour no shift at all: the later start beats it."""
    read = write = 0
    for series in range(len(lengths)):
        n = lengths[series] + 1
        trail = new[write : write + n]
        _copy(old[read : read + n - 1], trail)
        _copy(latest[series : series + 1], trail[n - 1 :])
        best, slope, steepest, oldest = 0.0, 0.0, 0.0, n
        for start in range(n - 1, -1, -1):
            slope += _slope_at_no_shift(trail, start)
            if slope > steepest:
                steepest, best = slope, max(best, _likeliest(trail[start:])[0])
                oldest = start if n - start <= window else oldest
        _copy(trail[oldest:], trail)
        statistic[series], lengths[series] = best, n - oldest
        read, write = read + n - 1, write + n - oldest


@kernel
def _needed(rows: Floats, lengths: Ints, coming: Floats, scratch: Floats, needed: Floats) -> None:
    """The statistic is convex in the count, so Newton's method comes down on the answer from above."""
    read = 0
    for series in range(len(lengths)):
        n, mu, a, threshold = lengths[series] + 1, coming[series, 0], coming[series, 1], coming[series, 2]
        trail = scratch[:n]
        _copy(rows[read : read + n - 1], trail)
        read += n - 1
        if not (0 < mu < np.inf and threshold > 0):
            continue
        y = mu + 2 * threshold * (1 + a * mu) + math.sqrt(2 * threshold * mu * (1 + a * mu))
        trail[n - 1, 1], trail[n - 1, 2] = mu, a
        slope, steepest = 0.0, -np.inf
        for start in range(n - 1, -1, -1):
            slope += _slope_at_no_shift(trail, start) if start < n - 1 else 0.0
            if slope <= steepest:
                continue
            steepest = slope
            for _ in range(100):
                trail[n - 1, 0] = y
                ratio, theta = _likeliest(trail[start:])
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
def _slope_at_no_shift(trail: Floats, row: int) -> float:
    return float((trail[row, 0] - trail[row, 1]) / (1 + trail[row, 2] * trail[row, 1]))


@inner_kernel
def _likeliest(trail: Floats) -> tuple[float, float]:
    """The largest log-likelihood ratio of the whole trail over all shifts of 1 or more, and its theta.

    As a function of the shift itself the score is convex and falls, so Newton's method rises to its root from 1.
    """
    shift = 1.0
    for _ in range(200):
        score = fall = 0.0
        for row in range(len(trail)):
            y, mu, a = trail[row, 0], trail[row, 1], trail[row, 2]
            shrink = 1 / (1 + a * mu * shift)
            score += (y - mu * shift) * shrink
            fall += mu * (1 + a * y) * shrink * shrink
        if not score > 1e-9 * fall * shift:
            break
        shift += score / fall
    theta, ratio = math.log(shift), 0.0
    for row in range(len(trail)):
        y, mu, a = trail[row, 0], trail[row, 1], trail[row, 2]
        if a > 0:
            ratio += y * theta - (y + 1 / a) * math.log1p((shift - 1) * a * mu / (1 + a * mu))
        else:
            ratio += y * theta - (shift - 1) * mu
    return ratio, theta
