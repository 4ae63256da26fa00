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
# Beyond this count, this mean or this tail, adding probabilities up is slow or loses digits.
_MAX_SUMMED, _MAX_SUMMED_MEAN, _MIN_SUMMED = 1200.0, 600.0, 1e-5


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
        autocorrelation: The same shape, with one row for each lag from 1.
    """
    if not scores.shape == autocorrelation.shape == (EARLIER_WEEKS, scores.shape[1]):
        raise ValueError(f"the scores and the autocorrelation must have {EARLIER_WEEKS} rows and the same columns")
    earlier, deviation = np.empty((2, len(WINDOWS), scores.shape[1]))
    _add_windows(scores, autocorrelation, earlier, deviation)
    return WindowSums(earlier, deviation)


@kernel
def _add_windows(scores: Floats, autocorrelation: Floats, earlier: Floats, deviation: Floats) -> None:
    for row, window in enumerate(WINDOWS):
        for series in range(scores.shape[1]):
            total = score = within = before = 0.0
            for back in range(window):
                # The last score that is read lies before the window, and only predicts a part of it.
                total, score = total + score, 0.0 if math.isnan(scores[back, series]) else scores[back, series]
                within += 2 * (window - 1 - back) * autocorrelation[back, series]
                before += autocorrelation[back, series]
            earlier[row, series] = total - before * min(max(score, -_MAX_PREDICTOR), _MAX_PREDICTOR)
            deviation[row, series] = math.sqrt(max(window + within - before**2, _MIN_VARIANCE * window))


def score_needed_alone(critical: float) -> float:
    """Return the normal score at which one week reaches the critical value by itself, if weeks are independent."""
    return critical + float(_PENALTIES[0, 0])


def normal_score(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the standard normal deviate whose upper tail is the count's mid-p value, P(Y > count) + P(Y = count)/2.

    The three arguments have the same shape.
    """
    shape, count, mean, ratio = count.shape, count.flatten(), mean.flatten(), ratio.flatten()
    _add_up(reached := np.minimum(count, _MAX_SUMMED), tail := np.full(len(count), _MIN_SUMMED), mean, ratio)
    tail[unknown := np.isnan(count + mean)] = np.nan
    if (rest := (((reached != count) | ~(tail > _MIN_SUMMED)) & ~unknown).nonzero()[0]).size:
        tail[rest] = at_least(count[rest] + np.array([[0], [1]]), mean[rest], ratio[rest]).mean(axis=0)
    return np.asarray(-ndtri(np.minimum(np.maximum(tail, _MIN_TAIL), 1 - 1e-9))).reshape(shape)


def highest_count(score: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the highest count whose normal score is at most `score`, or 0 if there is none."""
    alpha = ndtr(-score)
    _add_up(above := np.where(alpha > _MIN_SUMMED, _MAX_SUMMED, 0.0), tail := alpha.copy(), mean, ratio)
    above[unknown := np.isnan(mean)] = np.nan
    if (rest := (~(tail < alpha) & ~unknown).nonzero()[0]).size:
        quantile = upper_quantile(alpha[rest], mean[rest], ratio[rest])
        above[rest] = quantile + 1 - (normal_score(quantile, mean[rest], ratio[rest]) > score[rest])
    return np.asarray(np.maximum(above - 1, 0))


@kernel
def _add_up(count: Floats, tail: Floats, mean: Floats, ratio: Floats) -> None:
    """Go up from 0 until `count` is reached or the mid-p value is under `tail`, and overwrite both with what is there.

    For small counts, adding probabilities up is several times as fast as the incomplete beta function. Where the mean
    is too large, the tail becomes NaN.
    """
    for cell in range(len(count)):
        if not mean[cell] < _MAX_SUMMED_MEAN:
            tail[cell] = np.nan
            continue
        extra = max(ratio[cell] - 1, 1e-12)
        first, growth = mean[cell] / (1 + extra), extra / (1 + extra)
        reached, rest, mass = 0.0, 1.0, math.exp(-mean[cell] * (math.log1p(extra) / extra))
        while reached < count[cell] and rest - mass / 2 >= tail[cell]:
            rest -= mass
            mass *= (first + growth * reached) / (reached + 1)
            reached += 1
        count[cell], tail[cell] = reached, rest - mass / 2


def p_value(statistic: Floats) -> Floats:
    """Return the probability of so high a statistic when there is no outbreak."""
    statistics, deviates = _null_distribution()
    return np.asarray(ndtr(-np.interp(statistic, statistics, deviates)))


@cache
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
    log_tails = [np.logaddexp.reduce(log_weights + log_ndtr(-sums.needed(each))) for each in statistics]
    return statistics, -ndtri_exp(log_tails)
