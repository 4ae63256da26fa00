"""Work out what the season and the trend of earlier years would give in the window, and how far counts stray from it.

The words and symbols are those of `search`. The kernels hold the 13 blocks of one year in their `lanes`.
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
from stream_detect.methods.numerics.compiled import inlined, inner_kernel, lanes_kernel
from stream_detect.methods.numerics.lane_tables import lane_table, total
from stream_detect.methods.numerics.lanes import WIDTH, Lanes, exp, filled, log, read, where, write

_UNSEEN_SEASONS_VARIANCE = 0.3  # This is the variance of the size of a season, on the log scale, if only one is known.
_TREND_VARIANCE = 0.12**2  # This is the prior variance of the trend in a year, on the log scale.
_MAX_QUARTERLY_PHI = 10.0  # More than this comes from seasons and levels that vary, which have variances of their own.

# These are the rows of `Workspace.blocks`. The first four have a column for each block of the reference, oldest first.
# SEASON is the rate at each time of year, starting with the first block of the window. SHARE rises from 0 to 1 with the
# part of that rate that lies above the lowest of the year. The other rows are for the kernels' own ends.
CASES, EXPOSURE, _FITTED, _NUMBER, SEASON, SHARE, _WEIGHTS, _RESIDUALS, _NOISES, _SEASONAL = range(10)


class Workspace(NamedTuple):
    """The arrays that are reused for every series, because the inner kernels must not allocate any.

    `mu` and `evidence` have an element for each week, and `sums` holds the running totals of `accumulate`. The last
    four have an element for each block of the window.
    """

    mu: Floats
    evidence: Floats
    sums: Floats
    blocks: Floats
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
    blocks = lane_table(_SEASONAL + 1, BLOCKS + WIDTH - 1)
    blocks[_NUMBER] = np.arange(blocks.shape[1])
    return Workspace(np.empty(weeks), np.empty(weeks), np.zeros((4, weeks + 1)), blocks, *np.empty((4, BLOCKS_A_YEAR)))


@inner_kernel
def fit_reference(e: Floats, start: int, now: int, work: Workspace) -> Noise:
    """Fit a season and a trend to the blocks before `start`, and write mu. It is 0 where nothing can be compared."""
    table, first = work.blocks, start - BLOCKS * BLOCK
    for block in range(BLOCKS):
        begin, end = max(first + block * BLOCK, 0), max(first + (block + 1) * BLOCK, 0)
        table[CASES, block] = work.sums[0, end] - work.sums[0, begin]
        table[EXPOSURE, block] = work.sums[1, end] - work.sums[1, begin]
    phi = max(week_to_week_phi(work.sums, first, start), week_to_week_phi(work.sums, start - 2 * YEAR, start))
    _cap_outbreaks(table, phi)
    cases, blocks = 0.0, 0
    for block in range(BLOCKS):
        cases, blocks = cases + table[CASES, block], blocks + (table[EXPOSURE, block] > 0)
    years, trend, trend_variance = max(blocks / BLOCKS_A_YEAR, 1.0), 0.0, 0.0
    by_block = by_level = by_season = 0.0
    for number in range(3):
        _fit_season(trend, table)
        if number:  # Until the trend is roughly in place, its misfit would pass for noise.
            by_block, by_level, by_season = _extra_variances(phi, years, table)
        score, information = _score_trend(phi, by_block + HALF_YEAR_BLOCKS * by_level, by_season, table)
        trend_variance = 1 / (information + 1 / _TREND_VARIANCE)
        trend += min(1.0, max(-1.0, (score - trend / _TREND_VARIANCE) * trend_variance))
    _fit_season(trend, table)
    earliest = max(now - LONGEST_WINDOW, 0)
    oldest = (earliest - start) // BLOCK
    growth, each_block = math.exp(trend * oldest / BLOCKS_A_YEAR), math.exp(trend / BLOCKS_A_YEAR)
    for block in range(oldest, (now - 1 - start) // BLOCK + 1):
        rate, growth = table[SEASON, block % BLOCKS_A_YEAR] * growth, growth * each_block
        for week in range(max(start + block * BLOCK, earliest), min(start + (block + 1) * BLOCK, now)):
            work.mu[week] = e[week] * rate

    weight, age = 1e-100, 0.0
    for block in range(BLOCKS):
        weight, age = weight + table[_FITTED, block], age + table[_FITTED, block] * (BLOCKS - block)
    by_trend = trend_variance * (age / weight / BLOCKS_A_YEAR + (now - start) / (2 * YEAR)) ** 2
    return Noise(phi, _quarterly_phi(phi, years, table), by_block, by_level, by_season, by_trend, cases, years)


@inner_kernel
def _quarterly_phi(phi: float, years: float, table: Floats) -> float:
    """Estimate phi from the residuals of three blocks at a time. This matters most for sparse counts."""
    cases, fitted, squares, expected = table[CASES], table[_FITTED], 0.0, 1e-100
    for block in range(BLOCKS - 2):
        mu = fitted[block] + fitted[block + 1] + fitted[block + 2]
        squares += (cases[block] + cases[block + 1] + cases[block + 2] - mu) ** 2
        expected += mu
    return max(min(squares / expected / max(1 - 1 / years, 0.25), _MAX_QUARTERLY_PHI), phi)


@inlined
def _year(table: Floats, row: int, year: int) -> Lanes:
    """Return the blocks of one year, with 0 in the lanes that are left over."""
    return where(read(table, _NUMBER, 0) < BLOCKS_A_YEAR, read(table, row, year * BLOCKS_A_YEAR), 0.0)


@lanes_kernel
def _cap_outbreaks(table: Floats, phi: float) -> None:
    """At each time of year, bring the highest of three or more years down to near the second highest."""
    top = highest = second = years = filled(0.0)
    for year in range(YEARS):
        exposure = _year(table, EXPOSURE, year)
        rate = where(exposure > 0, _year(table, CASES, year) / exposure, 0.0)
        top, second, highest = where(rate > highest, year, top), max(second, min(rate, highest)), max(highest, rate)
        years += where(exposure > 0, 1.0, 0.0)
    for year in range(YEARS):
        cases, usual = read(table, CASES, year * BLOCKS_A_YEAR), second * _year(table, EXPOSURE, year)
        capped = min(cases, 1.5 * usual + 3 * math.sqrt(phi * (usual + 1)))
        write(table, CASES, year * BLOCKS_A_YEAR, where((top == year) & (years >= 3), capped, cases))


@lanes_kernel
def _fit_season(trend: float, table: Floats) -> None:
    """Write SEASON, SHARE and the fitted counts. A time of year with no known count gets the rate 0."""
    oldest, each_year = exp((read(table, _NUMBER, 0) - BLOCKS) * (trend / BLOCKS_A_YEAR)), math.exp(trend)
    # A series with no case at all is taken to have had half a case.
    cases, exposure, growth = filled(0.5 / BLOCKS_A_YEAR), filled(0.0), oldest
    for year in range(YEARS):
        cases, exposure = cases + _year(table, CASES, year), exposure + _year(table, EXPOSURE, year) * growth
        growth *= each_year
    season, growth, lowest = where(exposure > 0, cases / exposure, 0.0), oldest, np.inf
    for year in range(YEARS):
        write(table, _FITTED, year * BLOCKS_A_YEAR, season * _year(table, EXPOSURE, year) * growth)
        growth *= each_year
    # The lowest of many rates is low by chance, so each is taken at the top of its range.
    write(table, SEASON, 0, where(exposure > 0, (cases + 2 * math.sqrt(cases) + 1) / exposure, np.inf))
    for place in range(BLOCKS_A_YEAR):
        lowest = min(lowest, table[SEASON, place])
    write(table, SEASON, 0, season)
    # The flanks of a season vary as much as its peak, since a season may come early or late.
    write(table, SHARE, 0, where(season > 0, max(1 - (lowest / season) * (lowest / season), 0.0), 0.0))


@lanes_kernel
def _score_trend(phi: float, by_block: float, by_season: float, table: Floats) -> tuple[float, float]:
    """Return the score and the information of the trend, which come from comparing years at the same time of year."""
    share, weights = read(table, SHARE, 0), filled(1e-100)
    extra = by_block + HALF_YEAR_BLOCKS * by_season * share * share
    surplus = moment = mean = square = filled(0.0)
    for year in range(YEARS):
        mu = _year(table, _FITTED, year)
        per_ratio = 1 / (phi + extra * mu)
        weight, residual = mu * per_ratio, (_year(table, CASES, year) - mu) * per_ratio
        weights, mean, square = weights + weight, mean + weight * year, square + weight * (year * year)
        surplus, moment = surplus + residual, moment + residual * year
    return total(moment - surplus * (mean / weights)), total(square - mean * (mean / weights))


@lanes_kernel
def _extra_variances(phi: float, years: float, table: Floats) -> tuple[float, float, float]:
    """Return the variances `block`, `level` and `season` of `Noise`, from the residuals of the fitted blocks."""
    widening = 1 / math.sqrt(max(1 - 1 / years, 0.25))  # The fit takes a part of the variance out of the residuals.
    # The squared residuals are regressed on the squared seasonal share of their blocks.
    share, weights, surplus = read(table, SHARE, 0), filled(0.0), filled(0.0)
    for year in range(YEARS):
        mu, at = _year(table, _FITTED, year), year * BLOCKS_A_YEAR
        # A block with many cases counts once, so that the peak of a season does not outweigh the rest.
        each, per_mu = mu / (mu + 20 * phi), 1 / (mu + phi)
        residual, noise = widening * log((_year(table, CASES, year) + phi) * per_mu), phi * mu * per_mu * per_mu
        weights, surplus = weights + each * each, surplus + each * each * (residual * residual - noise)
        write(table, _WEIGHTS, at, each)
        write(table, _RESIDUALS, at, residual)
        write(table, _NOISES, at, noise)
        write(table, _SEASONAL, at, share)
    x, weight = share * share, 1e-100 + total(weights)
    mean_x, mean_y = total(weights * x) / weight, total(surplus) / weight
    by_season = (total(surplus * x) / weight - mean_x * mean_y) / (total(weights * x * x) / weight - mean_x**2 + 0.01)
    by_season = max(min(by_season, mean_y / (mean_x + 1e-9)), 0.0)
    by_block = max(mean_y - by_season * mean_x, 0.0)
    # A short history says little about how much the seasons and the level vary.
    return by_block, _level_variance(by_block, by_season, table), max(by_season, _UNSEEN_SEASONS_VARIANCE / years**3)


@lanes_kernel
def _level_variance(by_block: float, by_season: float, table: Floats) -> float:
    """Return what half a year varies beyond its blocks, from the rows that `_extra_variances` has written.

    Each block starts a half year, in which the blocks that depend on the size of a season count for less.
    """
    for at in range(0, BLOCKS, WIDTH):
        share = read(table, _SEASONAL, at)
        write(table, _WEIGHTS, at, read(table, _WEIGHTS, at) / (1 + 100 * by_season * share * share))
    squares, surplus, half_years = filled(0.0), filled(0.0), BLOCKS + 1 - HALF_YEAR_BLOCKS
    for first in range(0, half_years, WIDTH):
        weight = residual = noise = seasonal = filled(0.0)
        for at in range(first, first + HALF_YEAR_BLOCKS):
            each = read(table, _WEIGHTS, at)
            weight, residual = weight + each, residual + each * read(table, _RESIDUALS, at)
            noise += each * each * (read(table, _NOISES, at) + by_block)
            seasonal += each * read(table, _SEASONAL, at)
        is_whole = read(table, _NUMBER, first) < half_years
        squares += where(is_whole, weight * weight, 0.0)
        surplus += where(is_whole, residual * residual - noise - by_season * seasonal * seasonal, 0.0)
    return float(max(total(surplus) / (1e-100 + total(squares)), 0.0))
