"""95% intervals for rates and means whose observations come in clusters, such as the weeks of one series and year."""

import math

import numpy as np
from msgspec import Struct
from scipy.special import ndtri, stdtrit

from stream_detect.methods.base import Floats, Ints

_LEVEL = 0.975


class Estimate(Struct, frozen=True):
    value: float
    low: float | None
    high: float | None


def proportion(hits: Floats, trials: Floats, repeats: int = 1) -> Estimate | None:
    """From each cluster's numbers: Wilson's interval, for as many independent trials as would vary as much.

    Each trial may stand `repeats` times in the numbers. None with no trial.
    """
    if not (total := float(trials.sum())):
        return None
    share, variance = _ratio(hits, trials)
    size = min(total / repeats, share * (1 - share) / variance if variance else math.inf)
    extra = float(ndtri(_LEVEL)) ** 2 / size
    centre, width = share + extra / 2, math.sqrt(extra * (share * (1 - share) + extra / 4))
    return Estimate(
        share,
        max(0.0, min(share, (centre - width) / (1 + extra))),
        min(1.0, max(share, (centre + width) / (1 + extra))),
    )


def mean(values: Ints, cluster: Ints) -> Estimate | None:
    """Of values that cannot be negative. One cluster gives no interval."""
    if not len(values):
        return None
    sizes = np.bincount(cluster).astype(np.float64)
    value, variance = _ratio(np.bincount(cluster, values).astype(np.float64), sizes)
    if (clusters := np.count_nonzero(sizes)) < 2:
        return Estimate(value, None, None)
    width = float(stdtrit(clusters - 1, _LEVEL)) * math.sqrt(variance)
    return Estimate(value, max(0.0, value - width), value + width)


def _ratio(sums: Floats, sizes: Floats) -> tuple[float, float]:
    """The ratio of the totals, and its variance from how the clusters differ."""
    ratio, clusters = float(sums.sum() / sizes.sum()), int(np.count_nonzero(sizes))
    spread = float(((sums - ratio * sizes) ** 2).sum() / sizes.sum() ** 2)
    return ratio, spread * clusters / (clusters - 1) if clusters > 1 else 0.0
