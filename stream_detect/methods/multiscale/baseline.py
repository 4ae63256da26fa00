"""The regression of `multiscale`: a smooth season and a trend, each shrunk toward 0 unless the counts support it.

In the kernels, y is the count, x the design matrix with one row for each term, mu the fitted mean, phi the variance
divided by the mean, w the weight and rho the autocorrelation. The model is mu = exposure · exp(beta·x). Every term has
a normal prior, whose variance is estimated from the series (MacKay's evidence update). One *round* of the fit takes one
step for each of beta, the priors, w and phi.

In some series, the variance divided by the mean rises with the mean, as in a high season. Where the counts show this,
the ratio is phi + growth · mu.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inlined, inner_kernel, kernel
from stream_detect.methods.numerics.vector_math import exp, log1p

LAGS = 4
WEEKS_A_YEAR = 365.2425 / 7

_MIN_ROUNDS, _MAX_ROUNDS, _SETTLED, _LEVEL_ROUNDS = 3, 40, 0.05, 3
_SHORT_STEP = 4.0  # The unit is squared standard errors. The step after one this short is about a tenth as long.
_OUTBREAK_TAIL, _OUTAGE_TAIL = 0.004, 1e-5
_MIN_MEAN, _MIN_PHI, _MIN_NOISE = 0.02, 1.001, 0.5
# These limit the variances of the priors. A trend is hard to tell from the season until the counts span two years.
_MAX_PRIOR_WAVE, _MAX_PRIOR_TREND, _MAX_PRIOR_EARLY_TREND, _EARLY_WEEKS = 4.0, 0.25, 0.01, 100
_MAX_PRIOR_UNSEEN_WAVE, _SEASON_WEEKS = 1e-4, 44  # Waves that are fitted to part of a year are far off in the rest.
# A term that is shrunk to 0 is still uncertain, so its prior keeps this share of the variance that the counts leave.
_MIN_PRIOR = 0.5
_MIN_INFORMATION = 0.4  # A week with enough cases says at least this much about log phi. A normal count has 0.5.
_GROWTH_EVIDENCE = 2.0  # The dispersion grows with the mean only on evidence of this many standard errors.
_LEVEL_DECAY, _LEVEL_PRIOR_CASES = 0.85, 4.0

# The kernels work in two arrays. `weeks` has a column for each week, and `terms` for each term. These are their rows.
_Y, _KNOWN, _EXPOSURE, _MU, _W, _PHI_SCORE, _SURPLUS, _SCRATCH = range(8)
_BETA, _PRIOR, _MAX_PRIOR, _GRADIENT, _COSINES, _SINES, _RHO = range(7)


class MultiscaleModel(NamedTuple):
    """The description of a regression on consecutive weeks, which all series share.

    Attributes:
        design: One row for each term: the intercept, the trend, and then a cosine and a sine for each harmonic.
        waves: The same with twice as many harmonics, from which the products of two terms are worked out.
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
    gap = int(-baseline[-1])
    return MultiscaleModel(design(baseline), design(baseline, 2 * harmonics), design(ahead), max_prior, gap, min_counts)


def fit_in_detail(
    model: MultiscaleModel, counts: Floats, exposure: Floats | None = None
) -> tuple[MultiscaleFit, FitDetail]:
    """Fit each column of `counts`, leaving out its NaNs. Return all fits, and the detail of the last column.

    `exposure` is each week's population divided by that of the period. The detail is valid only if the last column has
    a case and enough counts.
    """
    size, series = len(model.design), counts.shape[1]
    predictions, rest = np.full((2, model.ahead.shape[1], series), np.nan), np.full((2 + LAGS, series), np.nan)
    weeks, terms = np.ones((_SCRATCH + 1, len(counts))), np.zeros((_RHO + 1, max(size, LAGS)))
    exposure = np.empty((0, 0)) if exposure is None else np.ascontiguousarray(exposure)
    covariance = np.zeros((size, size))
    _fit_all(model, np.ascontiguousarray(counts), exposure, weeks, terms, covariance, predictions, rest)
    fit = MultiscaleFit(predictions[0], predictions[1], rest[0], rest[1], rest[2:])
    return fit, FitDetail(terms[_BETA, :size], covariance, weeks[_W])


@kernel
def _fit_all(
    model: MultiscaleModel,
    counts: Floats,
    exposure: Floats,
    weeks: Floats,
    terms: Floats,
    covariance: Floats,
    predictions: Floats,
    rest: Floats,
) -> None:
    """Fit each column. Write the means and dispersions into `predictions`, and the other results into `rest`."""
    size, ahead = len(covariance), model.ahead
    for column in range(counts.shape[1]):
        n, first, last, cases, total_exposure = 0, len(counts), 0, 0.0, 0.0
        for week in range(len(counts)):
            known = not math.isnan(counts[week, column])
            weeks[_Y, week] = counts[week, column] if known else 0.0
            weeks[_KNOWN, week] = weeks[_W, week] = known
            weeks[_EXPOSURE, week] = exposure[week, column] if known and len(exposure) else 1.0
            if known:
                n, first, last = n + 1, min(first, week), week
                cases, total_exposure = cases + weeks[_Y, week], total_exposure + weeks[_EXPOSURE, week]
        if n < model.min_counts:
            continue
        for term in range(size):
            max_prior = model.max_prior[term]
            if term == 1 and last - first < _EARLY_WEEKS:
                max_prior = min(max_prior, _MAX_PRIOR_EARLY_TREND)
            elif term > 1 and last - first < _SEASON_WEEKS:
                max_prior = _MAX_PRIOR_UNSEEN_WAVE
            terms[_BETA, term], terms[_PRIOR, term], terms[_MAX_PRIOR, term] = 0.0, max_prior, max_prior
        for lag in range(LAGS):
            terms[_RHO, lag] = 0.0
        phi, phi_variance, level, log_variance, growth = 1.0, 0.0, 0.0, 0.0, 0.0
        if cases > 0:
            terms[_BETA, 0] = math.log(cases / total_exposure)
            phi, growth, phi_variance, level = _fit(model, weeks, terms, covariance, n)
            for one in range(size):
                for other in range(size):
                    log_variance += ahead[one, -1] * covariance[one, other] * ahead[other, -1]
        for week in range(ahead.shape[1]):
            log_mu = 0.0
            for term in range(size):
                log_mu += terms[_BETA, term] * ahead[term, week]
            predictions[0, week, column] = mu = level * math.exp(log_mu)
            predictions[1, week, column] = phi + growth * mu
        rest[0, column], rest[1, column] = phi_variance, log_variance
        for lag in range(LAGS):
            rest[2 + lag, column] = terms[_RHO, lag]


@inner_kernel
def _fit(
    model: MultiscaleModel, weeks: Floats, terms: Floats, covariance: Floats, n: int
) -> tuple[float, float, float, float]:
    """Fit one series, and leave beta, its covariance and rho in place.

    Return phi, growth, the variance of log phi, and the factor by which the recent level moves the expected count.
    """
    x, rho = model.design, terms[_RHO]
    mu, exposure, mean = weeks[_MU], weeks[_EXPOSURE], math.exp(terms[_BETA, 0])
    for week in range(len(mu)):
        mu[week] = exposure[week] * mean + 1e-9
    phi, growth, phi_variance, leverage, moved = _pearson(weeks), 0.0, 0.0, 0.0, 0.0
    for number in range(_MAX_ROUNDS):
        # Weeks that move together say less about the season than as many independent ones.
        persistence = 1 + 2 * (rho[0] + rho[1] + rho[2] + rho[3])
        moved = _step(model.waves, weeks, terms, covariance, phi * persistence, growth * persistence)
        leverage = min(0.5, _shrink(terms, covariance, number > 0) * persistence / n)
        _predict(x, terms[_BETA], weeks)
        before, grown, warmed_up = phi if number else _pearson(weeks), growth, number + 1 >= _MIN_ROUNDS
        # Until the season is in place, its misfit would pass for growth.
        phi, growth, phi_variance = _update_noise(weeks, rho, before, growth, leverage, n, warmed_up)
        change = (abs(phi - before) + abs(growth - grown) * mean) / (before + grown * mean)
        if warmed_up and moved < _SHORT_STEP and change < _SETTLED:
            break
    level = _follow_level(weeks, phi, growth, model.gap)
    for _ in range(_LEVEL_ROUNDS if level != 1 else 0):
        phi, growth, phi_variance = _update_noise(weeks, rho, phi, growth, leverage, n, False)
    return phi, growth, phi_variance, level


@inner_kernel
def _predict(x: Floats, beta: Floats, weeks: Floats) -> None:
    mu, exposure = weeks[_MU], weeks[_EXPOSURE]
    for week in range(len(mu)):
        mu[week] = 0.0
    for term in range(0, len(x), 2):
        one, other, first, second = x[term], x[term + 1], beta[term], beta[term + 1]
        for week in range(len(mu)):
            mu[week] += first * one[week] + second * other[week]
    for week in range(len(mu)):
        mu[week] = exposure[week] * exp(mu[week]) + 1e-9


@inner_kernel
def _pearson(weeks: Floats) -> float:
    y, mu, w, squares, weight = weeks[_Y], weeks[_MU], weeks[_W], 0.0, 0.0
    for week in range(len(y)):
        squares += w[week] * (y[week] - mu[week]) ** 2 / (mu[week] + _MIN_MEAN)
        weight += w[week]
    return max(_MIN_PHI, squares / weight)


@inner_kernel
def _step(x: Floats, weeks: Floats, terms: Floats, covariance: Floats, noise: float, growth: float) -> float:
    """Take one Newton step for beta, and return its squared length in standard errors."""
    size, beta, prior, gradient = len(covariance), terms[_BETA], terms[_PRIOR], terms[_GRADIENT]
    _differentiate(x, weeks, terms, covariance, noise, growth)
    for term in range(size):
        gradient[term] -= beta[term] / prior[term]
        covariance[term, term] += 1 / prior[term]
    _invert(covariance)
    step, moved, longest = weeks[_SCRATCH], 0.0, 1.0
    for term in range(size):
        total = 0.0
        for other in range(size):
            total += covariance[term, other] * gradient[other]
        step[term], moved, longest = total, moved + total * gradient[term], max(longest, abs(total))
    for term in range(size):
        beta[term] += step[term] / longest  # Far from the answer, a whole step overshoots.
    return moved


@inner_kernel
def _differentiate(x: Floats, weeks: Floats, terms: Floats, information: Floats, noise: float, growth: float) -> None:
    """Work out the gradient and the information matrix of the counts. The rows of x are taken in pairs, for speed.

    A product of two waves is a sum of two others, so the sums of single waves give all the sums of products.
    """
    y, mu, w, mass, surplus, years = weeks[_Y], weeks[_MU], weeks[_W], weeks[_SCRATCH], weeks[_SURPLUS], x[1]
    size, gradient, cosines, sines = len(information), terms[_GRADIENT], terms[_COSINES], terms[_SINES]
    for week in range(len(y)):
        scale = w[week] / (noise + growth * mu[week])
        mass[week], surplus[week] = scale * mu[week], scale * (y[week] - mu[week])
    for i in range(0, size, 2):
        a, b, ga, gb, ma, mb, ta, tb = x[i], x[i + 1], 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for week in range(len(y)):
            ga, gb = ga + surplus[week] * a[week], gb + surplus[week] * b[week]
            one, other = mass[week] * a[week], mass[week] * b[week]
            ma, mb, ta, tb = ma + one, mb + other, ta + one * years[week], tb + other * years[week]
        gradient[i], gradient[i + 1], cosines[i // 2], sines[i // 2] = ga, gb, ma, mb if i else 0.0
        information[i, 0], information[i + 1, 0], information[i, 1], information[i + 1, 1] = ma, mb, ta, tb
    for i in range(size, len(x), 2):
        a, b, ma, mb = x[i], x[i + 1], 0.0, 0.0
        for week in range(len(y)):
            ma, mb = ma + mass[week] * a[week], mb + mass[week] * b[week]
        cosines[i // 2], sines[i // 2] = ma, mb
    for i in range(2, size, 2):
        for j in range(2, i + 1, 2):
            less, more = (i - j) // 2, (i + j) // 2
            information[i, j] = (cosines[less] + cosines[more]) / 2
            information[i + 1, j + 1] = (cosines[less] - cosines[more]) / 2
            information[i, j + 1] = (sines[more] - sines[less]) / 2
            information[i + 1, j] = (sines[more] + sines[less]) / 2
    for i in range(size):
        for j in range(i):
            information[j, i] = information[i, j]


@inner_kernel
def _invert(matrix: Floats) -> None:
    """Invert the matrix in place by Gauss-Jordan elimination. A positive definite matrix needs no pivoting."""
    for pivot in range(len(matrix)):
        inverse, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for column in range(len(matrix)):
            matrix[pivot, column] *= inverse
        for row in range(len(matrix)):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(len(matrix)):
                    matrix[row, column] -= factor * matrix[pivot, column]


@inner_kernel
def _shrink(terms: Floats, covariance: Floats, update: bool) -> float:
    """Update the priors, and return how many parameters the counts determine. A harmonic's two terms share a prior."""
    beta, prior, parameters = terms[_BETA], terms[_PRIOR], 1.0
    for last in range(1, len(covariance), 2):
        first, squares, determined = max(last - 1, 1), 0.0, 0.0
        for term in range(first, last + 1):
            squares += beta[term] ** 2
            determined += 1 - covariance[term, term] / prior[term]
        if update and determined > 1e-6:
            floor = _MIN_PRIOR * prior[last] * ((last + 1 - first) / determined - 1)
            prior[first] = prior[last] = min(terms[_MAX_PRIOR, last], max(squares / determined, floor) + 1e-12)
        parameters += determined
    return parameters


@inner_kernel
def _update_noise(
    weeks: Floats, rho: Floats, phi: float, growth: float, leverage: float, n: int, may_grow: bool
) -> tuple[float, float, float]:
    """Update w, take a scoring step for phi and growth on the negative binomial likelihood, and update rho.

    Return phi, growth and the variance of log phi. A few high weeks affect the likelihood far less than they affect
    Pearson's statistic. The fit takes the share `leverage` out of the residuals' variance and covariances, so that
    share is put back.
    """
    _weigh(weeks, phi, growth)
    sums = _score_weeks(weeks, phi, growth) if growth > 0 else _score_weeks(weeks, phi, None)
    (score, information, squares, model_squares, useful_weeks), residual = sums, weeks[_SCRATCH]
    # With lighter tails than the model's, as when batches alternate, the squared scores understate the information,
    # and the steps would overshoot for ever.
    information = max(information, _MIN_INFORMATION * useful_weeks)
    # Counts far steadier than Poisson's leave only the fit's own smooth error, which is no autocorrelation.
    squares = max(squares, _MIN_NOISE * model_squares)
    for lag in range(LAGS):
        later, products = residual[lag + 1 :], 0.0
        for week in range(len(later)):
            products += later[week] * residual[week]
        estimate, most = products / squares * (1 - leverage) + leverage, rho[lag - 1] if lag else 0.9
        rho[lag] = min(most, estimate - 1 / (n * estimate)) if estimate * math.sqrt(n) > 1 else 0.0
    if may_grow or growth > 0:
        base_phi, grown = _update_growth(weeks, phi, growth, information / useful_weeks, leverage)
        if grown > 0:
            return base_phi, grown, 2 / information
    step = min(1.0, max(-1.0, score / information + leverage))
    return max(_MIN_PHI, phi * math.exp(step)), 0.0, 1 / information


@inner_kernel
def _score_weeks(weeks: Floats, phi: float, growth: float | None) -> tuple[float, float, float, float, float]:
    """Leave each week's score for log phi and its residual in `weeks`, and return the sums that `_update_noise` needs.

    A `growth` of None compiles to a loop of its own, which spares most series a logarithm and two divisions a week.
    """
    y, mu, w, residual, phi_scores = weeks[_Y], weeks[_MU], weeks[_W], weeks[_SCRATCH], weeks[_PHI_SCORE]
    score, information, squares, model_squares, useful_weeks = 0.0, 1.0, 0.0, 1e-100, 0.0
    for week in range(len(y)):
        ratio = phi if growth is None else phi + growth * mu[week]
        per_extra, per_ratio = 1 / (ratio - 1), 1 / ratio
        r, per_root = mu[week] * per_extra, math.sqrt(ratio / (mu[week] + _MIN_MEAN))
        rise = 1 / r + log1p(_digamma_ratio(r, r + max(y[week], 1.0) - 1))  # This is ψ(y + r) − ψ(r).
        # `slope` is the derivative of the log-likelihood in log mu, and `phi_score` is its derivative in log ratio.
        slope = r * ((rise if y[week] > 0 else 0.0) - log1p(ratio - 1))
        phi_score = (y[week] - mu[week] - ratio * slope) * per_extra
        score, information = score + w[week] * phi_score, information + w[week] * phi_score * phi_score
        phi_scores[week], residual[week] = w[week] * phi_score, w[week] * slope * per_root
        squares += residual[week] ** 2
        model_squares += (w[week] * per_root) ** 2 * mu[week] * per_ratio
        useful_weeks += w[week] * min(1.0, mu[week] * per_ratio)
    return score, information, squares, model_squares, useful_weeks


@inner_kernel
def _update_growth(
    weeks: Floats, phi: float, growth: float, information: float, leverage: float
) -> tuple[float, float]:
    """Take a scoring step for phi and growth together, and return both. Growth leaves 0 only on clear evidence.

    `information` is that of one week with enough cases.
    """
    mu, w, phi_scores = weeks[_MU], weeks[_W], weeks[_PHI_SCORE]
    by_phi = by_growth = both = 0.0
    of_phi = of_growth = 1e-100
    for week in range(len(mu)):
        per_ratio = 1 / (phi + growth * mu[week])
        weight = w[week] * information * min(1.0, mu[week] * per_ratio) * per_ratio
        score = phi_scores[week] * per_ratio + leverage * weight
        by_phi, by_growth = by_phi + score, by_growth + score * mu[week]
        weight *= per_ratio
        of_phi, both, of_growth = of_phi + weight, both + weight * mu[week], of_growth + weight * mu[week] ** 2
    score, apart = by_growth - both / of_phi * by_phi, of_growth * (1 + 1e-6) - both * both / of_phi
    if growth == 0 and score < _GROWTH_EVIDENCE * math.sqrt(apart):
        return phi, 0.0
    updated = max(_MIN_PHI, phi + (by_phi - both * score / apart) / of_phi)
    return updated, growth + (by_growth - both * (updated - phi)) / of_growth


@inlined
def _digamma_ratio(low: float, high: float) -> float:
    """Return exp(ψ(high + 1) − ψ(low + 1)) − 1, using exp ψ(u + ½) ≈ u + u/(24u² + 2.14), which is within 0.2%."""
    u, v = low + 0.5, high + 0.5
    below, above = 24 * u * u + 2.14, 24 * v * v + 2.14
    return ((high - low) * below * above + v * below - u * above) / (u * above * (below + 1))


@inner_kernel
def _weigh(weeks: Floats, base_phi: float, growth: float) -> None:
    """Weight down the weeks that look like an outbreak or an outage."""
    y, means, known, w = weeks[_Y], weeks[_MU], weeks[_KNOWN], weeks[_W]
    for week in range(len(y)):
        mu = max(means[week], _MIN_MEAN)
        far = (y[week] - mu) ** 2 > 7 * (base_phi + growth * mu) * mu  # No nearer week is rare enough.
        w[week] = -known[week] if far else known[week]
    for week in range(len(y)):
        if w[week] < 0:
            count, mu = y[week], max(means[week], _MIN_MEAN)
            phi = base_phi + growth * mu
            extra, log_phi = phi - 1, math.log(phi)
            r, odds = mu / extra, extra / phi
            log_mass = math.lgamma(count + r) - math.lgamma(r) - math.lgamma(count + 1) + count * math.log(odds)
            mass = math.exp(log_mass - r * log_phi)
            # Estimate the count's tail as if the probabilities went on falling as fast as they fall at the count.
            if count < mu:
                w[week] = min(1.0, mass / (1 - count / ((count - 1 + r) * odds)) / _OUTAGE_TAIL)
            else:
                w[week] = min(1.0, mass * phi * (count + 1) / (count + phi - mu) / _OUTBREAK_TAIL)


@inner_kernel
def _follow_level(weeks: Floats, phi: float, growth: float, gap: int) -> float:
    """Move mu toward the level of `gap` weeks before, as far as that level has predicted the counts in the past.

    Return the factor by which this moves the expected count of the period.
    """
    y, mu, w, drift = weeks[_Y], weeks[_MU], weeks[_W], weeks[_SCRATCH]
    cases = means = score = information = 0.0
    for week in range(len(y)):
        cases, means = _LEVEL_DECAY * cases + w[week] * y[week], _LEVEL_DECAY * means + w[week] * mu[week]
        ratio = phi + growth * mu[week]
        drift[week] = (cases - means) / (means + _LEVEL_PRIOR_CASES * ratio)
        if week >= gap:
            score += w[week] / ratio * (y[week] - mu[week]) * drift[week - gap]
            information += w[week] / ratio * mu[week] * drift[week - gap] ** 2
    if score <= 0 or score * score <= 2 * information:
        return 1.0
    share = min(1.0, score / information - 2 / score)
    for week in range(gap, len(y)):
        mu[week] *= 1 + share * drift[week - gap]
    return float(1 + share * drift[-1])
