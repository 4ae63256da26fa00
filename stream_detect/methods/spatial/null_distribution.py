"""Learn from the training periods how the regions' counts vary when there is no outbreak.

`counts` and `expected` have one row for each training period and one column for each region.
"""

import math

import numpy as np
from scipy.special import chdtrc

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import kernel
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

_TEST_LEVEL = 0.01
_MIN_TAIL = 1e-6


def fit_distribution(counts: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Fit a negative binomial distribution to each region by the method of moments.

    Return its mean as a multiple of the expected count, which is at least 1, and its dispersion.
    """
    rate = counts.sum(axis=0) / expected.sum(axis=0)
    mean = rate * expected
    surplus = ((counts - mean) ** 2 - mean).sum(axis=0)
    return rate.clip(1), surplus.clip(0) / (mean**2).sum(axis=0).clip(1e-300)


def tail_ranks(counts: Floats, mean: Floats, dispersion: Floats, random: "np.random.Generator") -> Floats:
    """Return where each count lies in its distribution, as an upper tail probability.

    Ties are broken at random, so the result is uniform if the distribution is right.
    """
    whole, ratio = np.rint(counts), 1 + dispersion * mean
    above, from_here = at_least(whole + 1, mean, ratio), at_least(whole, mean, ratio)
    return (above + random.random((len(counts), 1)) * (from_here - above)).clip(_MIN_TAIL, 1 - _MIN_TAIL)


def counts_at_ranks(ranks: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the counts that lie as far out in this period's distributions as the training counts did in theirs."""
    periods = len(ranks)
    return upper_quantile(ranks.ravel(), np.tile(mean, periods), np.tile(ratio, periods)).reshape(ranks.shape)


@kernel
def tail_decay(mean: Floats, ratio: Floats, allowance: Floats) -> Floats:
    """Return the θ of Lundberg's bound, P(C ≥ c) ≤ exp(−θc), or 0 if the chart drifts upward.

    θ solves E exp(θ(Y − k)) = 1, where k is the allowance.
    """
    decay = np.empty(len(mean))
    for region in range(len(mean)):
        extra = max(ratio[region] - 1, 1e-9)
        low, high = 0.0, math.log1p(1 / extra)
        for _ in range(30):
            theta = (low + high) / 2
            beyond = -mean[region] / extra * math.log1p(-extra * math.expm1(theta)) > theta * allowance[region]
            low, high = (low, theta) if beyond else (theta, high)
        decay[region] = low
    return decay


def overdispersion(counts: Floats, expected: Floats) -> float | None:
    """Return the variance divided by the mean if it is too high for Poisson counts, and otherwise None.

    Pearson's χ² test is applied to all regions together, and then to each one alone.
    """
    cases, known = np.nansum(counts, axis=0), ~np.isnan(counts)
    counts, expected, known, cases = counts[:, cases > 0], expected[:, cases > 0], known[:, cases > 0], cases[cases > 0]
    if not cases.size:
        return None
    mean = expected * cases / np.where(known, expected, 0).sum(axis=0)
    statistic, freedom = np.nansum((counts - mean) ** 2 / mean, axis=0), known.sum(axis=0) - 1
    if chdtrc(freedom.sum(), statistic.sum()) < _TEST_LEVEL:
        return float(statistic.sum() / freedom.sum())
    # Under one case a period, a single region's statistic is too far from χ².
    alone = (chdtrc(freedom, statistic) < _TEST_LEVEL / len(cases)) & (cases > freedom)
    return float((statistic / freedom)[alone].max()) if alone.any() else None
