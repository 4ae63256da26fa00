"""How often chance alone gives a statistic as large as a cluster's, judged by the replications' largest statistics."""

import math
from typing import Literal, NamedTuple

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.scan.cylinders import TIE

PValueRule = Literal["default", "monte_carlo", "gumbel"]

_ENOUGH_TO_STOP = 50
_RANKS_FOR_GUMBEL = 10  # The default rule takes Gumbel's p-value for a better rank than this.
_SMALLEST = 1e-17  # SaTScan reports no smaller p-value, and the approximation means nothing out there.


class PValues(NamedTuple):
    """The p-value by the chosen rule, and the two that it is chosen from."""

    chosen: float
    monte_carlo: float
    gumbel: float


def early_stop(maxima: Floats, largest: float) -> int | None:
    """Return after how many replications it was clear that the most likely cluster is ordinary, if it was.

    That is when 50 of them have reached its statistic, as in Besag and Clifford (1991), Biometrika 78, 301–304.
    """
    reached = np.flatnonzero(maxima >= largest - TIE)
    return int(reached[_ENOUGH_TO_STOP - 1]) + 1 if len(reached) >= _ENOUGH_TO_STOP else None


def p_values(statistic: float, maxima: Floats, rule: PValueRule, stopped_early: bool) -> PValues:
    """Return a cluster's p-values.

    The Monte Carlo p-value is the statistic's rank among the maxima, so with 999 of them it is at least 0.001. A
    Gumbel distribution that is fitted to the maxima gives smaller ones. Where all maxima are equal, none can be fitted.
    """
    reached = int((maxima >= statistic - TIE).sum())
    monte_carlo = gumbel = reached / len(maxima) if stopped_early else (reached + 1) / (len(maxima) + 1)
    if (scale := float(maxima.std()) * math.sqrt(6) / math.pi) > TIE:
        location = float(maxima.mean()) - np.euler_gamma * scale
        gumbel = max(-math.expm1(-math.exp(min((location - statistic) / scale, 700))), _SMALLEST)
    use_gumbel = rule == "gumbel" or (rule == "default" and reached + 1 < _RANKS_FOR_GUMBEL)
    return PValues(gumbel if use_gumbel else monte_carlo, monte_carlo, gumbel)
