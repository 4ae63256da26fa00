"""The regression of both Farrington methods: a rate for each seasonal level and a trend, with outbreaks weighted down.

The kernels use the symbols of the papers: y is the count, t the week counted from now (so it is negative), w the
weight, mu the fitted mean, phi the dispersion and h the leverage. The model is mu = exposure · exp(a[level] + b·t).

Two things make it quick. The levels do not overlap, so a step of reweighted least squares needs three sums for each
level and no matrix. And all series have the same weeks, so they are fitted side by side in `lanes`. A missing count has
the weight 0.

R's `glm` stops when the deviance settles, and then takes leverages and variances from the means of the step before. On
sparse series that moves a threshold by up to 1e-4, so the kernels start, step and stop in the same way.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import kernel, lanes_kernel
from stream_detect.methods.numerics.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Records,
    any_lane,
    at,
    at_least_full_width,
    exp,
    filled,
    log,
    read,
    records,
    where,
    write,
)

_START, _TOLERANCE, _STEPS = 0.1, 1e-8, 25
_NO_CASES = 1e-100  # This stands for the rate of a level without cases, whose estimate is 0.
_MAX_EXPONENT = 700  # A trend is given up if exp(b·t) leaves the range of floating-point numbers.

# `known` is 1 or 0. `log_y` and `log_start` are the logarithms of y and of y + _START, each divided by the exposure.
# `before` is the mu of the step before the last.
_WEEK = "y known exposure log_y log_start w weighted_exposure mu before"
# s0, s1 and s2 are Σ w·mu·tᵏ, and u0, u1 and u2 are the same at a rate of 1. r0 and r1 are such sums of the residuals.
# `timed` is Σ w·y·t, and `first` and `last` are the times of the level's first and last count, or 0 if it has none.
_LEVEL = "first last cases timed s0 s1 s2 r0 r1 u0 u1 u2 a rate rate_before inverse_mass centre"
# A *run* is a stretch of consecutive weeks with one level. `t` is the time of its first week.
_RUN = np.dtype([("start", "i8"), ("stop", "i8"), ("level", "i8"), ("t", "f8"), ("follows_gap", "?")], align=True)


class QuasiPoissonModel(NamedTuple):
    """The description of a regression, which all series share.

    Attributes:
        time: The baseline weeks in rising order, counted from the period to predict.
        level: The seasonal level of each baseline week. The period to predict has level 0.
        min_counts: The number of counts that a fit needs.
        trend: Whether a trend is tried.
        critical_t: The t-value that a trend needs in order to be kept, indexed by the degrees of freedom.
        outlier: The Anscombe residual above which a week is weighted down.
    """

    time: Floats
    level: Ints
    min_counts: int
    trend: bool
    critical_t: Floats
    outlier: float


class QuasiPoissonFit(NamedTuple):
    """The results, with one element for each series. A series with too few counts has NaN.

    Attributes:
        expected: The expected count of the period to predict.
        dispersion: The variance of a count divided by its mean, which is at least 1.
        log_variance: The variance of the logarithm of `expected`, at a dispersion of 1.
        slope: The trend per week on the log scale, or 0 where the trend was dropped.
    """

    expected: Floats
    dispersion: Floats
    log_variance: Floats
    slope: Floats


def fit_quasi_poisson(model: QuasiPoissonModel, counts: Floats, exposure: Floats | None = None) -> QuasiPoissonFit:
    """Fit each column of `counts`, leaving out its NaNs.

    `exposure` is each week's population divided by that of the period to predict.
    """
    return QuasiPoissonFit(*_fit_columns(model, counts, exposure)[0])


def final_weights(model: QuasiPoissonModel, counts: Floats, exposure: Floats | None = None) -> Floats:
    """Fit a single column, and return the weight of each week that has a count. The weights have a mean of 1."""
    weights = _fit_columns(model, counts, exposure)[1]["w"][~np.isnan(counts[:, 0]), 0]
    return np.asarray(weights / weights.mean())


def _fit_columns(model: QuasiPoissonModel, counts: Floats, exposure: Floats | None) -> tuple[Floats, Records]:
    """Allocate the arrays that the kernels work in, and fit. Return the results and the weeks of the last columns."""
    size, counts = counts.shape[1], at_least_full_width(counts)
    exposure = np.empty((0, 0)) if exposure is None else at_least_full_width(exposure)
    weeks, levels = records(_WEEK, len(counts)), records(_LEVEL, model.level.max() + 1)
    result = np.empty((len(QuasiPoissonFit._fields), counts.shape[1]))
    _fit_all(model, counts, exposure, _runs(model), weeks, levels, result)
    return result[:, :size], weeks


def _runs(model: QuasiPoissonModel) -> Records:
    time, level = model.time, model.level
    follows_gap, new_level = np.ones((2, len(time)), dtype=bool)
    follows_gap[1:], new_level[1:] = time[1:] != time[:-1] + 1, level[1:] != level[:-1]
    starts = np.flatnonzero(follows_gap | new_level)
    runs = np.empty(len(starts), _RUN)
    runs["start"], runs["stop"] = starts, np.append(starts[1:], len(time))
    runs["level"], runs["t"], runs["follows_gap"] = level[starts], time[starts], follows_gap[starts]
    return runs


@kernel
def _fit_all(
    model: QuasiPoissonModel,
    counts: Floats,
    exposure: Floats,
    runs: Records,
    weeks: Records,
    levels: Records,
    result: Floats,
) -> None:
    """Fit each column into `result`. A column whose trend is unclear or leads too high is fitted again without it."""
    for block in range(0, counts.shape[1], WIDTH):
        column = min(block, counts.shape[1] - WIDTH)  # The last block may overlap the one before it.
        n, largest = _load(counts, exposure, column, runs, weeks, levels)
        p = cases = timed = earliest = latest = filled(0.0)
        for index in range(len(levels)):
            level = at(levels, index)
            p += where(level.last < 0, 1.0, 0.0)
            cases, timed = cases + level.cases, timed + level.timed
            earliest, latest = earliest + level.cases * level.first, latest + level.cases * level.last
        enough = (n >= model.min_counts) & (n > p) & (at(levels, 0).last < 0)
        for row in range(len(result)):
            write(result, row, column, where(enough, 1.0 if row == 1 else 0.0, np.nan))  # This is a fit without cases.
        pending = enough & (cases > 0)
        # With every case in the first week of its level, or every case in the last, the slope is infinite.
        may_slope = (n > p + 1) & (earliest < timed) & (timed < latest)
        for slopes in range(model.trend, -1, -1):
            wanted = pending & may_slope if slopes else pending
            if any_lane(wanted):
                fit, t_value = _fit(runs, weeks, levels, wanted, n, n - p - slopes, slopes == 1, model.outlier)
                if slopes:
                    critical_t = filled(np.nan)
                    for freedom in range(len(model.critical_t)):
                        critical_t = where(n - p - 1 == freedom, model.critical_t[freedom], critical_t)
                    wanted &= (t_value >= critical_t) & (fit[0] <= largest)
                for row in range(len(fit)):
                    write(result, row, column, where(wanted, fit[row], read(result, row, column)))
                pending &= ~wanted


@lanes_kernel
def _load(
    counts: Floats, exposure: Floats, column: int, runs: Records, weeks: Records, levels: Records
) -> tuple[Lanes, Lanes]:
    """Copy the weeks from this column on, and sum each level's cases. Return the number of counts and the largest."""
    for index in range(len(levels)):
        level = at(levels, index)
        level.first = level.last = level.cases = level.timed = 0.0
    n = largest = filled(0.0)
    for run in runs:
        level, t = at(levels, run.level), run.t
        first, last, cases, timed = level.first, level.last, level.cases, level.timed
        for row in range(run.start, run.stop):
            week, count = at(weeks, row), read(counts, row, column)
            known = count >= 0
            y, week.known = where(known, count, 0.0), where(known, 1.0, 0.0)
            week.y, week.exposure, log_exposure = y, 1.0, filled(0.0)
            if len(exposure):
                week.exposure = where(known, read(exposure, row, column), 1.0)
                log_exposure = log(week.exposure)
            week.log_y, week.log_start = log(where(y > 0, y, 1.0)) - log_exposure, log(y + _START) - log_exposure
            first, last = where(known, min(first, t), first), where(known, t, last)
            cases, timed, n, largest, t = cases + y, timed + y * t, n + week.known, max(largest, y), t + 1
        level.first, level.last, level.cases, level.timed = first, last, cases, timed
    return n, largest


@lanes_kernel
def _fit(
    runs: Records, weeks: Records, levels: Records, wanted: Mask, n: Lanes, freedom: Lanes, trend: bool, outlier: float
) -> tuple[tuple[Lanes, Lanes, Lanes, Lanes], Lanes]:
    """Fit, weight the outliers down and fit again. Return the fields of the fit and the slope's absolute t-value."""
    for row in range(len(weeks)):
        at(weeks, row).w = at(weeks, row).known
    expected = dispersion = log_variance = slope = t_value = filled(0.0)
    scale, reweighted, now = (
        filled(1.0),
        outlier == np.inf,
        at(levels, 0),
    )  # The true weights are `scale` · w, with sum n.
    while True:
        b, b_before, precision = _regress(runs, weeks, levels, wanted, trend, scale)
        raw_phi = scale * _pearson(runs, weeks, levels, b, b_before) / freedom
        variance = (now.inverse_mass + now.centre * now.centre * precision) / scale
        expected = where(wanted, where(now.cases > 0, now.rate, 0.0), expected)
        log_variance = where(wanted, where(now.cases > 0, variance, 0.0), log_variance)
        dispersion, slope = where(wanted, max(1.0, raw_phi), dispersion), where(wanted, b, slope)
        # A flat baseline fits perfectly, and would turn rounding error in the slope into a clear trend.
        t_value = where(wanted, abs(b) / math.sqrt(precision / scale * max(raw_phi, 1e-12)), t_value)
        if reweighted:
            break
        lost = _weight_down(runs, weeks, levels, b, dispersion, precision, outlier)
        scale, reweighted, wanted = n / (n - lost), True, wanted & (lost > 0)
        if not any_lane(wanted):
            break
    return (expected, dispersion, log_variance, slope), t_value


@lanes_kernel
def _regress(
    runs: Records, weeks: Records, levels: Records, wanted: Mask, trend: bool, scale: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Run reweighted least squares, and leave the rates in `levels`. A series that has settled takes no more steps.

    Return b, the b of the step before, and the variance of b. All are NaN if the fit does not settle.
    """
    saturated = _begin(runs, weeks, levels)
    # R goes on while the rate of a level without cases falls toward 0, by which time the others are exact.
    spare_step = ~wanted
    for index in range(len(levels)):
        spare_step |= (at(levels, index).cases == 0) & (at(levels, index).last < 0)
    b = b_before = precision = filled(0.0)
    moving, deviance = wanted, filled(np.nan)
    for number in range(_STEPS):
        information = score = filled(0.0)
        for index in range(len(levels)):
            level = at(levels, index)
            changes = moving & (level.cases > 0)
            level.inverse_mass = where(changes, 1 / level.s0, level.inverse_mass)
            level.centre = where(changes, level.s1 * level.inverse_mass, level.centre)
            information += where(changes, level.s2 - level.s1 * level.centre, 0.0)
            score += where(changes, level.r1 - level.r0 * level.centre, 0.0)
        if trend:
            precision = where(moving, 1 / information, precision)
        step = score * precision
        b_before, b = where(moving, b, b_before), where(moving, b + step, b)
        if trend or number == 0:
            _sum_at_slope(runs, weeks, levels, b)
        earlier, deviance = deviance, saturated
        for index in range(len(levels)):
            level = at(levels, index)
            changes = moving & (level.cases > 0)
            level.a = where(changes, level.a + level.r0 * level.inverse_mass - step * level.centre, level.a)
            level.rate_before = where(changes, level.rate, level.rate_before)
            level.rate = where(changes, exp(level.a), level.rate)
            level.s0, level.s1, level.s2 = level.rate * level.u0, level.rate * level.u1, level.rate * level.u2
            level.r0, level.r1 = level.cases - level.s0, level.timed - level.s1
            deviance += where(changes, level.s0 - level.a * level.cases - b * level.timed, 0.0)
        # These are half deviances. The last term is their rounding error, which matters with counts in the millions.
        settled = abs(deviance - earlier) < _TOLERANCE * (abs(deviance) + 0.05 / scale) + 1e-14 * abs(saturated)
        moving, spare_step = moving & (spare_step | ~settled), spare_step & ~settled
        in_range = abs(b * runs[0].t) < _MAX_EXPONENT
        if not any_lane(moving & in_range):
            break
        b = where(in_range, b, np.nan)
    failed = where(moving | ~in_range, np.nan, 0.0)
    for index in range(len(levels)):
        at(levels, index).rate += failed
    return b + failed, b_before + failed, precision + failed


@lanes_kernel
def _begin(runs: Records, weeks: Records, levels: Records) -> Lanes:
    """Take the sums of the first step, at mu = y + _START. Return the part of half the deviance that y alone sets."""
    for index in range(len(levels)):
        level = at(levels, index)
        level.cases = level.timed = level.s0 = level.s1 = level.s2 = level.r0 = level.r1 = 0.0
        level.a = level.inverse_mass = level.centre = 0.0
        level.rate = level.rate_before = _NO_CASES
    saturated = filled(0.0)
    for run in runs:
        level, t = at(levels, run.level), run.t
        cases, timed, s0, s1, s2, r0, r1 = level.cases, level.timed, level.s0, level.s1, level.s2, level.r0, level.r1
        for row in range(run.start, run.stop):
            week = at(weeks, row)
            y, mu = week.w * week.y, week.w * (week.y + _START)
            response = mu * week.log_start - week.w * _START
            cases, timed, r0, r1 = cases + y, timed + y * t, r0 + response, r1 + response * t
            s0, s1, s2 = s0 + mu, s1 + mu * t, s2 + mu * (t * t)
            saturated += y * (week.log_y - 1)
            week.weighted_exposure, t = week.w * week.exposure, t + 1
        level.cases, level.timed, level.s0, level.s1, level.s2, level.r0, level.r1 = cases, timed, s0, s1, s2, r0, r1
    return saturated


@lanes_kernel
def _sum_at_slope(runs: Records, weeks: Records, levels: Records, b: Lanes) -> None:
    """Set u0, u1 and u2 of each level for the slope b."""
    for index in range(len(levels)):
        level = at(levels, index)
        level.u0 = level.u1 = level.u2 = 0.0
    ratio, growth = exp(b), filled(1.0)
    for run in runs:
        level, t = at(levels, run.level), run.t
        if run.follows_gap:
            growth = exp(b * t)
        u0, u1, u2 = level.u0, level.u1, level.u2
        for row in range(run.start, run.stop):
            mass = at(weeks, row).weighted_exposure * growth
            u0, u1, u2 = u0 + mass, u1 + mass * t, u2 + mass * (t * t)
            growth, t = growth * ratio, t + 1
        level.u0, level.u1, level.u2 = u0, u1, u2


@lanes_kernel
def _pearson(runs: Records, weeks: Records, levels: Records, b: Lanes, b_before: Lanes) -> Lanes:
    """Return Pearson's statistic, and leave the fitted means and those of the step before in `weeks`."""
    ratio, ratio_before = exp(b), exp(b_before)
    total = growth = growth_before = filled(0.0)
    for run in runs:
        level = at(levels, run.level)
        if run.follows_gap:
            growth, growth_before = exp(b * run.t), exp(b_before * run.t)
        for row in range(run.start, run.stop):
            week = at(weeks, row)
            mu, before = week.exposure * level.rate * growth, week.exposure * level.rate_before * growth_before
            residual = where(week.y > 0, week.y / mu - 1, -1.0)
            total += week.w * before * residual * residual
            week.mu, week.before = mu, before
            growth, growth_before = growth * ratio, growth_before * ratio_before
    return total


@lanes_kernel
def _weight_down(
    runs: Records, weeks: Records, levels: Records, b: Lanes, phi: Lanes, precision: Lanes, outlier: float
) -> Lanes:
    """Give each outlier the weight s⁻², where s is its Anscombe residual. Return the total weight that they lose."""
    lost = filled(0.0)
    for run in runs:
        level = at(levels, run.level)
        for row in range(run.start, run.stop):
            week, t = at(weeks, row), run.t + (row - run.start)
            lever = t - level.centre
            variance = phi * (1 - week.before * (level.inverse_mass + lever * lever * precision))
            skewless = exp((week.log_y - level.a - b * t) * (2 / 3)) - 1  # This is (y / mu) ** (2 / 3) − 1.
            w = variance / (2.25 * week.mu * skewless * skewless)
            # A week that has a level to itself has h = 1.
            is_outlier = (week.y > week.mu) & (w * (outlier * outlier) < 1) & (variance > 1e-7 * phi)
            week.w, lost = where(is_outlier, w, week.w), lost + where(is_outlier, 1 - w, 0.0)
    return lost
