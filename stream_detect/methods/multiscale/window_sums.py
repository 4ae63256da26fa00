"""The test behind `multiscale`: the highest of the sums over the last 1, 2 and 4 weeks.

Each week enters as a normal score z, so that one null distribution serves every series. A sum is divided by its
standard deviation and then has a handicap taken off. The statistic is the highest of them, but never more than `_CARRY`
above this week's own score: an outbreak that is over raises no alarm.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import kernel
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

WINDOWS = (1, 2, 4)
EARLIER = WINDOWS[-1]

_HANDICAPS = np.array([0.3, 0.0, 0.3])[:, None]
_CARRY, _FORETOLD, _LEAST_VARIANCE = 1.3, 2.5, 0.25
_LEAST_TAIL = 1e-300
_MOST_SUMMED, _LEAST_SUMMED = 600, 1e-5  # beyond these, adding probabilities up is slow or loses digits


@dataclass(frozen=True)
class Scan:
    """What the earlier weeks bring to each sum. One row a window, one column a series."""

    earlier: Floats  # the sum of their scores
    deviation: Floats  # of the whole sum

    def statistic(self, score: Floats) -> Floats:
        highest = ((score + self.earlier) / self.deviation - _HANDICAPS).max(axis=0)
        return np.asarray(np.minimum(highest, score + _CARRY))

    def needed(self, critical: float) -> Floats:
        """The score at which this week brings the statistic to the critical value."""
        lowest = ((critical + _HANDICAPS) * self.deviation - self.earlier).min(axis=0)
        return np.asarray(np.maximum(lowest, critical - _CARRY))


def scan_of(scores: Floats, autocorrelation: Floats) -> Scan:
    """`scores` has the `EARLIER` weeks, the latest first; a missing one counts as 0. Lags start at 1.

    Where weeks move together, a sum varies more, and part of it is foretold by the week before it. That part is
    taken out, though never so much that an outbreak could hide behind its own start.
    """
    scores, earlier, variances = np.nan_to_num(scores), [], []
    for window in WINDOWS:
        within = (2 * np.arange(window - 1, 0, -1)[:, None] * autocorrelation[: window - 1]).sum(axis=0)
        before = autocorrelation[:window].sum(axis=0)
        earlier.append(scores[: window - 1].sum(axis=0) - before * scores[window - 1].clip(-_FORETOLD, _FORETOLD))
        variances.append(np.maximum(window + within - before**2, _LEAST_VARIANCE * window))
    return Scan(np.array(earlier), np.sqrt(variances))


def needed_alone(critical: float) -> float:
    """The score at which a week reaches the critical value by itself, where weeks are independent."""
    return critical + float(_HANDICAPS[0, 0])


def normal_score(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """The normal deviate with the count's mid-p value, P(Y > count) + P(Y = count)/2."""
    shape = np.broadcast_shapes(count.shape, mean.shape, ratio.shape)
    count, mean, ratio = (np.broadcast_to(each, shape).flatten() for each in (count, mean, ratio))
    tail = _summed_mid_p(count, mean, ratio)
    if (rest := np.flatnonzero(~(tail > _LEAST_SUMMED))).size:
        tail[rest] = at_least(count[rest] + np.array([[0], [1]]), mean[rest], ratio[rest]).mean(axis=0)
    return np.asarray(-ndtri(tail.clip(_LEAST_TAIL, 1 - 1e-9))).reshape(shape)


@kernel
def _summed_mid_p(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """NaN for large numbers. For the others, adding up is several times as fast as the incomplete beta function."""
    tails = np.empty(len(count))
    for cell in range(len(count)):
        tails[cell] = np.nan
        if 0 <= count[cell] < _MOST_SUMMED and mean[cell] < _MOST_SUMMED:
            extra = max(ratio[cell] - 1, 1e-12)
            first, growth = mean[cell] / (1 + extra), extra / (1 + extra)
            tail, mass = 1.0, math.exp(-mean[cell] * (math.log1p(extra) / extra))
            for below in range(int(count[cell])):
                tail -= mass
                mass *= (first + growth * below) / (below + 1)
            tails[cell] = tail - mass / 2
    return tails


def highest_count(score: Floats, mean: Floats, ratio: Floats) -> Floats:
    """The highest count whose normal score is at most the given one, or 0."""
    quantile = upper_quantile(ndtr(-score), mean, ratio)
    return np.asarray(np.maximum(quantile - (normal_score(quantile, mean, ratio) > score), 0))


def p_value(statistic: Floats) -> Floats:
    statistics, deviates = _null()
    return np.asarray(ndtr(-np.interp(statistic, statistics, deviates)))


def critical_value(alpha: float) -> float:
    statistics, deviates = _null()
    return float(np.interp(-ndtri(alpha), deviates, statistics))


@cache
def _null() -> tuple[Floats, Floats]:
    """Values of the statistic, and the normal deviates that independent scores exceed as often.

    Given the earlier weeks, this week needs a certain score. Its tail is integrated over last week's score and the sum
    of the two before.
    """
    statistics = np.concatenate([np.arange(-6.0, 0), np.arange(0, 6, 0.5), np.arange(6.0, 10), [12, 16, 24, 38]])
    last, older = (grid.ravel() for grid in np.meshgrid(np.arange(-5, 16, 0.2), np.arange(-5, 12, 0.4)))
    log_weights = -(last**2 + older**2) / 2
    log_weights -= logsumexp(log_weights)
    scan = Scan(np.array([0 * last, last, last + np.sqrt(2) * older]), np.sqrt(WINDOWS)[:, None])
    log_tails = [logsumexp(log_weights + log_ndtr(-scan.needed(statistic))) for statistic in statistics]
    return statistics, -ndtri_exp(log_tails)
