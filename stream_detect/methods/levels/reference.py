"""Work out what the season and the trend of earlier years would give in the window, and how far counts stray from it.

The words and symbols are those of `search`.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.levels.screening import week_to_week_phi
from stream_detect.methods.levels.spans import (
    BLOCK,
    BLOCKS,
    BLOCKS_A_YEAR,
    HALF_YEAR_BLOCKS,
    LONGEST_WINDOW,
    YEAR,
    YEARS,
)
from stream_detect.methods.numerics.compiled import inner_kernel
from stream_detect.methods.numerics.vector_math import exp, log1p

_UNSEEN_SEASONS_VARIANCE = 0.3  # This is the variance of the size of a season, on the log scale, if only one is known.
_TREND_VARIANCE = 0.12**2  # This is the prior variance of the trend in a year, on the log scale.
_MAX_QUARTERLY_PHI = 10.0  # More than this comes from seasons and levels that vary, which have variances of their own.


class Workspace(NamedTuple):
    """The arrays that are reused for every series, because the inner kernels must not allocate any.

    `mu` has an element for each week, and `sums` holds the running totals of `accumulate`.

    Those from `cases` to `weights` have an element for each block of the reference, oldest first. The rest have one for
    each block of the year, starting with the first block of the window. `season` is the rate at that time of year.
    `share` rises from 0 to 1 with the part of that rate that lies above the lowest of the year, and repeats each year.
    """

    mu: Floats
    sums: Floats
    cases: Floats
    exposure: Floats
    share: Floats
    fitted: Floats
    residuals: Floats
    noises: Floats
    weights: Floats
    season: Floats
    window_cases: Floats
    window_mu: Floats
    window_weights: Floats
    ratios: Floats


class Noise(NamedTuple):
    """How far counts stray from a reference. `block`, `level`, `season` and `trend` are variances on the log scale.

    Attributes:
        quarterly_phi: The phi of three months' totals, which is higher where neighbouring weeks move together.
        block: What a block varies beyond `phi`.
        level: What half a year varies beyond its blocks.
        season: What the size of a season varies. It affects only the seasonal share of a block.
        trend: The uncertainty that the trend brings to the window.
        cases: The cases on which the reference rests.
        years: The number of years that it covers.
    """

    phi: float
    quarterly_phi: float
    block: float
    level: float
    season: float
    trend: float
    cases: float
    years: float


def new_workspace(weeks: int) -> Workspace:
    """Allocate the arrays for series of so many weeks."""
    return Workspace(np.empty(weeks), np.zeros((4, weeks + 1)), *np.empty((7, BLOCKS)), *np.empty((5, BLOCKS_A_YEAR)))


@inner_kernel
def fit_reference(y: Floats, e: Floats, start: int, now: int, work: Workspace) -> Noise:
    """Fit a season and a trend to the blocks before `start`, and write mu. It is 0 where nothing can be compared."""
    cases, exposure, first = work.cases, work.exposure, start - BLOCKS * BLOCK
    for block in range(BLOCKS):
        in_block = people = 0.0
        for offset in range(BLOCK):
            week = first + block * BLOCK + offset
            if week >= 0:
                in_block, people = in_block + y[week], people + e[week]
        cases[block], exposure[block] = in_block, people
    phi = max(week_to_week_phi(work.sums, first, start), week_to_week_phi(work.sums, start - 2 * YEAR, start))
    _cap_outbreaks(cases, exposure, phi)
    total, blocks = 0.0, 0
    for block in range(BLOCKS):
        total, blocks = total + cases[block], blocks + (exposure[block] > 0)
    years, trend, trend_variance = max(blocks / BLOCKS_A_YEAR, 1.0), 0.0, 0.0
    by_block = by_level = by_season = 0.0
    for number in range(3):
        _fit_season(trend, work)
        if number:  # Until the trend is roughly in place, its misfit would pass for noise.
            by_block, by_level, by_season = _extra_variances(phi, years, work)
        score, information = _score_trend(phi, by_block + HALF_YEAR_BLOCKS * by_level, by_season, work)
        trend_variance = 1 / (information + 1 / _TREND_VARIANCE)
        trend += min(1.0, max(-1.0, (score - trend / _TREND_VARIANCE) * trend_variance))
    _fit_season(trend, work)
    earliest, rate = max(now - LONGEST_WINDOW, 0), 0.0
    for week in range(earliest, now):
        if week == earliest or (week - start) % BLOCK == 0:
            block = (week - start) // BLOCK
            rate = work.season[block % BLOCKS_A_YEAR] * math.exp(trend * block / BLOCKS_A_YEAR)
        work.mu[week] = e[week] * rate

    weight, age = 1e-100, 0.0
    for block in range(BLOCKS):
        weight, age = weight + work.fitted[block], age + work.fitted[block] * (BLOCKS - block)
    by_trend = trend_variance * (age / weight / BLOCKS_A_YEAR + (now - start) / (2 * YEAR)) ** 2
    return Noise(phi, _quarterly_phi(phi, years, work), by_block, by_level, by_season, by_trend, total, years)


@inner_kernel
def _quarterly_phi(phi: float, years: float, work: Workspace) -> float:
    """Estimate phi from the residuals of three blocks at a time. This matters most for sparse counts."""
    squares, cases = 0.0, 1e-100
    for block in range(2, BLOCKS):
        fitted = work.fitted[block - 2] + work.fitted[block - 1] + work.fitted[block]
        squares += (work.cases[block - 2] + work.cases[block - 1] + work.cases[block] - fitted) ** 2
        cases += fitted
    return max(min(squares / cases / max(1 - 1 / years, 0.25), _MAX_QUARTERLY_PHI), phi)


@inner_kernel
def _cap_outbreaks(cases: Floats, exposure: Floats, phi: float) -> None:
    """At each time of year, bring the highest of three or more years down to near the second highest."""
    for place in range(BLOCKS_A_YEAR):
        top, highest, second, years = place, 0.0, 0.0, 0
        for block in range(place, BLOCKS, BLOCKS_A_YEAR):
            if exposure[block] > 0:
                rate, years = cases[block] / exposure[block], years + 1
                if rate > highest:
                    top, highest, second = block, rate, highest
                else:
                    second = max(second, rate)
        if years >= 3:
            usual = second * exposure[top]
            cases[top] = min(cases[top], 1.5 * usual + 3 * math.sqrt(phi * (usual + 1)))


@inner_kernel
def _fit_season(trend: float, work: Workspace) -> None:
    """Write `season`, `share` and `fitted`. A time of year with no known count gets the rate 0."""
    season, share, fitted, lowest = work.season, work.share, work.fitted, np.inf
    for block in range(BLOCKS):
        fitted[block] = work.exposure[block] * exp(trend * (block - BLOCKS) * (1 / BLOCKS_A_YEAR))
    for place in range(BLOCKS_A_YEAR):
        cases, exposure = 0.5 / BLOCKS_A_YEAR, 0.0  # A series with no case at all is taken to have had half a case.
        for year in range(YEARS):
            block = place + year * BLOCKS_A_YEAR
            cases, exposure = cases + work.cases[block], exposure + fitted[block]
        season[place] = cases / exposure if exposure > 0 else 0.0
        if exposure > 0:  # The lowest of many rates is low by chance, so each is taken at the top of its range.
            lowest = min(lowest, (cases + 2 * math.sqrt(cases) + 1) / exposure)
    for place in range(BLOCKS_A_YEAR):
        rate = season[place]
        # The flanks of a season vary as much as its peak, since a season may come early or late.
        seasonal = max(1 - (lowest / rate) ** 2, 0.0) if rate > 0 else 0.0
        for year in range(YEARS):
            share[place + year * BLOCKS_A_YEAR] = seasonal
            fitted[place + year * BLOCKS_A_YEAR] *= rate


@inner_kernel
def _score_trend(phi: float, by_block: float, by_season: float, work: Workspace) -> tuple[float, float]:
    """Return the score and the information of the trend, which come from comparing years at the same time of year."""
    score = information = 0.0
    for place in range(BLOCKS_A_YEAR):
        total, surplus, moment, mean, square = 1e-100, 0.0, 0.0, 0.0, 0.0
        extra = by_block + HALF_YEAR_BLOCKS * by_season * work.share[place] ** 2
        for year in range(YEARS):
            block = place + year * BLOCKS_A_YEAR
            mu = work.fitted[block]
            per_ratio = 1 / (phi + extra * mu)
            weight, residual = mu * per_ratio, (work.cases[block] - mu) * per_ratio
            total, mean, square = total + weight, mean + weight * year, square + weight * year * year
            surplus, moment = surplus + residual, moment + residual * year
        score, information = score + moment - surplus * mean / total, information + square - mean * mean / total
    return score, information


@inner_kernel
def _extra_variances(phi: float, years: float, work: Workspace) -> tuple[float, float, float]:
    """Return the variances `block`, `level` and `season` of `Noise`, from the residuals of the fitted blocks."""
    residuals, noises, weights, share = work.residuals, work.noises, work.weights, work.share
    widening = 1 / math.sqrt(max(1 - 1 / years, 0.25))  # The fit takes a part of the variance out of the residuals.
    for block in range(BLOCKS):
        residuals[block] = widening * log1p((work.cases[block] - work.fitted[block]) / (work.fitted[block] + phi))
    # The squared residuals are regressed on the squared seasonal share of their blocks.
    total, mean_x, mean_y, squares, products = 1e-100, 0.0, 0.0, 0.0, 0.0
    for block in range(BLOCKS):
        mu = work.fitted[block]
        # A block with many cases counts once, so that the peak of a season does not outweigh the rest.
        each, noise = mu / (mu + 20 * phi), phi * mu / (mu + phi) ** 2
        weight, x, surplus = each**2, share[block] ** 2, residuals[block] ** 2 - noise
        weights[block], noises[block] = each, noise
        total, mean_x, mean_y = total + weight, mean_x + weight * x, mean_y + weight * surplus
        squares, products = squares + weight * x * x, products + weight * x * surplus
    mean_x, mean_y = mean_x / total, mean_y / total
    by_season = (products / total - mean_x * mean_y) / (squares / total - mean_x**2 + 0.01)
    by_season = max(min(by_season, mean_y / (mean_x + 1e-9)), 0.0)
    by_block = max(mean_y - by_season * mean_x, 0.0)

    # Each block ends a half year, in which the blocks that depend on the size of a season count for less.
    for block in range(BLOCKS):
        weights[block] /= 1 + 100 * by_season * share[block] ** 2
    total, surplus = 1e-100, 0.0
    for first in range(BLOCKS + 1 - HALF_YEAR_BLOCKS):
        weight = residual = noise = seasonal = 0.0
        for offset in range(HALF_YEAR_BLOCKS):
            each, block = weights[first + offset], first + offset
            weight, residual = weight + each, residual + each * residuals[block]
            noise, seasonal = noise + each**2 * (noises[block] + by_block), seasonal + each * share[block]
        total, surplus = total + weight**2, surplus + residual**2 - noise - by_season * seasonal**2
    # A short history says little about how much the seasons and the level vary.
    return by_block, max(surplus / total, 0.0), max(by_season, _UNSEEN_SEASONS_VARIANCE / years**3)
