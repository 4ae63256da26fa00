"""The regression of both Farrington methods: a rate for each seasonal level and a trend, with outbreaks weighted down.

The kernels use the symbols of the papers: y is the count, t the week counted from now (so it is negative), w the
weight, mu the fitted mean, phi the dispersion and h the leverage. The model is mu = exposure · exp(a[level] + b·t).

Two things make it quick. The levels do not overlap, so a step of reweighted least squares needs three sums for each
level and no matrix. And over a *run* of consecutive weeks with one level and one weight, those sums are geometric
series.

R's `glm` stops when the deviance settles, and then takes leverages and variances from the means of the step before. On
sparse series that moves a threshold by up to 1e-4, so the kernels start, step and stop in the same way.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

Records = NDArray[Any]

_START, _TOLERANCE, _STEPS = 0.1, 1e-8, 25
_LONGEST_RUN = 8
_NO_CASES = 1e-100  # This stands for the rate of a level without cases, whose estimate is 0.
_LOGS = np.log(np.column_stack([np.arange(1024) + _START, np.arange(1024).clip(1)]))


def _record(floats: str, indices: str = "") -> np.dtype[np.void]:
    return np.dtype([(name, "f8") for name in floats.split()] + [(name, "u8") for name in indices.split()], align=True)


_WEEK = _record("y t exposure w log_start saturated mu before", "level")
_RUN = _record("t weight", "length level")
# s0, s1 and s2 are Σ w·mu·tᵏ, and u0, u1 and u2 are the same at a rate of 1. r0 and r1 are such sums of the residuals.
# `timed` is Σ w·y·t, and `first` and `last` are the times of the level's first and last week.
_LEVEL = _record("first last cases timed s0 s1 s2 r0 r1 u0 u1 u2 a rate rate_before inverse_mass centre")
# For a run of length L, `power` is exp(b·L), and g0, g1 and g2 are Σ jᵏ·exp(b·j) over j < L.
_GEOMETRIC_SUMS = _record("power g0 g1 g2")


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
    return QuasiPoissonFit(*_run(model, counts, exposure)[0])


def final_weights(model: QuasiPoissonModel, counts: Floats, exposure: Floats | None = None) -> Floats:
    """Fit a single column, and return the weight of each week that has a count. The weights have a mean of 1."""
    weights = _run(model, counts, exposure)[1]["w"][: np.count_nonzero(~np.isnan(counts))]
    return np.asarray(weights / weights.mean())


def _run(model: QuasiPoissonModel, counts: Floats, exposure: Floats | None) -> tuple[Floats, Records]:
    """Allocate the arrays that the kernels work in, and fit. Return the results and the weeks of the last column."""
    result = np.full((len(QuasiPoissonFit._fields), counts.shape[1]), np.nan)
    weeks, runs = np.zeros(len(counts), _WEEK), np.zeros(len(counts), _RUN)
    levels, geometric = np.zeros(model.level.max() + 1, _LEVEL), np.zeros(_LONGEST_RUN + 1, _GEOMETRIC_SUMS)
    exposure = np.empty((0, 0)) if exposure is None else np.ascontiguousarray(exposure)
    _fit_all(model, np.ascontiguousarray(counts), exposure, weeks, runs, levels, geometric, result)
    return result, weeks


@kernel
def _fit_all(
    model: QuasiPoissonModel,
    counts: Floats,
    exposure: Floats,
    weeks: Records,
    runs: Records,
    levels: Records,
    geometric: Records,
    result: Floats,
) -> None:
    """Fit each column into `result`. A column whose trend is unclear or leads too high is fitted again without it."""
    for column in range(counts.shape[1]):
        n, largest = _load(model, counts, exposure, column, weeks, levels)
        p, cases, timed, earliest, latest = 0, 0.0, 0.0, 0.0, 0.0
        for level in levels:
            p += level.last < 0
            cases, timed = cases + level.cases, timed + level.timed
            earliest, latest = earliest + level.cases * level.first, latest + level.cases * level.last
        if n < model.min_counts or n <= p or levels[0].last == 0:
            continue
        fit = (0.0, 1.0, 0.0, 0.0)
        if cases > 0:
            # With every case in the first week of its level, or every case in the last, the slope is infinite.
            trend = model.trend and n > p + 1 and earliest < timed < latest
            while True:
                fit, t_value = _fit(weeks[:n], runs, levels, geometric, n - p - trend, trend, model.outlier)
                if not trend or (t_value >= model.critical_t[n - p - 1] and fit[0] <= largest):
                    break
                trend = False
        for row in range(len(fit)):
            result[row, column] = fit[row]


@inner_kernel
def _load(
    model: QuasiPoissonModel, counts: Floats, exposure: Floats, column: int, weeks: Records, levels: Records
) -> tuple[int, float]:
    """Copy the weeks that have a count, and sum each level's cases. Return their number and the largest count."""
    for level in levels:
        level.first = level.last = level.cases = level.timed = 0.0
    n, largest, week_exposure, log_exposure = np.uint64(0), 0.0, 1.0, 0.0
    for row in range(len(counts)):
        y, t = counts[row, column], model.time[row]
        if math.isnan(y):
            continue
        if len(exposure) and exposure[row, column] != week_exposure:
            week_exposure = exposure[row, column]
            log_exposure = math.log(week_exposure)
        if y < len(_LOGS):
            log_start, log_y = _LOGS[np.uint32(y), 0], _LOGS[np.uint32(y), 1]
        else:
            log_start, log_y = math.log(y + _START), math.log(y)
        week = weeks[n]
        week.y, week.t, week.exposure, week.w, week.level = y, t, week_exposure, 1.0, model.level[row]
        week.log_start, week.saturated = log_start - log_exposure, y * (log_y - log_exposure - 1)
        level = levels[week.level]
        level.first, level.last = min(level.first, t), t
        level.cases += y
        level.timed += y * t
        largest = max(largest, y)
        n += np.uint64(1)
    return np.int64(n), largest  # type: ignore[return-value]


@inner_kernel
def _fit(
    weeks: Records, runs: Records, levels: Records, geometric: Records, freedom: int, trend: bool, outlier: float
) -> tuple[tuple[float, float, float, float], float]:
    """Fit, weight the outliers down and fit again. Return the fields of the fit and the slope's absolute t-value."""
    for week in weeks:
        week.w = 1.0
    scale, reweighted = 1.0, outlier == np.inf  # The true weights are `scale` · w, which add up to n.
    while True:
        b, b_before, precision = _regress(weeks, runs, levels, geometric, trend, scale)
        raw_phi = scale * _pearson(weeks, levels, b, b_before) / freedom
        phi = max(1.0, raw_phi)
        lost = 0.0 if reweighted else _weight_down(weeks, levels, phi, precision, outlier)
        if lost == 0:
            break
        scale, reweighted = len(weeks) / (len(weeks) - lost), True
    # A flat baseline fits perfectly, and would turn rounding error in the slope into a clear trend.
    t_value = abs(b) / math.sqrt(precision / scale * max(raw_phi, 1e-12)) if trend else 0.0
    now = levels[0]
    if now.cases == 0:
        return (0.0, phi, 0.0, b), t_value
    return (now.rate, phi, (now.inverse_mass + now.centre**2 * precision) / scale, b), t_value


@inner_kernel
def _regress(
    weeks: Records, runs: Records, levels: Records, geometric: Records, trend: bool, scale: float
) -> tuple[float, float, float]:
    """Run reweighted least squares, and leave the rates in `levels`.

    Return b, the b of the step before, and the variance of b. All are NaN if the fit does not settle.
    """
    size, saturated, deviance = _begin(weeks, runs, levels)
    # R goes on while the rate of a level without cases falls toward 0, by which time the others are exact.
    spare_steps = 0
    for level in levels:
        if level.cases == 0 and level.last < 0:
            spare_steps = 1
    b = 0.0
    for number in range(_STEPS):
        information = score = 0.0
        for level in levels:
            if level.cases > 0:
                level.inverse_mass = 1 / level.s0
                level.centre = level.s1 * level.inverse_mass
                information += level.s2 - level.s1 * level.centre
                score += level.r1 - level.r0 * level.centre
        precision = 1 / information if trend else 0.0
        step = score * precision
        b += step
        if trend or number == 0:
            _sum_runs(runs[:size], levels, geometric, b)
        earlier, deviance = deviance, saturated
        for level in levels:
            if level.cases > 0:
                level.a += level.r0 * level.inverse_mass - step * level.centre
                level.rate_before, level.rate = level.rate, math.exp(level.a)
                level.s0, level.s1, level.s2 = level.rate * level.u0, level.rate * level.u1, level.rate * level.u2
                level.r0, level.r1 = level.cases - level.s0, level.timed - level.s1
                deviance += level.s0 - level.a * level.cases - b * level.timed
        # These are half deviances. The last term is their rounding error, which matters with counts in the millions.
        if number and abs(deviance - earlier) < _TOLERANCE * (abs(deviance) + 0.05 / scale) + 1e-14 * abs(saturated):
            if not spare_steps:
                return b, b - step, precision
            spare_steps = 0
    for level in levels:
        level.rate = np.nan
    return np.nan, np.nan, np.nan


@inner_kernel
def _begin(weeks: Records, runs: Records, levels: Records) -> tuple[int, float, float]:
    """Cut the weeks into runs, and take the sums of the first step, at mu = y + _START.

    Return the number of runs, the part of half the deviance that depends on y alone, and half the deviance.
    """
    for level in levels:
        level.cases = level.timed = level.s0 = level.s1 = level.s2 = level.r0 = level.r1 = level.a = 0.0
        level.rate = level.rate_before = _NO_CASES
    size, saturated, deviance = 0, 0.0, 0.0
    cases = timed = s0 = s1 = s2 = r0 = r1 = 0.0
    head, length = weeks[0], 0
    for i in range(len(weeks) + 1):
        week = weeks[min(i, len(weeks) - 1)]
        alike = week.level == head.level and week.w == head.w and week.exposure == head.exposure
        if not alike or week.t != head.t + length or length == _LONGEST_RUN:
            run, level, w = runs[size], levels[head.level], head.w
            run.t, run.weight, run.length, run.level = head.t, w * head.exposure, length, head.level
            level.cases, level.timed = level.cases + w * cases, level.timed + w * timed
            level.s0, level.s1, level.s2 = level.s0 + w * s0, level.s1 + w * s1, level.s2 + w * s2
            level.r0, level.r1 = level.r0 + w * r0, level.r1 + w * r1
            if i == len(weeks):
                return size + 1, saturated, saturated + deviance
            cases = timed = s0 = s1 = s2 = r0 = r1 = 0.0
            size, head, length = size + 1, week, 0
        y, t, mu = week.y, week.t, week.y + _START
        response = mu * week.log_start - _START
        cases, timed, r0, r1 = cases + y, timed + y * t, r0 + response, r1 + response * t
        s0, s1, s2 = s0 + mu, s1 + mu * t, s2 + mu * t * t
        saturated += week.w * week.saturated
        deviance += week.w * (mu - y * week.log_start)
        length += 1
    return 0, np.nan, np.nan


@inner_kernel
def _sum_runs(runs: Records, levels: Records, geometric: Records, b: float) -> None:
    """Set u0, u1 and u2 of each level for the slope b."""
    ratio, power, g0, g1, g2 = math.exp(b), 1.0, 0.0, 0.0, 0.0
    for j in range(_LONGEST_RUN):
        power, g0, g1, g2 = power * ratio, g0 + power, g1 + j * power, g2 + j * j * power
        sums = geometric[j + 1]
        sums.power, sums.g0, sums.g1, sums.g2 = power, g0, g1, g2
    for level in levels:
        level.u0 = level.u1 = level.u2 = 0.0
    growth = following = 1.0
    for run in runs:
        t, sums, level = run.t, geometric[run.length], levels[run.level]
        if t != following and b != 0:
            growth = math.exp(b * t)
        weight, shifted = run.weight * growth, t * sums.g0 + sums.g1
        level.u0 += weight * sums.g0
        level.u1 += weight * shifted
        level.u2 += weight * (t * (shifted + sums.g1) + sums.g2)
        growth, following = growth * sums.power, t + np.int64(run.length)


@inner_kernel
def _pearson(weeks: Records, levels: Records, b: float, b_before: float) -> float:
    """Return Pearson's statistic, and leave the fitted means and those of the step before in `weeks`."""
    ratio, ratio_before = math.exp(b), math.exp(b_before)
    total, growth, growth_before, following = 0.0, 1.0, 1.0, 1.0
    for week in weeks:
        if week.t != following and b != 0:
            growth, growth_before = math.exp(b * week.t), math.exp(b_before * week.t)
        level = levels[week.level]
        week.mu, week.before = week.exposure * level.rate * growth, week.exposure * level.rate_before * growth_before
        total += week.w * week.before * (week.y / week.mu - 1 if week.y > 0 else -1.0) ** 2
        growth, growth_before, following = growth * ratio, growth_before * ratio_before, week.t + 1
    return total


@inner_kernel
def _weight_down(weeks: Records, levels: Records, phi: float, precision: float, outlier: float) -> float:
    """Give each outlier the weight s⁻², where s is its Anscombe residual. Return the total weight that they lose."""
    lost = 0.0
    for week in weeks:
        level, surplus = levels[week.level], week.y - week.mu
        variance = phi * (1 - week.before * (level.inverse_mass + (week.t - level.centre) ** 2 * precision))
        # Pearson's residual is the larger, and needs no power. A week that has a level to itself has h = 1.
        if surplus * abs(surplus) > outlier**2 * variance * week.mu and variance > 1e-7 * phi:
            squared = 2.25 * week.mu * (math.exp(math.log(week.y / week.mu) * (2 / 3)) - 1) ** 2 / variance
            if squared > outlier**2:
                week.w = 1 / squared
                lost += 1 - week.w
    return lost
