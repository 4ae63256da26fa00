"""Give 95% intervals for rates and means whose observations come in clusters.

The weeks of one series and year are such a cluster. They are alike, so treating them as independent would make the
intervals too narrow.
"""

import math

import numpy as np
from msgspec import Struct
from scipy.special import ndtri, stdtrit

from stream_detect.methods.base import Floats, Ints

_LEVEL = 0.975


class IntervalEstimate(Struct, frozen=True):
    """A figure with the ends of its 95% interval, which are None if there are too few data."""

    value: float
    low: float | None
    high: float | None


def proportion(hits: Floats, trials: Floats, repeats: int = 1) -> IntervalEstimate | None:
    """Estimate a proportion, or return None if there is no trial.

    The interval is Wilson's, for the number of independent trials that would vary as much as the clusters do.

    Args:
        hits: The number of successes in each cluster.
        trials: The number of trials in each cluster.
        repeats: How many times the same trial may be counted in these numbers.
    """
    if not (total := float(trials.sum())):
        return None
    share, variance = _ratio(hits, trials)
    size = min(total / repeats, share * (1 - share) / variance if variance else math.inf)
    extra = float(ndtri(_LEVEL)) ** 2 / size
    centre, width = share + extra / 2, math.sqrt(extra * (share * (1 - share) + extra / 4))
    low, high = (centre - width) / (1 + extra), (centre + width) / (1 + extra)
    return IntervalEstimate(share, max(0.0, min(share, low)), min(1.0, max(share, high)))


def mean(values: Ints, cluster: Ints) -> IntervalEstimate | None:
    """Estimate the mean of values that cannot be negative, given each one's cluster. One cluster gives no interval."""
    if not len(values):
        return None
    sizes = np.bincount(cluster).astype(np.float64)
    value, variance = _ratio(np.bincount(cluster, values).astype(np.float64), sizes)
    if (clusters := np.count_nonzero(sizes)) < 2:
        return IntervalEstimate(value, None, None)
    width = float(stdtrit(clusters - 1, _LEVEL)) * math.sqrt(variance)
    return IntervalEstimate(value, max(0.0, value - width), value + width)


def _ratio(sums: Floats, sizes: Floats) -> tuple[float, float]:
    """Return the ratio of the totals, and its variance as judged from how the clusters differ."""
    ratio, clusters = float(sums.sum() / sizes.sum()), int(np.count_nonzero(sizes))
    spread = float(((sums - ratio * sizes) ** 2).sum() / sizes.sum() ** 2)
    return ratio, spread * clusters / (clusters - 1) if clusters > 1 else 0.0
