"""The tail and the quantiles of a count with a given mean and variance-to-mean ratio. A ratio of 1 is Poisson."""

import math

import numpy as np
from scipy.special import betainc, ndtri

from stream_detect.methods.compiled import kernel
from stream_detect.methods.interface import Floats

_POISSON = 1e-12  # the extra variance that stands for none: SciPy's Poisson tail loses digits at large means
_SUMMED_UP_TO, _SUMMED_ALPHA = 600, 1e-7  # beyond these, adding probabilities up is slow or loses digits


def at_least(count: Floats, mean: Floats, ratio: Floats) -> Floats:
    """P(Y ≥ count)."""
    count, mean, ratio = np.broadcast_arrays(count, mean, ratio)
    tail = np.where(np.isnan(count + mean + ratio), np.nan, 1.0)
    some = count > 0
    extra = np.maximum(ratio[some] - 1, _POISSON)
    tail[some] = betainc(count[some], mean[some] / extra, extra / (1 + extra))
    return tail


def upper_quantile(alpha: float, mean: Floats, ratio: Floats) -> Floats:
    """The least whole number that Y exceeds with probability at most alpha."""
    quantile = _add_up(alpha, mean, ratio) if alpha >= _SUMMED_ALPHA else np.full(len(mean), np.nan)
    if (rest := np.flatnonzero(np.isnan(quantile) & np.isfinite(mean * ratio))).size:
        quantile[rest] = _search(alpha, mean[rest], ratio[rest])
    return quantile


@kernel
def _add_up(alpha: float, mean: Floats, ratio: Floats) -> Floats:
    quantile = np.empty(len(mean))
    for series in range(len(mean)):
        quantile[series] = np.nan
        if mean[series] < _SUMMED_UP_TO:
            extra = max(ratio[series] - 1, _POISSON)
            first, growth = mean[series] / (1 + extra), extra / (1 + extra)
            mass = math.exp(-mean[series] * (math.log1p(extra) / extra))
            tail = 1 - mass
            for count in range(2 * _SUMMED_UP_TO):
                if tail <= alpha:
                    quantile[series] = count
                    break
                mass *= (first + growth * count) / (count + 1)
                tail -= mass
    return quantile


def _search(alpha: float, mean: Floats, ratio: Floats) -> Floats:
    """Stride out from the Cornish-Fisher guess until the quantile is bracketed, then halve the bracket."""
    z = -ndtri(alpha)
    probe = np.floor(mean + z * np.sqrt(mean * ratio) + (z * z - 1) * (2 * ratio - 1) / 6).clip(0)
    below, above, stride = np.full(len(mean), -1.0), np.full(len(mean), np.inf), 1.0
    while (wide := np.flatnonzero(above > np.maximum(below + 1, below * (1 + 1e-15)))).size:
        enough = ~(at_least(probe[wide] + 1, mean[wide], ratio[wide]) > alpha)
        above[wide[enough]], below[wide[~enough]] = probe[wide[enough]], probe[wide[~enough]]
        middle = np.floor((below + above) / 2)
        probe = np.where(np.isinf(above), below + stride, np.maximum(above - stride, middle))
        stride *= 2
    return above
