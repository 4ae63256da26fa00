"""The regression of `multiscale`: a smooth season and a trend, each shrunk toward 0 unless the counts support it.

In the kernels, y is the count, x the design matrix with one row for each term, mu the fitted mean, phi the variance
divided by the mean, w the weight and rho the autocorrelation. The model is mu = exposure · exp(beta·x). Every term has
a normal prior, whose variance is estimated from the series (MacKay's evidence update). One *round* of the fit takes one
step for each of beta, the priors, w and phi.

In some series, the variance divided by the mean rises with the mean, as in a high season. Where the counts show this,
the ratio is phi + growth · mu.

The series are fitted one after another, so no result depends on the others. `coefficients` and `noise` take the
steps of a round, in the arrays of `workspace`.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.multiscale.coefficients import predict, shrink, step
from stream_detect.methods.multiscale.noise import pearson, update_noise
from stream_detect.methods.multiscale.workspace import (
    BETA,
    EXPOSURE,
    FIRST,
    KNOWN,
    LAGGED,
    LAGS,
    MAX_PRIOR,
    MU,
    NUMBER,
    PRIOR,
    RHO,
    RISE,
    SECOND,
    THIRD,
    Places,
    W,
    Y,
)
from stream_detect.methods.numerics.compiled import kernel, lanes_kernel
from stream_detect.methods.numerics.lane_tables import lane_table, total
from stream_detect.methods.numerics.lanes import WIDTH, filled, read, where, write

WEEKS_A_YEAR = 365.2425 / 7

_MIN_ROUNDS, _MAX_ROUNDS, _SETTLED, _LEVEL_ROUNDS = 3, 40, 0.05, 3
_SHORT_STEP = 4.0  # The unit is squared standard errors. The step after one this short is about a tenth as long.
# These limit the variances of the priors. A trend is hard to tell from the season until the counts span two years.
_MAX_PRIOR_WAVE, _MAX_PRIOR_TREND, _MAX_PRIOR_EARLY_TREND, _EARLY_WEEKS = 4.0, 0.25, 0.01, 100
_MAX_PRIOR_UNSEEN_WAVE, _SEASON_WEEKS = 1e-4, 44  # Waves that are fitted to part of a year are far off in the rest.
_LEVEL_DECAY, _LEVEL_PRIOR_CASES = 0.85, 4.0


class MultiscaleModel(NamedTuple):
    """The description of a regression on consecutive weeks, which all series share.

    Attributes:
        design: One row for each term: the intercept, the trend, and then a cosine and a sine for each harmonic.
        waves: The same with twice as many harmonics, from which the products of two terms are worked out. It has
            the columns of `weeks` in `workspace`.
        ahead: The same as `design` for the weeks to predict. The period that is assessed is the last of them.
        max_prior: The largest variance that each term's prior may have.
        gap: The number of weeks from the baseline's last week to the period.
        min_counts: The number of counts that a fit needs.
    """

    design: Floats
    waves: Floats
    ahead: Floats
    max_prior: Floats
    gap: int
    min_counts: int


class MultiscaleFit(NamedTuple):
    """The results, with one column for each series. A series with too few counts has NaN.

    Attributes:
        expected: The expected count of each week to predict, at an exposure of 1.
        dispersion: The variance divided by the mean, for the same weeks.
        dispersion_variance: The variance of the logarithm of the dispersion.
        log_variance: The variance of the logarithm of the period's expected count.
        autocorrelation: The autocorrelation of the residuals, with one row for each lag from 1.
    """

    expected: Floats
    dispersion: Floats
    dispersion_variance: Floats
    log_variance: Floats
    autocorrelation: Floats


class FitDetail(NamedTuple):
    """The coefficients of one series with their covariance, and the weight of each baseline week."""

    coefficients: Floats
    covariance: Floats
    weights: Floats


def model_of(baseline: Ints, ahead: Ints, harmonics: int, trend: bool, min_counts: int) -> MultiscaleModel:
    """Build the model for the `baseline` weeks and the weeks `ahead`. Both are counted from the period, which is 0."""

    def design(weeks: Ints, most: int = harmonics) -> Floats:
        years = weeks / WEEKS_A_YEAR
        waves = [wave(2 * np.pi * number * years) for number in range(1, most + 1) for wave in (np.cos, np.sin)]
        return np.array([np.ones(len(weeks)), years, *waves])

    numbers = np.arange(1, harmonics + 1)
    max_prior = np.append([1e6, _MAX_PRIOR_TREND if trend else 1e-20], _MAX_PRIOR_WAVE / numbers.repeat(2) ** 2)
    waves = lane_table(2 + 4 * harmonics, len(baseline))
    waves[:, -len(baseline) :] = design(baseline, 2 * harmonics)
    return MultiscaleModel(design(baseline), waves, design(ahead), max_prior, int(-baseline[-1]), min_counts)


def fit_in_detail(
    model: MultiscaleModel, counts: Floats, exposure: Floats | None = None
) -> tuple[MultiscaleFit, FitDetail]:
    """Fit each column of `counts`, leaving out its NaNs. Return all fits, and the detail of the last column.

    `exposure` is each week's population divided by that of the period. The detail is valid only if the last column has
    a case and enough counts.
    """
    size, series = len(model.design), counts.shape[1]
    predictions, rest = np.full((2, model.ahead.shape[1], series), np.nan), np.full((2 + LAGS, series), np.nan)
    weeks, terms = lane_table(THIRD + 1, len(counts)), lane_table(RHO + 1, size)
    terms[NUMBER] = np.arange(terms.shape[1])
    exposure = np.empty((0, 0)) if exposure is None else np.ascontiguousarray(exposure)
    covariance, places = lane_table(size, size), np.zeros(weeks.shape[1], dtype=np.uint32)
    _fit_all(model, np.ascontiguousarray(counts), exposure, weeks, places, terms, covariance, predictions, rest)
    fit = MultiscaleFit(predictions[0], predictions[1], rest[0], rest[1], rest[2:])
    return fit, FitDetail(terms[BETA, :size], covariance[:, :size], weeks[W, -len(counts) :])


@kernel
def _fit_all(
    model: MultiscaleModel,
    counts: Floats,
    exposure: Floats,
    weeks: Floats,
    places: Places,
    terms: Floats,
    covariance: Floats,
    predictions: Floats,
    rest: Floats,
) -> None:
    """Fit each column. Write the means and dispersions into `predictions`, and the other results into `rest`."""
    size, ahead = len(covariance), model.ahead
    for column in range(counts.shape[1]):
        n, span, mean, with_cases = _read_series(counts, exposure, column, weeks, places)
        if n < model.min_counts:
            continue
        for term in range(size):
            max_prior = model.max_prior[term]
            if term == 1 and span < _EARLY_WEEKS:
                max_prior = min(max_prior, _MAX_PRIOR_EARLY_TREND)
            elif term > 1 and span < _SEASON_WEEKS:
                max_prior = _MAX_PRIOR_UNSEEN_WAVE
            terms[BETA, term], terms[PRIOR, term], terms[MAX_PRIOR, term] = 0.0, max_prior, max_prior
        for lag in range(LAGS):
            terms[RHO, lag] = 0.0
        phi, phi_variance, level, log_variance, growth = 1.0, 0.0, 0.0, 0.0, 0.0
        if mean > 0:
            terms[BETA, 0] = math.log(mean)
            phi, growth, phi_variance, level = _fit(
                model.waves, model.gap, weeks, places[:with_cases], terms, covariance, n
            )
            for one in range(size):
                with_period = 0.0
                for other in range(size):
                    with_period += covariance[one, other] * ahead[other, -1]
                log_variance += ahead[one, -1] * with_period
        for week in range(ahead.shape[1]):
            log_mu = 0.0
            for term in range(size):
                log_mu += terms[BETA, term] * ahead[term, week]
            predictions[0, week, column] = mu = level * math.exp(log_mu)
            predictions[1, week, column] = phi + growth * mu
        rest[0, column], rest[1, column] = phi_variance, log_variance
        for lag in range(LAGS):
            rest[2 + lag, column] = terms[RHO, lag]


@lanes_kernel
def _read_series(
    counts: Floats, exposure: Floats, column: int, weeks: Floats, places: Places
) -> tuple[float, int, float, int]:
    """Copy one column into `weeks`, and list the weeks that have cases in `places`.

    Return the number of known counts, the weeks from the first of them to the last, their mean at an exposure of 1, and
    the length of the list.
    """
    extra, with_cases = weeks.shape[1] - len(counts), np.uint64(0)
    for week in range(extra):
        weeks[Y, week] = np.nan
    for week in range(len(counts)):
        count, place = counts[week, column], np.uint64(extra + week)
        weeks[Y, place], places[with_cases] = count, place
        with_cases += np.uint64(count > 0)
    for week in range(len(exposure)):
        weeks[EXPOSURE, extra + week] = exposure[week, column]
    n = cases = total_exposure = filled(0.0)
    for at in range(0, weeks.shape[1], WIDTH):
        is_known = read(weeks, Y, at) == read(weeks, Y, at)
        y, known = where(is_known, read(weeks, Y, at), 0.0), where(is_known, 1.0, 0.0)
        people = where(is_known, read(weeks, EXPOSURE, at), 1.0) if len(exposure) else filled(1.0)
        write(weeks, Y, at, y)
        write(weeks, KNOWN, at, known)
        write(weeks, W, at, known)
        write(weeks, EXPOSURE, at, people)
        write(weeks, RISE, at, filled(0.0))
        n, cases, total_exposure = n + known, cases + y, total_exposure + known * people
    first, last = extra, weeks.shape[1] - 1
    while first < last and not weeks[KNOWN, first]:
        first += 1
    while first < last and not weeks[KNOWN, last]:
        last -= 1
    return total(n), last - first, total(cases) / total(total_exposure), int(np.int64(with_cases))


@lanes_kernel
def _fit(
    x: Floats, gap: int, weeks: Floats, with_cases: Places, terms: Floats, covariance: Floats, n: float
) -> tuple[float, float, float, float]:
    """Fit one series, and leave beta, its covariance and rho in place.

    Return phi, growth, the variance of log phi, and the factor by which the recent level moves the expected count.
    """
    rho, mean = terms[RHO], math.exp(terms[BETA, 0])
    for at in range(0, weeks.shape[1], WIDTH):
        write(weeks, MU, at, read(weeks, EXPOSURE, at) * mean + 1e-9)
    phi, growth, phi_variance, leverage, moved = pearson(weeks), 0.0, 0.0, 0.0, 0.0
    for number in range(_MAX_ROUNDS):
        # Weeks that move together say less about the season than as many independent ones.
        persistence = 1 + 2 * (rho[0] + rho[1] + rho[2] + rho[3])
        moved = step(x, weeks, terms, covariance, phi * persistence, growth * persistence)
        leverage = min(0.5, shrink(terms, covariance, number > 0) * persistence / n)
        predict(x, terms, len(covariance), weeks)
        before, grown, warmed_up = phi if number else pearson(weeks), growth, number + 1 >= _MIN_ROUNDS
        # Until the season is in place, its misfit would pass for growth.
        phi, growth, phi_variance = update_noise(weeks, with_cases, rho, before, growth, leverage, n, warmed_up)
        change = (abs(phi - before) + abs(growth - grown) * mean) / (before + grown * mean)
        if warmed_up and moved < _SHORT_STEP and change < _SETTLED:
            break
    level = _follow_level(weeks, phi, growth, gap)
    for _ in range(_LEVEL_ROUNDS if level != 1 else 0):
        phi, growth, phi_variance = update_noise(weeks, with_cases, rho, phi, growth, leverage, n, growth > 0)
    return phi, growth, phi_variance, level


@lanes_kernel
def _follow_level(weeks: Floats, phi: float, growth: float, gap: int) -> float:
    """Move mu toward the level of `gap` weeks before, as far as that level has predicted the counts in the past.

    Return the factor by which this moves the expected count of the period.
    """
    y, mu, w, recent_surplus, recent_means = weeks[Y], weeks[MU], weeks[W], weeks[FIRST], weeks[SECOND]
    surplus = means = 0.0
    for week in range(len(y)):
        recent_surplus[week] = surplus = _LEVEL_DECAY * surplus + w[week] * (y[week] - mu[week])
        recent_means[week] = means = _LEVEL_DECAY * means + w[week] * mu[week]
    scores = informations = filled(0.0)
    for at in range(0, len(y), WIDTH):
        ratio = phi + growth * read(weeks, MU, at)
        write(weeks, LAGGED, at, read(weeks, FIRST, at) / (read(weeks, SECOND, at) + _LEVEL_PRIOR_CASES * ratio))
    for at in range(0, len(y), WIDTH):
        fitted, earlier = read(weeks, MU, at), read(weeks, LAGGED, at - gap)
        weight = read(weeks, W, at) * earlier / (phi + growth * fitted)
        scores, informations = scores + weight * (read(weeks, Y, at) - fitted), informations + weight * fitted * earlier
    score, information = total(scores), total(informations)
    if score <= 0 or score * score <= 2 * information:
        return 1.0
    share = min(1.0, score / information - 2 / score)
    for at in range(0, len(y), WIDTH):
        write(weeks, MU, at, read(weeks, MU, at) * (1 + share * read(weeks, LAGGED, at - gap)))
    return float(1 + share * weeks[LAGGED, -1])
