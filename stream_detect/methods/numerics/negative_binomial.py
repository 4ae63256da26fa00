"""Tail probabilities and quantiles of a negative binomial count Y, for many series at once.

A distribution is given by its `mean` and its `ratio`, which is the variance divided by the mean. A ratio of 1 gives the
Poisson distribution.
"""

import math

import numpy as np
from scipy.special import betainc, ndtri

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel
from stream_detect.methods.numerics.lanes import (
    WIDTH,
    any_lane,
    at_least_full_width,
    exp,
    filled,
    log,
    read,
    where,
    write,
)

# This tiny extra variance stands for none, because SciPy's Poisson tail loses digits at large means.
_POISSON = 1e-12
# Beyond these, adding probabilities up is slow or loses digits. A quantile needs fewer digits than a tail does.
_SUMMED_MEAN, _SUMMED_COUNT, _SUMMED_ALPHA, _SUMMED_TAIL = 600, 1200, 1e-7, 1e-3
_NEGLIGIBLE = 1e-280  # Some processors are slow with numbers near the smallest that they can hold.
_BLOCKS_PER_SD, _MIN_MASS, _MAX_OUTCOMES = 40, 1e-17, 4096


def at_least(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return P(Y ≥ count), or NaN where an argument is NaN."""
    arguments = np.broadcast_arrays(count, mean, ratio)
    count, mean, ratio = (each.ravel() for each in arguments)
    tail = np.where(np.isnan(count + mean + ratio), np.nan, 1.0)
    if (some := np.flatnonzero((count > 0) & ~np.isnan(tail))).size:
        reached, tail[some] = _add_up(count[some] - 1, _SUMMED_TAIL, mean[some], ratio[some])
        rest = some[(reached != count[some] - 1) | ~(tail[some] > _SUMMED_TAIL)]
        tail[rest] = _by_beta_function(count[rest], mean[rest], ratio[rest])
    return tail.reshape(arguments[0].shape)


def _by_beta_function(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return P(Y ≥ count) for a count above 0."""
    extra = np.maximum(ratio - 1, _POISSON)
    return np.asarray(betainc(count, mean / extra, extra / (1 + extra)))


def upper_quantile(alpha: float | Floats, mean: Floats, ratio: Floats) -> Floats:
    """Return the smallest whole number that Y exceeds with a probability of at most `alpha`."""
    alphas = np.full(len(mean), alpha)
    reached, tail = _add_up(np.inf, np.maximum(alphas, _SUMMED_ALPHA), mean, ratio)
    quantile = np.where((tail <= alphas) & (alphas >= _SUMMED_ALPHA), reached, np.nan)
    if (rest := np.flatnonzero(np.isnan(quantile) & np.isfinite(mean * ratio))).size:
        quantile[rest] = _search(alphas[rest], mean[rest], ratio[rest])
    return quantile


def _add_up(last: float | Floats, alpha: float | Floats, mean: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """Go up from k = 0 until k reaches `last` or P(Y > k) is at most `alpha`, and return k and that probability.

    For small counts, this is much faster than the incomplete beta function. The sum stops at `_SUMMED_COUNT`
    in any case, and the probability is NaN if the mean is large.
    """
    given = np.empty((4, len(mean)))
    given[0], given[1], given[2], given[3] = last, alpha, mean, ratio
    given = at_least_full_width(given)
    _add_up_in_lanes(given, result := np.empty((2, given.shape[1])))
    return result[0, : len(mean)], result[1, : len(mean)]


@kernel
def _add_up_in_lanes(given: Floats, result: Floats) -> None:
    for block in range(0, given.shape[1], WIDTH):
        column = min(block, given.shape[1] - WIDTH)  # The last block may overlap the one before it.
        last, alpha, mean = read(given, 0, column), read(given, 1, column), read(given, 2, column)
        ratio = max(read(given, 3, column), 1 + _POISSON)
        first, growth = mean / ratio, (ratio - 1) / ratio
        mass = where(mean < _SUMMED_MEAN, exp(-mean * (log(ratio) / (ratio - 1))), np.nan)
        reached, tail, rest = filled(0.0), 1 - mass, 1 - mass
        for k in range(_SUMMED_COUNT):
            going = (last > k) & (rest > alpha)
            if not any_lane(going):
                break
            # The sum goes on in every lane, so that a step need not wait for the comparison before it.
            mass = max(mass * ((first + growth * k) * (1 / (k + 1))), _NEGLIGIBLE)
            rest -= mass
            reached, tail = where(going, k + 1, reached), where(going, rest, tail)
        write(result, 0, column, reached)
        write(result, 1, column, tail)


def _search(alpha: Floats, mean: Floats, ratio: Floats) -> Floats:
    """Take growing steps from the Cornish-Fisher guess until the quantile is bracketed, and then bisect."""
    z = -ndtri(alpha)
    probe = np.floor(mean + z * np.sqrt(mean * ratio) + (z * z - 1) * (2 * ratio - 1) / 6).clip(0)
    below, above, stride = np.full(len(mean), -1.0), np.full(len(mean), np.inf), 1.0
    while (wide := np.flatnonzero(above > np.maximum(below + 1, below * (1 + 1e-15)))).size:
        enough = ~(_by_beta_function(probe[wide] + 1, mean[wide], ratio[wide]) > alpha[wide])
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
