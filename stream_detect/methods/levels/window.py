"""Compare the window with its reference: by what factor it differs, since when, and whether that is a change of level.

The words and symbols are those of `search`.
"""

import math

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.levels.reference import CASES, EXPOSURE, SEASON, SHARE, Noise, Workspace
from stream_detect.methods.levels.spans import BLOCK, BLOCKS, BLOCKS_A_YEAR, HALF_YEAR_BLOCKS
from stream_detect.methods.numerics.compiled import inlined, inner_kernel
from stream_detect.methods.numerics.vector_math import log1p

_MIN_FACTOR, MIN_FACTOR_IN_PART, _MAX_FACTOR = 1.25, 1.15, 1e6
# A step must exceed so many standard deviations of the series' usual variation, and of its season and trend. Each half
# of its window must exceed the third number.
_NOISE_DEVIATIONS, _MODEL_DEVIATIONS, _PART_DEVIATIONS = 5.5, 3.0, 3.0
# In a strong season, the highest block has this many times the cases of the lowest. It takes less if the size of the
# season has a variance above `_VARYING_SEASONS`.
_STRONG_SEASON, _STRONG_VARYING_SEASON, _VARYING_SEASONS = 3.0, 2.0, 0.15**2
_MIN_KNOWN = 0.6  # This share of a window must have both a count and a reference.


@inner_kernel
def factor(y: Floats, start: int, now: int, noise: Noise, work: Workspace) -> float:
    """Add the window up in blocks, and return its ratio to the reference. A few odd blocks have little effect on it."""
    cases, mu, ratios, blocks, known = work.window_cases, work.window_mu, work.ratios, (now - start) // BLOCK, 0
    for block in range(blocks):
        cases[block] = mu[block] = 0.0
        for week in range(start + block * BLOCK, start + (block + 1) * BLOCK if block < blocks - 1 else now):
            if work.mu[week] > 0:
                cases[block] += y[week]
                mu[block] += work.mu[week]
        if mu[block] > 0:
            place, known = known, known + 1
            while place and ratios[place - 1] > cases[block] / mu[block]:
                ratios[place], place = ratios[place - 1], place - 1
            ratios[place] = cases[block] / mu[block]
    if not known:
        return 1.0
    median, above, below, most = (ratios[(known - 1) // 2] + ratios[known // 2]) / 2, 0.0, 0.0, 0.0
    for block in range(blocks):
        usual = median * mu[block]
        limit = 0.2 * usual + 3 * math.sqrt(noise.phi * (usual + 1) * (1 + median / noise.years))
        extra = noise.block + HALF_YEAR_BLOCKS * noise.season * work.blocks[SHARE, block] ** 2
        work.window_weights[block] = weight = 1 / (noise.phi + extra * max(usual, mu[block]))
        most = max(most, weight)
        above += weight * min(max(cases[block], usual - limit), usual + limit)
        below += weight * mu[block]
    return min(max(max(above, 0.5 * most) / below, 1 / _MAX_FACTOR), _MAX_FACTOR)


@inner_kernel
def window_totals(start: int, now: int, work: Workspace) -> tuple[float, float]:
    """Return the cases and the reference of the window that `factor` has added up."""
    cases = expected = 0.0
    for block in range((now - start) // BLOCK):
        cases, expected = cases + work.window_cases[block], expected + work.window_mu[block]
    return cases, expected


@inlined
def _evidence(count: float, mu: float, f: float, phi: float) -> float:
    """Return the log-likelihood ratio of f·mu against mu for one week, which may vary by a fifth beyond phi."""
    size = 25.0 * phi
    ratio = (count * log1p(f - 1) - (count + size) * log1p((f - 1) * mu / (size + mu))) / phi
    return ratio if mu > 0 else 0.0


@inner_kernel
def likeliest_start(y: Floats, earliest: int, now: int, f: float, noise: Noise, work: Workspace) -> int:
    """Return the week from which the counts best fit the factor. No one week can outweigh several others."""
    for week in range(max(earliest, 0), now):
        work.evidence[week] = min(4.0, max(-4.0, _evidence(y[week], work.mu[week], f, noise.phi)))
    start, total, best = now, 0.0, 0.0
    for week in range(now - 1, earliest - 1, -1):
        total += work.evidence[week]
        if total > best:
            start, best = week, total
    return start


@inner_kernel
def is_beyond_noise(start: int, now: int, f: float, noise: Noise, work: Workspace, bar: float) -> bool:
    """Return whether the factor is too large for chance, and for the changes that the series shows in any year."""
    if abs(math.log(f)) < math.log(_MIN_FACTOR):
        return False
    total = squares = share = expected = 0.0
    for block in range((now - start) // BLOCK):
        weight = work.window_weights[block] * work.window_mu[block]
        total, squares, share = total + weight, squares + weight**2, share + weight * work.blocks[SHARE, block]
        expected += weight * work.window_weights[block]
    deviance = _deviance(f, total**2 / expected, noise.years)
    extra = (noise.block * squares / total**2 + noise.level) * (1 + 1 / noise.years) / math.log(f) ** 2
    by_chance = max(noise.phi / deviance + extra, noise.quarterly_phi / deviance)
    by_year = noise.season * (share / total) ** 2 * (1 + 1 / noise.years) + noise.trend
    return _NOISE_DEVIATIONS**2 * by_chance + _MODEL_DEVIATIONS**2 * by_year / math.log(f) ** 2 < 1 / bar**2


@inner_kernel
def _deviance(f: float, expected: float, years: float) -> float:
    """Return the Poisson deviance of f times the expected cases against the same weeks of earlier years."""
    cases, before = max(f * expected, 1e-9), expected * years
    pooled = (cases + before) / (expected + before)
    return 2 * (cases * math.log(cases / expected / pooled) - before * math.log(pooled))


@inner_kernel
def _ratio_if_clear(first: int, end: int, f: float, noise: Noise, work: Workspace) -> float:
    """Return the ratio of some blocks of the window to the reference, or 1 if chance could explain it."""
    cases = expected = 0.0
    for block in range(first, end):
        cases, expected = cases + work.window_cases[block], expected + work.window_mu[block]
    if expected == 0:
        return f
    ratio = max(cases / expected, 1 / _MAX_FACTOR)
    return ratio if _deviance(ratio, expected, noise.years) > _PART_DEVIATIONS**2 * noise.quarterly_phi else 1.0


@inner_kernel
def is_consistent(
    y: Floats, e: Floats, start: int, now: int, f: float, lasting: bool, noise: Noise, work: Workspace
) -> bool:
    """Return whether nearly all of the window is nearer to the new level than to the old, up to its last weeks."""
    cases, mu, blocks, sign = work.window_cases, work.window_mu, (now - start) // BLOCK, 1 if f > 1 else -1
    between = math.sqrt(f) if lasting else min(math.sqrt(f), 1.5)
    known, weeks, latest = 0, 0, 0.0
    for week in range(now - 1, start - 1, -1):
        if work.mu[week] > 0:
            known, latest = known + 1, latest + _evidence(y[week], work.mu[week], between**2, noise.phi)
            if known > 1 and latest < -3:  # The last week alone may be low because its reports are delayed.
                return False
        weeks += 1
        if weeks == BLOCK and not known:
            return False
    if known < _MIN_KNOWN * weeks:
        return False
    dissenting = 0
    for block in range(blocks):
        if sign * (cases[block] - between * mu[block]) < 0:
            dissenting += 1 if block < blocks - 1 else blocks
    if dissenting > blocks // 5:
        return False
    if lasting:
        # The second half is held against the first too, because an outbreak that fades slowly is no step.
        first = _ratio_if_clear(0, blocks // 2, f, noise, work)
        second = _ratio_if_clear(blocks // 2, blocks, f, noise, work)
        least = max(sign * math.log(between), math.log(MIN_FACTOR_IN_PART))
        if sign * math.log(first) < least or sign * math.log(second) < max(least, math.log(first) / 2):
            return False
    return _differs_without_trend(e, start, now, sign, work) and _shows_in_low_season(blocks, between, noise, work)


@inner_kernel
def _differs_without_trend(e: Floats, start: int, now: int, sign: int, work: Workspace) -> bool:
    """Return whether the window also differs from the last year. If it does not, a trend has only come to its end."""
    expected = 0.0
    for week in range(start, now):
        block = BLOCKS - BLOCKS_A_YEAR + (week - start) // BLOCK
        if work.mu[week] > 0:
            known = work.blocks[EXPOSURE, block] > 0
            expected += e[week] * work.blocks[CASES, block] / work.blocks[EXPOSURE, block] if known else work.mu[week]
    ratio = (window_totals(start, now, work)[0] + 0.5) / (expected + 0.5)
    return sign * math.log(ratio) > math.log(MIN_FACTOR_IN_PART)


@inner_kernel
def _shows_in_low_season(blocks: int, between: float, noise: Noise, work: Workspace) -> bool:
    """Return whether a series with a strong season shows the change outside it too. A severe season does not."""
    season, highest, lowest = work.blocks[SEASON, :BLOCKS_A_YEAR], 0.0, np.inf
    for rate in season:
        if rate > 0:
            highest, lowest = max(highest, rate), min(lowest, rate)
    varying = noise.season + noise.block > _VARYING_SEASONS
    strong = _STRONG_VARYING_SEASON if varying else _STRONG_SEASON
    if highest < strong * lowest or noise.cases < 5 * BLOCKS_A_YEAR * noise.phi:
        return True
    # Where the seasons differ in size, even their edges do, so only the lowest months of the year can show a step.
    most_lower = 3 if varying else 6
    cases, expected, low_blocks = 0.0, 0.0, 0
    for block in range(blocks):
        lower = 0
        for rate in season:
            lower += 0 < rate < season[block]
        if work.window_mu[block] > 0 and (lower <= most_lower or work.blocks[SHARE, block] < 0.1):
            cases, expected = cases + work.window_cases[block], expected + work.window_mu[block]
            low_blocks += 1
    sign = 1 if between > 1 else -1
    beyond_noise = (cases - expected) ** 2 > 4 * noise.phi * max(cases, expected)
    least = max(between ** (sign * (1.5 if varying else 1.0)), _MIN_FACTOR) ** sign
    return low_blocks >= 2 and beyond_noise and sign * (cases - least * expected) > 0
