"""Tail probabilities and quantiles of a negative binomial count Y, for many series at once.

A distribution is given by its `mean` and its `ratio`, which is the variance divided by the mean. A ratio of 1 gives the
Poisson distribution.
"""

import math

import numpy as np
from scipy.special import betainc, ndtri

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

# This tiny extra variance stands for none, because SciPy's Poisson tail loses digits at large means.
_POISSON = 1e-12
_SUMMED_UP_TO, _SUMMED_ALPHA = 600, 1e-7  # Beyond these, adding probabilities up is slow or loses digits.
_BLOCKS_PER_SD, _MIN_MASS, _MAX_OUTCOMES = 40, 1e-17, 4096


def at_least(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return P(Y ≥ count), or NaN where an argument is NaN."""
    count, mean, ratio = np.broadcast_arrays(count, mean, ratio)
    tail = np.where(np.isnan(count + mean + ratio), np.nan, 1.0)
    some = count > 0
    extra = np.maximum(ratio[some] - 1, _POISSON)
    tail[some] = betainc(count[some], mean[some] / extra, extra / (1 + extra))
    return tail


def upper_quantile(alpha: float | Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the smallest whole number that Y exceeds with a probability of at most `alpha`."""
    alphas = np.full(len(mean), alpha)
    quantile = _add_up(alphas, mean, ratio)
    if (rest := np.flatnonzero(np.isnan(quantile) & np.isfinite(mean * ratio))).size:
        quantile[rest] = _search(alphas[rest], mean[rest], ratio[rest])
    return quantile


@kernel
def _add_up(alpha: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Find the quantiles by adding probabilities up. Return NaN where that would be slow or lose digits."""
    quantile = np.empty(len(mean))
    for series in range(len(mean)):
        quantile[series] = np.nan
        if mean[series] < _SUMMED_UP_TO and alpha[series] >= _SUMMED_ALPHA:
            extra = max(ratio[series] - 1, _POISSON)
            first, growth = mean[series] / (1 + extra), extra / (1 + extra)
            mass = math.exp(-mean[series] * (math.log1p(extra) / extra))
            tail = 1 - mass
            for count in range(2 * _SUMMED_UP_TO):
                if tail <= alpha[series]:
                    quantile[series] = count
                    break
                mass *= (first + growth * count) / (count + 1)
                tail -= mass
    return quantile


def _search(alpha: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Take growing steps from the Cornish-Fisher guess until the quantile is bracketed, and then bisect."""
    z = -ndtri(alpha)
    probe = np.floor(mean + z * np.sqrt(mean * ratio) + (z * z - 1) * (2 * ratio - 1) / 6).clip(0)
    below, above, stride = np.full(len(mean), -1.0), np.full(len(mean), np.inf), 1.0
    while (wide := np.flatnonzero(above > np.maximum(below + 1, below * (1 + 1e-15)))).size:
        enough = ~(at_least(probe[wide] + 1, mean[wide], ratio[wide]) > alpha[wide])
        above[wide[enough]], below[wide[~enough]] = probe[wide[enough]], probe[wide[~enough]]
        middle = np.floor((below + above) / 2)
        probe = np.where(np.isinf(above), below + stride, np.maximum(above - stride, middle))
        stride *= 2
    return above


@kernel
def outcomes(mean: Floats, ratio: Floats) -> tuple[Floats, Floats, Ints]:
    """List the counts that each distribution can give.

    Return the counts and their probabilities, with all distributions end to end, and the index at which each
    distribution ends. In a wide distribution, one outcome stands for a block of counts that is a fortieth of a standard
    deviation long.
    """
    ends, scratch, total = np.empty(len(mean), dtype=np.int64), np.empty((2, _MAX_OUTCOMES)), 0
    for index in range(len(mean)):
        total += _list_outcomes(mean[index], ratio[index], scratch[0], scratch[1])
        ends[index] = total
    counts, masses, begin = np.empty(total), np.empty(total), 0
    for index, end in enumerate(ends):
        _list_outcomes(mean[index], ratio[index], counts[begin:end], masses[begin:end])
        begin = int(end)
    return counts, masses, ends


@inner_kernel
def _list_outcomes(mean: float, ratio: float, counts: Floats, masses: Floats) -> int:
    """Fill `counts` and `masses` for one distribution, and return the number of outcomes."""
    deviation, first, growth = math.sqrt(mean * ratio), mean / ratio, 1 - 1 / ratio
    edge = max(0.0, np.floor(mean - 9 * deviation))
    size, mass, total, before = 0, 1.0, 0.0, 0.0
    while size < len(counts) and (edge <= mean or mass > total * _MIN_MASS):
        width = max(1.0, np.floor(min(edge, max(deviation, ratio)) / _BLOCKS_PER_SD))
        centre = edge + (width - 1) / 2
        if size:
            between = (before + centre - 1) / 2
            factor = (first + growth * between) / (between + 1)
            mass *= factor if centre - before == 1 else factor ** (centre - before)
        counts[size], masses[size] = centre, mass * width
        size, total, before, edge = size + 1, total + mass * width, centre, edge + width
        if total > 1e100:
            for index in range(size):
                masses[index] /= total
            mass, total = mass / total, 1.0
    for index in range(size):
        masses[index] /= total
    return size
