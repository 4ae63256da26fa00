"""Bound the *return level*, which is the level that a count reaches once in T periods, from a sample of counts.

The symbols are those of Guillou, Kratz and Le Strat: x is the sorted sample, u = i/n, and θ(α, β) is the mean of x^α ·
u^β. The upper bound is the minimum of (T·θ / (1 − 1/T)^β)^(1/α) over α and β.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

MIN_POWER = 0.01
_Z = 1.96
_PRECISION = 1e-7  # α and β are found to this precision. The bound is flat at its minimum, so it is far closer.


class ReturnLevelBound(NamedTuple):
    """The upper bound on a return level, and the 95% confidence band of that bound."""

    upper: float
    band_low: float
    band_high: float


def return_level(sample: Floats, period: int, alpha_max: float, beta_max: float) -> ReturnLevelBound:
    """Return the upper bound on the level that is reached once in `period` periods."""
    x = np.sort(sample)
    if x[-1] == 0:
        return ReturnLevelBound(0.0, 0.0, 0.0)
    n, u = len(x), np.arange(len(x) + 1) / len(x)
    log_bound, alpha, beta = _minimise_bound(np.log(x[x > 0]), np.log(u[1:][x > 0]), n, period, alpha_max, beta_max)
    # On each step of the sample's quantile function, the variable whose variance is σ² is constant.
    powers = (x / x[-1]) ** alpha
    pieces = powers * np.diff(u**beta)
    sigma = np.std(powers * u[1:] ** beta + pieces.sum() - pieces.cumsum())
    # The band's half-width is T·σ·b^(1−α) / (α·√n·(1 − 1/T)^β). Putting in the formula for b^α gives this form.
    upper = math.exp(log_bound)
    half = float(_Z * upper * sigma / (alpha * math.sqrt(n) * np.mean(powers * u[1:] ** beta)))
    return ReturnLevelBound(upper, max(0.0, upper - half), upper + half)


def lower_bound(sample: Floats, period: int, alpha_max: float) -> float:
    """Return a lower bound on the level that is reached once in `period` periods.

    Every pair of α and ν gives a valid bound, and this is the largest on a grid of them.
    """
    x = np.sort(sample)
    if x[-1] == 0:
        return 0.0
    alpha, nu = np.linspace(MIN_POWER, alpha_max, 200)[:, None], np.linspace(0, 0.499, 200)
    powers = (x / x[-1]) ** alpha
    weights = (1 - np.arange(1, len(x) + 1)[:, None] / (len(x) + 1)) ** -nu
    margin = powers @ weights / len(x) - np.sqrt(powers**2 @ weights**2 / (len(x) * period))
    return float(x[-1] * np.max((margin.clip(0) / (period**nu * (1 - 1 / period))) ** (1 / alpha)))


@kernel
def return_periods(
    samples: Floats, counts: Floats, longest: int, alpha_max: float, beta_max: float
) -> tuple[Floats, Floats]:
    """Return for each series the largest T whose upper bound its count reaches, and that bound.

    `samples` has one sorted row for each series, with its NaNs last. Both results are NaN where the count reaches no
    bound from T = 2 to `longest`. The bound rises with T, so T is found by bisection.
    """
    periods, bounds = np.empty(len(counts)), np.empty(len(counts))
    log_x, log_u = np.empty(samples.shape[1]), np.empty(samples.shape[1])
    for series in range(len(counts)):
        periods[series] = bounds[series] = np.nan
        n = m = 0
        for x in samples[series]:
            n += not math.isnan(x)
        for i in range(n):
            if samples[series, i] > 0:
                log_x[m], log_u[m] = math.log(samples[series, i]), math.log((i + 1) / n)
                m += 1
        reached, beyond, period = 1, longest + 1, 2
        while beyond - reached > 1:
            log_bound = _minimise_bound(log_x[:m], log_u[:m], n, period, alpha_max, beta_max)[0] if m else -np.inf
            if log_bound <= math.log(counts[series]):
                reached, periods[series], bounds[series] = period, period, math.exp(log_bound)
            else:
                beyond = period
            period = (reached + beyond) // 2
    return periods, bounds


@inner_kernel
def _minimise_bound(
    log_x: Floats, log_u: Floats, n: int, period: int, alpha_max: float, beta_max: float
) -> tuple[float, float, float]:
    """Return the logarithm of the upper bound, with its α and β. `log_x` leaves out the zeros of the sample.

    The bound's logarithm is g/α, where g is convex in α and β. So for each α the best β is the one root of a rising
    slope, and the best α is the one root of α·g′ − g, which rises too.
    """
    log_share = math.log(1 - 1 / period)
    alpha, beta, alpha_low, alpha_high = alpha_max, beta_max, 0.0, np.inf
    while True:
        beta_low, beta_high = 0.0, np.inf
        while True:
            log_sum, mean_x, mean_u, xx, xu, uu = _tilted_moments(log_x, log_u, alpha, beta)
            following, beta_low, beta_high = _newton(beta, mean_u - log_share, uu, beta_low, beta_high, beta_max)
            if not abs(following - beta) > _PRECISION:
                break
            beta = following
        g = log_sum + math.log(period / n) - beta * log_share
        curvature = xx - xu * xu / uu if MIN_POWER < beta < beta_max else xx
        following, alpha_low, alpha_high = _newton(
            alpha, alpha * mean_x - g, alpha * curvature, alpha_low, alpha_high, alpha_max
        )
        if not abs(following - alpha) > _PRECISION:
            return g / alpha, alpha, beta
        alpha = following


@inner_kernel
def _newton(at: float, value: float, slope: float, low: float, high: float, most: float) -> tuple[float, float, float]:
    """Step toward the root of a rising function, within the allowed powers. Return the new point and bracket."""
    low, high = (low, at) if value > 0 else (at, high)
    target = min(max(at - value / max(slope, 1e-300), MIN_POWER), most)
    if target != at and not low < target < high:
        target = (max(low, MIN_POWER) + min(high, most)) / 2
    return target, low, high


@inner_kernel
def _tilted_moments(
    log_x: Floats, log_u: Floats, alpha: float, beta: float
) -> tuple[float, float, float, float, float, float]:
    """Return log Σ x^α·u^β and, under those weights, the means, variances and covariance of log x and log u."""
    top = log_x[len(log_x) - 1]
    total = x = u = xx = xu = uu = 0.0
    for i in range(len(log_x)):
        dx, du = log_x[i] - top, log_u[i]
        weight = math.exp(alpha * dx + beta * du)
        total, x, u = total + weight, x + weight * dx, u + weight * du
        xx, xu, uu = xx + weight * dx * dx, xu + weight * dx * du, uu + weight * du * du
    x, u = x / total, u / total
    return math.log(total) + alpha * top, x + top, u, xx / total - x * x, xu / total - x * u, uu / total - u * u
