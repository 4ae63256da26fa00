"""The test of `multiscale`, which takes the highest of the sums over the last 1, 2 and 4 weeks.

Each week enters as a normal score z, so that one null distribution serves every series. Each sum is divided by its
standard deviation, and a small penalty is subtracted from the shortest and the longest. The statistic is the highest
result. It is never more than `_MAX_LEAD` above this week's own score, so an outbreak that is over raises no alarm.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import kernel
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

WINDOWS = (1, 2, 4)
EARLIER_WEEKS = WINDOWS[-1]

_PENALTIES = np.array([0.3, 0.0, 0.3])[:, None]
_MAX_LEAD = 1.3  # The statistic is at most this far above the present week's own score.
_MAX_PREDICTOR, _MIN_VARIANCE = 2.5, 0.25
_MIN_TAIL = 1e-300
_MAX_SUMMED, _MIN_SUMMED = 600, 1e-5  # Beyond these, adding probabilities up is slow or loses digits.


@dataclass(frozen=True)
class WindowSums:
    """What the earlier weeks contribute to each sum, with one row for each window and one column for each series.

    Attributes:
        earlier: The sum of the scores of the window's earlier weeks.
        deviation: The standard deviation of the whole sum, including this week.
    """

    earlier: Floats
    deviation: Floats

    def statistic(self, score: Floats) -> Floats:
        """Return the test statistic, given this week's normal score."""
        highest = ((score + self.earlier) / self.deviation - _PENALTIES).max(axis=0)
        return np.asarray(np.minimum(highest, score + _MAX_LEAD))

    def needed(self, critical: float) -> Floats:
        """Return the normal score at which this week brings the statistic to the critical value."""
        lowest = ((critical + _PENALTIES) * self.deviation - self.earlier).min(axis=0)
        return np.asarray(np.maximum(lowest, critical - _MAX_LEAD))


def window_sums_of(scores: Floats, autocorrelation: Floats) -> WindowSums:
    """Add up the earlier weeks of each window.

    Where weeks are correlated, a sum varies more, and the week before it predicts a part of it. That part is taken out,
    though never so much that the start of an outbreak could hide the rest.

    Args:
        scores: The normal scores of the `EARLIER_WEEKS`, the latest first. A missing score counts as 0.
        autocorrelation: One row for each lag, starting at lag 1.
    """
    scores, earlier, variances = np.nan_to_num(scores), [], []
    for window in WINDOWS:
        within = (2 * np.arange(window - 1, 0, -1)[:, None] * autocorrelation[: window - 1]).sum(axis=0)
        before = autocorrelation[:window].sum(axis=0)
        predicted = before * scores[window - 1].clip(-_MAX_PREDICTOR, _MAX_PREDICTOR)
        earlier.append(scores[: window - 1].sum(axis=0) - predicted)
        variances.append(np.maximum(window + within - before**2, _MIN_VARIANCE * window))
    return WindowSums(np.array(earlier), np.sqrt(variances))


def score_needed_alone(critical: float) -> float:
    """Return the normal score at which one week reaches the critical value by itself, if weeks are independent."""
    return critical + float(_PENALTIES[0, 0])


def normal_score(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the standard normal deviate whose upper tail is the count's mid-p value, P(Y > count) + P(Y = count)/2."""
    shape = np.broadcast_shapes(count.shape, mean.shape, ratio.shape)
    count, mean, ratio = (np.broadcast_to(each, shape).flatten() for each in (count, mean, ratio))
    tail = _summed_mid_p(count, mean, ratio)
    if (rest := np.flatnonzero(~(tail > _MIN_SUMMED))).size:
        tail[rest] = at_least(count[rest] + np.array([[0], [1]]), mean[rest], ratio[rest]).mean(axis=0)
    return np.asarray(-ndtri(tail.clip(_MIN_TAIL, 1 - 1e-9))).reshape(shape)


@kernel
def _summed_mid_p(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the mid-p values of small counts, and NaN for the others.

    For small counts, adding probabilities up is several times as fast as the incomplete beta function.
    """
    tails = np.empty(len(count))
    for cell in range(len(count)):
        tails[cell] = np.nan
        if 0 <= count[cell] < _MAX_SUMMED and mean[cell] < _MAX_SUMMED:
            extra = max(ratio[cell] - 1, 1e-12)
            first, growth = mean[cell] / (1 + extra), extra / (1 + extra)
            tail, mass = 1.0, math.exp(-mean[cell] * (math.log1p(extra) / extra))
            for below in range(int(count[cell])):
                tail -= mass
                mass *= (first + growth * below) / (below + 1)
            tails[cell] = tail - mass / 2
    return tails


def highest_count(score: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the highest count whose normal score is at most `score`, or 0 if there is none."""
    quantile = upper_quantile(ndtr(-score), mean, ratio)
    return np.asarray(np.maximum(quantile - (normal_score(quantile, mean, ratio) > score), 0))


def p_value(statistic: Floats) -> Floats:
    """Return the probability of so high a statistic when there is no outbreak."""
    statistics, deviates = _null_distribution()
    return np.asarray(ndtr(-np.interp(statistic, statistics, deviates)))


def critical_value(alpha: float) -> float:
    """Return the statistic whose p-value is `alpha`."""
    statistics, deviates = _null_distribution()
    return float(np.interp(-ndtri(alpha), deviates, statistics))


@cache
def _null_distribution() -> tuple[Floats, Floats]:
    """Return values of the statistic, and for each the normal deviate that is exceeded equally often.

    Given the earlier weeks, this week needs a certain score. The tail of that score is integrated over last week's
    score and over the sum of the two weeks before, all of which are taken to be independent.
    """
    statistics = np.concatenate([np.arange(-6.0, 0), np.arange(0, 6, 0.5), np.arange(6.0, 10), [12, 16, 24, 38]])
    last, older = (grid.ravel() for grid in np.meshgrid(np.arange(-5, 16, 0.2), np.arange(-5, 12, 0.4)))
    log_weights = -(last**2 + older**2) / 2
    log_weights -= np.logaddexp.reduce(log_weights)
    sums = WindowSums(np.array([0 * last, last, last + np.sqrt(2) * older]), np.sqrt(WINDOWS)[:, None])
    log_tails = [np.logaddexp.reduce(log_weights + log_ndtr(-sums.needed(statistic))) for statistic in statistics]
    return statistics, -ndtri_exp(log_tails)
