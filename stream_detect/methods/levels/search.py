"""Find the weeks at which the level of a series changed for good. docs/new_levels.md gives the rules in words.

The latest weeks are the *window*. They are compared with a *reference*, which is what the season and the trend of the
five years before the window would give. Counts are added up in *blocks* of four weeks, so a year has 13.

In the kernels, y is the weekly count, e its exposure (0 for a missing week), mu the reference, f the factor of a step
and phi the variance divided by the mean. The exposure includes the earlier steps, so each step is found only once.
The kernels share one file because numba compiles a kernel again only when its own file changes.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

# These are the columns of a table of changes. SINCE is the first week at the new level, and FOUND the week before which
# the window ended. CLEAR is 1 if the series' own counts prove the change, and LEARNT is 1 for a step.
SERIES, SINCE, FOUND, FACTOR, CASES, EXPECTED, CLEAR, LEARNT = range(8)
COLUMNS = LEARNT + 1

LASTING_WEEKS, UNDER_WAY_WEEKS = 26, 8
_YEAR, _BLOCK, _BLOCKS_A_YEAR, _YEARS = 52, 4, 13, 5
_BLOCKS, _HALF_YEAR_BLOCKS = _YEARS * _BLOCKS_A_YEAR, 6
_LONGEST_WINDOW = _YEAR
WEEKS_READ = _YEARS * _YEAR + _LONGEST_WINDOW
# One step is often followed by another, so for two years the next needs only this share of the usual evidence.
_UNSETTLED_WEEKS, _UNSETTLED_BAR = 2 * _YEAR, 0.7
# Two changes are learnt sooner. One is the end of a learnt rise, which may have been a long outbreak, because outbreaks
# are missed until then. The other began while the last step was being learnt, and goes on in the same direction.
_SOONER_WEEKS, _STILL_MOVING_WEEKS = 12, LASTING_WEEKS + 2

_MIN_FACTOR, _MIN_FACTOR_IN_PART, _MIN_INHERITED, _MAX_FACTOR = 1.25, 1.15, 1.05, 1e6
# A step must exceed so many standard deviations of the series' usual variation, and of its season and trend. Each half
# of its window must exceed the third number.
_NOISE_DEVIATIONS, _MODEL_DEVIATIONS, _PART_DEVIATIONS = 5.5, 3.0, 3.0
_UNSEEN_SEASONS_VARIANCE = 0.3  # This is the variance of the size of a season, on the log scale, if only one is known.
_TREND_VARIANCE = 0.12**2  # This is the prior variance of the trend in a year, on the log scale.
# In a strong season, the highest block has this many times the cases of the lowest. It takes less if the size of the
# season has a variance above `_VARYING_SEASONS`.
_STRONG_SEASON, _STRONG_VARYING_SEASON, _VARYING_SEASONS = 3.0, 2.0, 0.15**2
_MAX_QUARTERLY_PHI = 10.0  # More than this comes from seasons and levels that vary, which have variances of their own.
_MIN_KNOWN = 0.6  # This share of a window must have both a count and a reference.


class _Workspace(NamedTuple):
    """The arrays that are reused for every series, because the inner kernels must not allocate any.

    `mu` has an element for each week, and `sums` holds the running totals of `_accumulate`.

    Those from `cases` to `weights` have an element for each block of the reference, oldest first. The rest have one for
    each block of the year, starting with the first block of the window. `season` is the rate at that time of year, and
    `share` rises from 0 to 1 with the part of it that lies above the lowest rate of the year.
    """

    mu: Floats
    sums: Floats
    cases: Floats
    exposure: Floats
    growth: Floats
    fitted: Floats
    residuals: Floats
    noises: Floats
    weights: Floats
    season: Floats
    share: Floats
    window_cases: Floats
    window_mu: Floats
    window_weights: Floats
    ratios: Floats


class _Noise(NamedTuple):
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


@kernel
def find_changes(
    counts: Floats, exposure: Floats, first_check: int, known: Floats, own: Ints, of_total: Ints
) -> Floats:
    """Look at each series before every week from `first_check` on, up to the week that follows the counts.

    Args:
        counts: One row for each series and one column for each week. NaN marks a missing count.
        exposure: The population in the same shape, or an array with no rows.
        first_check: The first week to look back from, as a column of `counts`.
        known: A table of the steps that are known, with weeks as columns of `counts`. Each series' are in order.
        own: For each series, the first row of `known` that is its own, and the row after its last.
        of_total: The same for the steps of the total that the series is a part of.

    Returns:
        A table of the new steps, and of the changes that are under way at the last look.
    """
    size, weeks = counts.shape
    found, number = np.empty((size * ((weeks - first_check) // _BLOCK + 3), COLUMNS)), 0
    y, e, sums = np.empty(weeks), np.empty(weeks), np.zeros((4, weeks + 1))
    by_block, by_year = np.empty((7, _BLOCKS)), np.empty((6, _BLOCKS_A_YEAR))
    work = _Workspace(
        np.empty(weeks), sums,
        by_block[0], by_block[1], by_block[2], by_block[3], by_block[4], by_block[5], by_block[6],
        by_year[0], by_year[1], by_year[2], by_year[3], by_year[4], by_year[5],
    )  # fmt: skip
    for series in range(size):
        for week in range(weeks):
            people = exposure[series, week] if len(exposure) else 1.0
            is_known = not math.isnan(counts[series, week] + people)
            y[week], e[week] = (counts[series, week], people) if is_known else (0.0, 0.0)
        latest, latest_factor = -WEEKS_READ, 1.0
        for step in range(own[series, 0], own[series, 1]):
            latest, latest_factor = int(known[step, SINCE]), known[step, FACTOR]
            _take_step(e, latest, latest_factor)
        _accumulate(y, e, sums)
        for now in range(first_check, weeks + 1):
            change = found[number]
            change[LEARNT] = change[CLEAR] = 0.0
            # Only the last look is for changes under way, but a step soon after another may be learnt early.
            short = now == weeks or now - latest < _UNSETTLED_WEEKS + LASTING_WEEKS
            long = _differs_from_last_year(sums, now, LASTING_WEEKS) or _differs_from_last_year(sums, now, _YEAR)
            if long:
                _examine(y, e, now, LASTING_WEEKS, latest, latest_factor, work, change)
            if short and not change[CLEAR] and (long or _differs_from_last_year(sums, now, UNDER_WAY_WEEKS)):
                _examine(y, e, now, UNDER_WAY_WEEKS, latest, latest_factor, work, change)
            for step in range(of_total[series, 0], of_total[series, 1]):
                # A step that the series has found for itself at about that time is the same step.
                since = int(known[step, SINCE])
                if known[step, FOUND] == now and not change[LEARNT] and since >= latest + UNDER_WAY_WEEKS:
                    _inherit(y, e, since, now, known[step, FACTOR], work, change)
            if change[LEARNT] or (change[CLEAR] and now == weeks):
                change[SERIES], change[FOUND], number = series, now, number + 1
            if change[LEARNT]:
                latest, latest_factor = int(change[SINCE]), change[FACTOR]
                _take_step(e, latest, latest_factor)
                _accumulate(y, e, sums)
    return found[:number].copy()


@inner_kernel
def _take_step(e: Floats, since: int, f: float) -> None:
    """Express the exposure of the earlier weeks relative to the new level."""
    for week in range(min(since, len(e))):
        e[week] /= f


@inner_kernel
def _accumulate(y: Floats, e: Floats, sums: Floats) -> None:
    """Write the running totals of y, of e, and of the two terms of `_neighbours`."""
    for week in range(len(y)):
        square, pair = _neighbours(y, e, week)
        sums[0, week + 1], sums[1, week + 1] = sums[0, week] + y[week], sums[1, week] + e[week]
        sums[2, week + 1], sums[3, week + 1] = sums[2, week] + square, sums[3, week] + pair


@inner_kernel
def _differs_from_last_year(sums: Floats, now: int, length: int) -> bool:
    """Return whether the latest weeks are unlike those a year before. This spares most series the full test."""
    start = max(now - length, 0)
    cases, exposure = sums[0, now] - sums[0, start], sums[1, now] - sums[1, start]
    for end in range(now - _YEAR, max(now - WEEKS_READ + length, 0), -_YEAR):  # A missing year is passed over.
        begin = max(end - length, 0)
        before, exposure_before = sums[0, end] - sums[0, begin], sums[1, end] - sums[1, begin]
        if exposure > 0 and exposure_before > 0:
            share, phi = exposure / (exposure + exposure_before), _week_to_week_phi(sums, start - 2 * _YEAR, start)
            one, other = cases * (1 - share), before * share
            beyond_noise = (one - other) ** 2 > 9 * phi * (cases + before) * share * (1 - share)
            return bool(beyond_noise and max(one, other) > 1.2 * min(one, other))
    return False


@inner_kernel
def _examine(
    y: Floats, e: Floats, now: int, length: int, latest: int, latest_factor: float, work: _Workspace, change: Floats
) -> None:
    """Fill in `change` if at least the last `length` weeks show a step, or a change that is under way.

    `latest` is the week of the series' last step, which had the factor `latest_factor`.
    """
    start, earliest = now - length, max(now - _LONGEST_WINDOW, latest + UNDER_WAY_WEEKS, 1)
    if start < earliest:
        return
    noise = _fit_reference(y, e, start, now, work)
    f = _factor(y, start, now, noise, work)
    if not abs(math.log(f)) > math.log(_MIN_FACTOR_IN_PART):
        return
    since = _likeliest_start(y, work.mu, earliest, now, f, noise)
    if since > start or length < LASTING_WEEKS <= now - since:  # The longer window judges a change that has lasted.
        return
    if since != start:
        noise = _fit_reference(y, e, since, now, work)
        f = _factor(y, since, now, noise, work)
    unsettled = since - latest < _UNSETTLED_WEEKS
    goes_on = since - latest <= _STILL_MOVING_WEEKS and (f > 1) == (latest_factor > 1)
    sooner = goes_on or (unsettled and f < 1 < latest_factor)
    lasting = now - since >= (_SOONER_WEEKS if sooner else LASTING_WEEKS)
    clear = _is_beyond_noise(since, now, f, noise, work, _UNSETTLED_BAR if unsettled else 1.0)
    if clear and _is_consistent(y, e, since, now, f, lasting, noise, work):
        _describe(change, since, now, f, True, lasting, work)


@inner_kernel
def _inherit(y: Floats, e: Floats, since: int, now: int, of_total: float, work: _Workspace, change: Floats) -> None:
    """Fill in `change` with the step of the series' total, moved toward what the series' own counts show."""
    noise = _fit_reference(y, e, since, now, work)
    own = _factor(y, since, now, noise, work)
    expected, f, clear = _window_totals(since, now, work)[1], of_total, False
    if expected > 0:
        variance = noise.phi * (1 / (of_total * expected) + 1 / (noise.cases + 0.5)) + noise.trend
        variance += noise.level + noise.block / _HALF_YEAR_BLOCKS
        between_parts = 0.1**2 + (0.3 * math.log(of_total)) ** 2
        # Counts that plainly contradict the total are believed, however alike the parts are taken to be.
        contradiction = 1 - (9 * variance / (math.log(own / of_total) ** 2 + 1e-12)) ** 2
        weight = max(between_parts / (between_parts + variance), contradiction)
        f = weight * own + (1 - weight) * of_total
        clear = contradiction > 0 and _is_beyond_noise(since, now, own, noise, work, 1.0)
    if abs(math.log(f)) > math.log(_MIN_INHERITED):
        _describe(change, since, now, f, clear, True, work)


@inner_kernel
def _describe(change: Floats, since: int, now: int, f: float, clear: bool, learnt: bool, work: _Workspace) -> None:
    change[SINCE], change[FACTOR], change[CLEAR], change[LEARNT] = since, f, clear, learnt
    change[CASES], change[EXPECTED] = _window_totals(since, now, work)


@inner_kernel
def _fit_reference(y: Floats, e: Floats, start: int, now: int, work: _Workspace) -> _Noise:
    """Fit a season and a trend to the blocks before `start`, and write mu. It is 0 where nothing can be compared."""
    cases, exposure, first = work.cases, work.exposure, start - _BLOCKS * _BLOCK
    for block in range(_BLOCKS):
        cases[block] = exposure[block] = 0.0
        for week in range(max(first + block * _BLOCK, 0), first + (block + 1) * _BLOCK):
            cases[block] += y[week]
            exposure[block] += e[week]
    phi = max(_week_to_week_phi(work.sums, first, start), _week_to_week_phi(work.sums, start - 2 * _YEAR, start))
    _cap_outbreaks(cases, exposure, phi)
    total, blocks = 0.0, 0
    for block in range(_BLOCKS):
        total, blocks = total + cases[block], blocks + (exposure[block] > 0)
    years, trend, trend_variance = max(blocks / _BLOCKS_A_YEAR, 1.0), 0.0, 0.0
    by_block = by_level = by_season = 0.0
    for number in range(3):
        _fit_season(trend, work)
        if number:  # Until the trend is roughly in place, its misfit would pass for noise.
            by_block, by_level, by_season = _extra_variances(phi, years, work)
        score, information = _score_trend(phi, by_block + _HALF_YEAR_BLOCKS * by_level, by_season, work)
        trend_variance = 1 / (information + 1 / _TREND_VARIANCE)
        trend += min(1.0, max(-1.0, (score - trend / _TREND_VARIANCE) * trend_variance))
    _fit_season(trend, work)
    for week in range(max(now - _LONGEST_WINDOW, 0), now):
        block = (week - start) // _BLOCK
        work.mu[week] = e[week] * work.season[block % _BLOCKS_A_YEAR] * math.exp(trend * block / _BLOCKS_A_YEAR)

    weight, age = 1e-100, 0.0
    for block in range(_BLOCKS):
        weight += work.fitted[block]
        age += work.fitted[block] * (_BLOCKS - block) / _BLOCKS_A_YEAR
    by_trend = trend_variance * (age / weight + (now - start) / (2 * _YEAR)) ** 2
    return _Noise(phi, _quarterly_phi(phi, years, work), by_block, by_level, by_season, by_trend, total, years)


@inner_kernel
def _neighbours(y: Floats, e: Floats, week: int) -> tuple[float, float]:
    """Return the squared difference between a week and the one before, and their sum. One outlier counts for little."""
    if week == 0 or e[week] == 0 or e[week - 1] == 0:
        return 0.0, 0.0
    pair = y[week] + y[week - 1]
    return min((y[week] - y[week - 1]) ** 2, 30 * pair), pair


@inner_kernel
def _week_to_week_phi(sums: Floats, begin: int, end: int) -> float:
    """Estimate phi from the differences between neighbouring weeks, on which a season or a step has little effect."""
    first = min(max(begin, 0) + 1, end)
    return float(max((sums[2, end] - sums[2, first] + 1) / (sums[3, end] - sums[3, first] + 1), 1.0))


@inner_kernel
def _quarterly_phi(phi: float, years: float, work: _Workspace) -> float:
    """Estimate phi from the residuals of three blocks at a time. This matters most for sparse counts."""
    squares, cases = 0.0, 1e-100
    for block in range(2, _BLOCKS):
        fitted = work.fitted[block - 2] + work.fitted[block - 1] + work.fitted[block]
        squares += (work.cases[block - 2] + work.cases[block - 1] + work.cases[block] - fitted) ** 2
        cases += fitted
    return max(min(squares / cases / max(1 - 1 / years, 0.25), _MAX_QUARTERLY_PHI), phi)


@inner_kernel
def _cap_outbreaks(cases: Floats, exposure: Floats, phi: float) -> None:
    """At each time of year, bring the highest of three or more years down to near the second highest."""
    for place in range(_BLOCKS_A_YEAR):
        top, highest, second, years = place, 0.0, 0.0, 0
        for block in range(place, _BLOCKS, _BLOCKS_A_YEAR):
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
def _fit_season(trend: float, work: _Workspace) -> None:
    """Write `season`, `share` and `fitted`. A time of year with no known count gets the rate 0."""
    growth, each_block = math.exp(-trend * _YEARS), math.exp(trend / _BLOCKS_A_YEAR)
    for block in range(_BLOCKS):
        work.growth[block], growth = growth, growth * each_block
    lowest = np.inf
    for place in range(_BLOCKS_A_YEAR):
        cases, exposure = 0.5 / _BLOCKS_A_YEAR, 0.0  # A series with no case at all is taken to have had half a case.
        for block in range(place, _BLOCKS, _BLOCKS_A_YEAR):
            cases, exposure = cases + work.cases[block], exposure + work.exposure[block] * work.growth[block]
        work.season[place] = cases / exposure if exposure > 0 else 0.0
        for block in range(place, _BLOCKS, _BLOCKS_A_YEAR):
            work.fitted[block] = work.season[place] * work.exposure[block] * work.growth[block]
        if exposure > 0:  # The lowest of many rates is low by chance, so each is taken at the top of its range.
            lowest = min(lowest, (cases + 2 * math.sqrt(cases) + 1) / exposure)
    for place in range(_BLOCKS_A_YEAR):
        # The flanks of a season vary as much as its peak, since a season may come early or late.
        work.share[place] = max(1 - (lowest / work.season[place]) ** 2, 0.0) if work.season[place] > 0 else 0.0


@inner_kernel
def _score_trend(phi: float, by_block: float, by_season: float, work: _Workspace) -> tuple[float, float]:
    """Return the score and the information of the trend, which come from comparing years at the same time of year."""
    score = information = 0.0
    for place in range(_BLOCKS_A_YEAR):
        total, surplus, moment, mean, square = 1e-100, 0.0, 0.0, 0.0, 0.0
        extra = by_block + _HALF_YEAR_BLOCKS * by_season * work.share[place] ** 2
        for year in range(_YEARS):
            block = place + year * _BLOCKS_A_YEAR
            mu = work.fitted[block]
            weight, residual = mu / (phi + extra * mu), (work.cases[block] - mu) / (phi + extra * mu)
            total, mean, square = total + weight, mean + weight * year, square + weight * year * year
            surplus, moment = surplus + residual, moment + residual * year
        score, information = score + moment - surplus * mean / total, information + square - mean * mean / total
    return score, information


@inner_kernel
def _extra_variances(phi: float, years: float, work: _Workspace) -> tuple[float, float, float]:
    """Return the variances `block`, `level` and `season` of `_Noise`, from the residuals of the fitted blocks."""
    residuals, noises, weights = work.residuals, work.noises, work.weights
    unfitted = max(1 - 1 / years, 0.25)  # The fit takes the rest of the variance out of the residuals.
    # The squared residuals are regressed on the squared seasonal share of their blocks.
    total, mean_x, mean_y, squares, products = 1e-100, 0.0, 0.0, 0.0, 0.0
    for block in range(_BLOCKS):
        mu = work.fitted[block]
        # A block with many cases counts once, so that the peak of a season does not outweigh the rest.
        weights[block], noises[block] = mu / (mu + 20 * phi), phi * mu / (mu + phi) ** 2
        residuals[block] = math.log((work.cases[block] + phi) / (mu + phi)) / math.sqrt(unfitted)
        weight, x = weights[block] ** 2, work.share[block % _BLOCKS_A_YEAR] ** 2
        surplus = residuals[block] ** 2 - noises[block]
        total, mean_x, mean_y = total + weight, mean_x + weight * x, mean_y + weight * surplus
        squares, products = squares + weight * x * x, products + weight * x * surplus
    mean_x, mean_y = mean_x / total, mean_y / total
    by_season = (products / total - mean_x * mean_y) / (squares / total - mean_x**2 + 0.01)
    by_season = max(min(by_season, mean_y / (mean_x + 1e-9)), 0.0)
    by_block = max(mean_y - by_season * mean_x, 0.0)

    # Each block ends a half year, in which the blocks that depend on the size of a season count for less.
    total, surplus = 1e-100, 0.0
    for end in range(_HALF_YEAR_BLOCKS, _BLOCKS + 1):
        weight = residual = noise = share = 0.0
        for block in range(end - _HALF_YEAR_BLOCKS, end):
            x = work.share[block % _BLOCKS_A_YEAR]
            each = weights[block] / (1 + 100 * by_season * x * x)
            weight, residual, share = weight + each, residual + each * residuals[block], share + each * x
            noise += each**2 * (noises[block] + by_block)
        total, surplus = total + weight**2, surplus + residual**2 - noise - by_season * share**2
    # A short history says little about how much the seasons and the level vary.
    return by_block, max(surplus / total, 0.0), max(by_season, _UNSEEN_SEASONS_VARIANCE / years**3)


@inner_kernel
def _factor(y: Floats, start: int, now: int, noise: _Noise, work: _Workspace) -> float:
    """Add the window up in blocks, and return its ratio to the reference. A few odd blocks have little effect on it."""
    cases, mu, ratios, blocks, known = work.window_cases, work.window_mu, work.ratios, (now - start) // _BLOCK, 0
    for block in range(blocks):
        cases[block] = mu[block] = 0.0
        for week in range(start + block * _BLOCK, start + (block + 1) * _BLOCK if block < blocks - 1 else now):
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
        extra = noise.block + _HALF_YEAR_BLOCKS * noise.season * work.share[block] ** 2
        work.window_weights[block] = weight = 1 / (noise.phi + extra * max(usual, mu[block]))
        most = max(most, weight)
        above += weight * min(max(cases[block], usual - limit), usual + limit)
        below += weight * mu[block]
    return min(max(max(above, 0.5 * most) / below, 1 / _MAX_FACTOR), _MAX_FACTOR)


@inner_kernel
def _window_totals(start: int, now: int, work: _Workspace) -> tuple[float, float]:
    """Return the cases and the reference of the window that `_factor` has added up."""
    cases = expected = 0.0
    for block in range((now - start) // _BLOCK):
        cases, expected = cases + work.window_cases[block], expected + work.window_mu[block]
    return cases, expected


@inner_kernel
def _evidence(count: float, mu: float, f: float, phi: float) -> float:
    """Return the log-likelihood ratio of f·mu against mu for one week, which may vary by a fifth beyond phi."""
    if mu <= 0:
        return 0.0
    count, mu, size = count / phi, mu / phi, 25.0
    return count * math.log(f) - (count + size) * math.log((size + f * mu) / (size + mu))


@inner_kernel
def _likeliest_start(y: Floats, mu: Floats, earliest: int, now: int, f: float, noise: _Noise) -> int:
    """Return the week from which the counts best fit the factor. No one week can outweigh several others."""
    start, total, best = now, 0.0, 0.0
    for week in range(now - 1, earliest - 1, -1):
        total += min(4.0, max(-4.0, _evidence(y[week], mu[week], f, noise.phi)))
        if total > best:
            start, best = week, total
    return start


@inner_kernel
def _is_beyond_noise(start: int, now: int, f: float, noise: _Noise, work: _Workspace, bar: float) -> bool:
    """Return whether the factor is too large for chance, and for the changes that the series shows in any year."""
    if abs(math.log(f)) < math.log(_MIN_FACTOR):
        return False
    total = squares = share = expected = 0.0
    for block in range((now - start) // _BLOCK):
        weight = work.window_weights[block] * work.window_mu[block]
        total, squares, share = total + weight, squares + weight**2, share + weight * work.share[block]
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
def _ratio_if_clear(first: int, end: int, f: float, noise: _Noise, work: _Workspace) -> float:
    """Return the ratio of some blocks of the window to the reference, or 1 if chance could explain it."""
    cases = expected = 0.0
    for block in range(first, end):
        cases, expected = cases + work.window_cases[block], expected + work.window_mu[block]
    if expected == 0:
        return f
    ratio = max(cases / expected, 1 / _MAX_FACTOR)
    return ratio if _deviance(ratio, expected, noise.years) > _PART_DEVIATIONS**2 * noise.quarterly_phi else 1.0


@inner_kernel
def _is_consistent(
    y: Floats, e: Floats, start: int, now: int, f: float, lasting: bool, noise: _Noise, work: _Workspace
) -> bool:
    """Return whether nearly all of the window is nearer to the new level than to the old, up to its last weeks."""
    cases, mu, blocks, sign = work.window_cases, work.window_mu, (now - start) // _BLOCK, 1 if f > 1 else -1
    between = math.sqrt(f) if lasting else min(math.sqrt(f), 1.5)
    known, weeks, latest = 0, 0, 0.0
    for week in range(now - 1, start - 1, -1):
        if work.mu[week] > 0:
            known, latest = known + 1, latest + _evidence(y[week], work.mu[week], between**2, noise.phi)
            if known > 1 and latest < -3:  # The last week alone may be low because its reports are delayed.
                return False
        weeks += 1
        if weeks == _BLOCK and not known:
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
        least = max(sign * math.log(between), math.log(_MIN_FACTOR_IN_PART))
        if sign * math.log(first) < least or sign * math.log(second) < max(least, math.log(first) / 2):
            return False
    return _differs_without_trend(e, start, now, sign, work) and _shows_in_low_season(blocks, between, noise, work)


@inner_kernel
def _differs_without_trend(e: Floats, start: int, now: int, sign: int, work: _Workspace) -> bool:
    """Return whether the window also differs from the last year. If it does not, a trend has only come to its end."""
    expected = 0.0
    for week in range(start, now):
        block = _BLOCKS - _BLOCKS_A_YEAR + (week - start) // _BLOCK
        if work.mu[week] > 0:
            known = work.exposure[block] > 0
            expected += e[week] * work.cases[block] / work.exposure[block] if known else work.mu[week]
    ratio = (_window_totals(start, now, work)[0] + 0.5) / (expected + 0.5)
    return sign * math.log(ratio) > math.log(_MIN_FACTOR_IN_PART)


@inner_kernel
def _shows_in_low_season(blocks: int, between: float, noise: _Noise, work: _Workspace) -> bool:
    """Return whether a series with a strong season shows the change outside it too. A severe season does not."""
    season, highest, lowest = work.season, 0.0, np.inf
    for rate in season:
        if rate > 0:
            highest, lowest = max(highest, rate), min(lowest, rate)
    varying = noise.season + noise.block > _VARYING_SEASONS
    strong = _STRONG_VARYING_SEASON if varying else _STRONG_SEASON
    if highest < strong * lowest or noise.cases < 5 * _BLOCKS_A_YEAR * noise.phi:
        return True
    # Where the seasons differ in size, even their edges do, so only the lowest months of the year can show a step.
    most_lower = 3 if varying else 6
    cases, expected, low_blocks = 0.0, 0.0, 0
    for block in range(blocks):
        lower = 0
        for rate in season:
            lower += 0 < rate < season[block]
        if work.window_mu[block] > 0 and (lower <= most_lower or work.share[block] < 0.1):
            cases, expected = cases + work.window_cases[block], expected + work.window_mu[block]
            low_blocks += 1
    sign = 1 if between > 1 else -1
    beyond_noise = (cases - expected) ** 2 > 4 * noise.phi * max(cases, expected)
    least = max(between ** (sign * (1.5 if varying else 1.0)), _MIN_FACTOR) ** sign
    return low_blocks >= 2 and beyond_noise and sign * (cases - least * expected) > 0
