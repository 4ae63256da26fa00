"""The regression behind `multiscale`: a smooth season and a trend, each shrunk as far as the series allows.

In the kernels: y counts, x the design with one row a term, mu fitted means, phi the variance over the mean, w weights
and rho autocorrelations. The model is mu = exposure · exp(beta·x). Every term has a normal prior, whose variance is
estimated from the series (MacKay's evidence update). A round takes one step for each of beta, the priors, w and phi.

Where the counts show that the variance over the mean rises with the mean, as in a high season, it is phi + growth · mu.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inlined, inner_kernel, kernel
from stream_detect.methods.numerics.vector_math import exp, log1p

LAGS = 4
WEEKS_A_YEAR = 365.2425 / 7

_LEAST_ROUNDS, _MOST_ROUNDS, _SETTLED, _LEVEL_ROUNDS = 3, 40, 0.05, 3
_SHORT_STEP = 4.0  # in squared standard errors; the next step would be about a tenth of it
_OUTBREAK_TAIL, _OUTAGE_TAIL = 0.004, 1e-5
_LEAST_MEAN, _LEAST_PHI, _LEAST_NOISE = 0.02, 1.001, 0.5
# The largest variance of a prior. A trend is hard to tell from the season until the counts span two years.
_WIDEST_WAVE, _WIDEST_TREND, _WIDEST_EARLY_TREND, _EARLY_WEEKS = 4.0, 0.25, 0.01, 100
_WIDEST_UNSEEN_WAVE, _SEASON_WEEKS = 1e-4, 44  # waves through a part of one year run wild beyond it
_LEAST_PRIOR = 0.5  # times the variance that the counts alone would leave: a term shrunk to 0 is still uncertain
_LEAST_INFORMATION = 0.4  # about log phi, in a week with enough cases; a normal count has 0.5
_GROWTH_EVIDENCE = 2.0  # standard errors
_LEVEL_DECAY, _LEVEL_DOUBT = 0.85, 4.0

_Y, _KNOWN, _EXPOSURE, _MU, _W, _OWN, _SURPLUS, _SCRATCH = range(8)  # the rows of `weeks`
_BETA, _PRIOR, _WIDEST, _GRADIENT, _COSINES, _SINES, _RHO = range(7)  # the rows of `terms`


class Model(NamedTuple):
    """What is fitted. The baseline's weeks are consecutive."""

    design: Floats  # one row a term: the level, the trend, then a cosine and a sine for each harmonic
    waves: Floats  # the same, with twice as many harmonics
    ahead: Floats  # the same for the weeks to predict, of which the period is the last
    widest: Floats  # of each term's prior
    gap: int  # from the baseline's last week to the period
    least: int  # the counts that a fit needs


class Fit(NamedTuple):
    """One column a series; NaN with too few counts."""

    expected: Floats  # one row a week to predict, at an exposure of 1
    dispersion: Floats  # likewise
    dispersion_variance: Floats  # of its logarithm
    log_variance: Floats  # of the logarithm of the period's expected count
    autocorrelation: Floats  # of the residuals; one row a lag, from 1


class Detail(NamedTuple):
    """Of one series' fit."""

    coefficients: Floats
    covariance: Floats
    weights: Floats  # of the baseline's weeks


def model_of(baseline: Ints, ahead: Ints, harmonics: int, trend: bool, least: int) -> Model:
    """Weeks are counted from the period, which is 0."""

    def design(weeks: Ints, most: int = harmonics) -> Floats:
        years = weeks / WEEKS_A_YEAR
        waves = [wave(2 * np.pi * number * years) for number in range(1, most + 1) for wave in (np.cos, np.sin)]
        return np.array([np.ones(len(weeks)), years, *waves])

    numbers = np.arange(1, harmonics + 1)
    widest = np.append([1e6, _WIDEST_TREND if trend else 1e-20], _WIDEST_WAVE / numbers.repeat(2) ** 2)
    return Model(design(baseline), design(baseline, 2 * harmonics), design(ahead), widest, int(-baseline[-1]), least)


def fit_baseline(model: Model, counts: Floats, exposure: Floats | None = None) -> Fit:
    """Fit each column, leaving out its NaNs. `exposure` is each week's population over that of the period."""
    return fit_in_detail(model, counts, exposure)[0]


def fit_in_detail(model: Model, counts: Floats, exposure: Floats | None = None) -> tuple[Fit, Detail]:
    """The detail is of the last column, which must have a case and enough counts."""
    size, series = len(model.design), counts.shape[1]
    laws, rest = np.full((2, model.ahead.shape[1], series), np.nan), np.full((2 + LAGS, series), np.nan)
    weeks, terms = np.ones((_SCRATCH + 1, len(counts))), np.zeros((_RHO + 1, max(size, LAGS)))
    exposure = np.empty((0, 0)) if exposure is None else np.ascontiguousarray(exposure)
    covariance = np.zeros((size, size))
    _fit_all(model, np.ascontiguousarray(counts), exposure, weeks, terms, covariance, laws, rest)
    return Fit(laws[0], laws[1], rest[0], rest[1], rest[2:]), Detail(terms[_BETA, :size], covariance, weeks[_W])


@kernel
def _fit_all(
    model: Model,
    counts: Floats,
    exposure: Floats,
    weeks: Floats,
    terms: Floats,
    covariance: Floats,
    laws: Floats,
    rest: Floats,
) -> None:
    size, ahead = len(covariance), model.ahead
    for column in range(counts.shape[1]):
        n, first, last, cases, people = 0, len(counts), 0, 0.0, 0.0
        for week in range(len(counts)):
            known = not math.isnan(counts[week, column])
            weeks[_Y, week] = counts[week, column] if known else 0.0
            weeks[_KNOWN, week] = weeks[_W, week] = known
            weeks[_EXPOSURE, week] = exposure[week, column] if known and len(exposure) else 1.0
            if known:
                n, first, last = n + 1, min(first, week), week
                cases, people = cases + weeks[_Y, week], people + weeks[_EXPOSURE, week]
        if n < model.least:
            continue
        for term in range(size):
            widest = model.widest[term]
            if term == 1 and last - first < _EARLY_WEEKS:
                widest = min(widest, _WIDEST_EARLY_TREND)
            elif term > 1 and last - first < _SEASON_WEEKS:
                widest = _WIDEST_UNSEEN_WAVE
            terms[_BETA, term], terms[_PRIOR, term], terms[_WIDEST, term] = 0.0, widest, widest
        for lag in range(LAGS):
            terms[_RHO, lag] = 0.0
        phi, phi_variance, level, log_variance, growth = 1.0, 0.0, 0.0, 0.0, 0.0
        if cases > 0:
            terms[_BETA, 0] = math.log(cases / people)
            phi, growth, phi_variance, level = _fit(model, weeks, terms, covariance, n)
            for one in range(size):
                for other in range(size):
                    log_variance += ahead[one, -1] * covariance[one, other] * ahead[other, -1]
        for week in range(ahead.shape[1]):
            log_mu = 0.0
            for term in range(size):
                log_mu += terms[_BETA, term] * ahead[term, week]
            laws[0, week, column] = mu = level * math.exp(log_mu)
            laws[1, week, column] = phi + growth * mu
        rest[0, column], rest[1, column] = phi_variance, log_variance
        for lag in range(LAGS):
            rest[2 + lag, column] = terms[_RHO, lag]


@inner_kernel
def _fit(model: Model, weeks: Floats, terms: Floats, covariance: Floats, n: int) -> tuple[float, float, float, float]:
    """Leaves beta, its covariance and rho in place. Returns phi, growth, the variance of log phi, and the level."""
    x, rho = model.design, terms[_RHO]
    mu, exposure, mean = weeks[_MU], weeks[_EXPOSURE], math.exp(terms[_BETA, 0])
    for week in range(len(mu)):
        mu[week] = exposure[week] * mean + 1e-9
    phi, growth, phi_variance, leverage, moved = _pearson(weeks), 0.0, 0.0, 0.0, 0.0
    for number in range(_MOST_ROUNDS):
        # Weeks that move together say less about the season than as many independent ones.
        persistence = 1 + 2 * (rho[0] + rho[1] + rho[2] + rho[3])
        moved = _step(model.waves, weeks, terms, covariance, phi * persistence, growth * persistence)
        leverage = min(0.5, _shrink(terms, covariance, number > 0) * persistence / n)
        _predict(x, terms[_BETA], weeks)
        before, grown, ripe = phi if number else _pearson(weeks), growth, number + 1 >= _LEAST_ROUNDS
        # Until the season is in place, its misfit would pass for growth.
        phi, growth, phi_variance = _renew_noise(weeks, rho, before, growth, leverage, n, ripe)
        change = (abs(phi - before) + abs(growth - grown) * mean) / (before + grown * mean)
        if ripe and moved < _SHORT_STEP and change < _SETTLED:
            break
    level = _follow_level(weeks, phi, growth, model.gap)
    for _ in range(_LEVEL_ROUNDS if level != 1 else 0):
        phi, growth, phi_variance = _renew_noise(weeks, rho, phi, growth, leverage, n, False)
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
        squares += w[week] * (y[week] - mu[week]) ** 2 / (mu[week] + _LEAST_MEAN)
        weight += w[week]
    return max(_LEAST_PHI, squares / weight)


@inner_kernel
def _step(x: Floats, weeks: Floats, terms: Floats, covariance: Floats, noise: float, growth: float) -> float:
    """One Newton step for beta. Returns its squared length in standard errors."""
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
        beta[term] += step[term] / longest  # far from the answer, a whole step overshoots
    return moved


@inner_kernel
def _differentiate(x: Floats, weeks: Floats, terms: Floats, information: Floats, noise: float, growth: float) -> None:
    """The gradient and the information of the counts. Rows of x go in pairs, for speed.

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
    """In place, by Gauss-Jordan elimination. A positive definite matrix needs no pivoting."""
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
def _shrink(terms: Floats, covariance: Floats, renew: bool) -> float:
    """Renew the priors; a harmonic's two terms share one. Returns how many parameters the counts determine."""
    beta, prior, spent = terms[_BETA], terms[_PRIOR], 1.0
    for last in range(1, len(covariance), 2):
        first, squares, determined = max(last - 1, 1), 0.0, 0.0
        for term in range(first, last + 1):
            squares += beta[term] ** 2
            determined += 1 - covariance[term, term] / prior[term]
        if renew and determined > 1e-6:
            least = _LEAST_PRIOR * prior[last] * ((last + 1 - first) / determined - 1)
            prior[first] = prior[last] = min(terms[_WIDEST, last], max(squares / determined, least) + 1e-12)
        spent += determined
    return spent


@inner_kernel
def _renew_noise(
    weeks: Floats, rho: Floats, phi: float, growth: float, leverage: float, n: int, may_grow: bool
) -> tuple[float, float, float]:
    """Renew w, take a scoring step for phi and growth on the negative binomial likelihood, and renew rho.

    The likelihood minds a few high weeks far less than Pearson's statistic does. Returns phi, growth and the variance
    of log phi. The fit takes a share `leverage` out of the residuals' variance and covariances, which is put back.
    """
    _weigh(weeks, phi, growth)
    sums = _score_weeks(weeks, phi, growth) if growth > 0 else _score_weeks(weeks, phi, None)
    (score, information, squares, chance, telling), residual = sums, weeks[_SCRATCH]
    # With lighter tails than the model's, as when batches alternate, the squared scores understate the information,
    # and the steps would overshoot for ever.
    information = max(information, _LEAST_INFORMATION * telling)
    # Counts far steadier than Poisson's leave only the fit's own smooth error, which is no autocorrelation.
    squares = max(squares, _LEAST_NOISE * chance)
    for lag in range(LAGS):
        later, products = residual[lag + 1 :], 0.0
        for week in range(len(later)):
            products += later[week] * residual[week]
        estimate, most = products / squares * (1 - leverage) + leverage, rho[lag - 1] if lag else 0.9
        rho[lag] = min(most, estimate - 1 / (n * estimate)) if estimate * math.sqrt(n) > 1 else 0.0
    if may_grow or growth > 0:
        least, grown = _renew_growth(weeks, phi, growth, information / telling, leverage)
        if grown > 0:
            return least, grown, 2 / information
    step = min(1.0, max(-1.0, score / information + leverage))
    return max(_LEAST_PHI, phi * math.exp(step)), 0.0, 1 / information


@inner_kernel
def _score_weeks(weeks: Floats, phi: float, growth: float | None) -> tuple[float, float, float, float, float]:
    """Leave each week's score and residual in place, and return their sums.

    None compiles to a loop of its own, which spares most series a logarithm and two divisions a week.
    """
    y, mu, w, residual, owns = weeks[_Y], weeks[_MU], weeks[_W], weeks[_SCRATCH], weeks[_OWN]
    score, information, squares, chance, telling = 0.0, 1.0, 0.0, 1e-100, 0.0
    for week in range(len(y)):
        ratio = phi if growth is None else phi + growth * mu[week]
        per_extra, per_ratio = 1 / (ratio - 1), 1 / ratio
        r, per_root = mu[week] * per_extra, math.sqrt(ratio / (mu[week] + _LEAST_MEAN))
        rise = 1 / r + log1p(_digamma_ratio(r, r + max(y[week], 1.0) - 1))  # ψ(y + r) − ψ(r)
        slope = r * ((rise if y[week] > 0 else 0.0) - log1p(ratio - 1))  # of the log-likelihood, in log mu
        own = (y[week] - mu[week] - ratio * slope) * per_extra  # and in log ratio
        score, information = score + w[week] * own, information + w[week] * own * own
        owns[week], residual[week] = w[week] * own, w[week] * slope * per_root
        squares += residual[week] ** 2
        chance += (w[week] * per_root) ** 2 * mu[week] * per_ratio
        telling += w[week] * min(1.0, mu[week] * per_ratio)
    return score, information, squares, chance, telling


@inner_kernel
def _renew_growth(weeks: Floats, phi: float, growth: float, information: float, leverage: float) -> tuple[float, float]:
    """A scoring step for both, given the `information` of a week with enough cases. Growth starts only on evidence."""
    mu, w, owns = weeks[_MU], weeks[_W], weeks[_OWN]
    by_phi = by_growth = both = 0.0
    of_phi = of_growth = 1e-100
    for week in range(len(mu)):
        per_ratio = 1 / (phi + growth * mu[week])
        weight = w[week] * information * min(1.0, mu[week] * per_ratio) * per_ratio
        score = owns[week] * per_ratio + leverage * weight
        by_phi, by_growth = by_phi + score, by_growth + score * mu[week]
        weight *= per_ratio
        of_phi, both, of_growth = of_phi + weight, both + weight * mu[week], of_growth + weight * mu[week] ** 2
    score, apart = by_growth - both / of_phi * by_phi, of_growth * (1 + 1e-6) - both * both / of_phi
    if growth == 0 and score < _GROWTH_EVIDENCE * math.sqrt(apart):
        return phi, 0.0
    renewed = max(_LEAST_PHI, phi + (by_phi - both * score / apart) / of_phi)
    return renewed, growth + (by_growth - both * (renewed - phi)) / of_growth


@inlined
def _digamma_ratio(low: float, high: float) -> float:
    """exp(ψ(high + 1) − ψ(low + 1)) − 1, from exp ψ(u + ½) ≈ u + u/(24u² + 2.14), which is within 0.2%."""
    u, v = low + 0.5, high + 0.5
    below, above = 24 * u * u + 2.14, 24 * v * v + 2.14
    return ((high - low) * below * above + v * below - u * above) / (u * above * (below + 1))


@inner_kernel
def _weigh(weeks: Floats, least_phi: float, growth: float) -> None:
    """Weight down the weeks that look like an outbreak or an outage."""
    y, means, known, w = weeks[_Y], weeks[_MU], weeks[_KNOWN], weeks[_W]
    for week in range(len(y)):
        mu = max(means[week], _LEAST_MEAN)
        far = (y[week] - mu) ** 2 > 7 * (least_phi + growth * mu) * mu  # no nearer week is rare enough
        w[week] = -known[week] if far else known[week]
    for week in range(len(y)):
        if w[week] < 0:
            count, mu = y[week], max(means[week], _LEAST_MEAN)
            phi = least_phi + growth * mu
            extra, log_phi = phi - 1, math.log(phi)
            r, odds = mu / extra, extra / phi
            log_mass = math.lgamma(count + r) - math.lgamma(r) - math.lgamma(count + 1) + count * math.log(odds)
            mass = math.exp(log_mass - r * log_phi)
            # The count's tail, as if the probabilities went on falling as fast as they fall at the count.
            if count < mu:
                w[week] = min(1.0, mass / (1 - count / ((count - 1 + r) * odds)) / _OUTAGE_TAIL)
            else:
                w[week] = min(1.0, mass * phi * (count + 1) / (count + phi - mu) / _OUTBREAK_TAIL)


@inner_kernel
def _follow_level(weeks: Floats, phi: float, growth: float, gap: int) -> float:
    """Move mu toward the level of `gap` weeks before, as far as that has foretold the counts. Returns its last move."""
    y, mu, w, drift = weeks[_Y], weeks[_MU], weeks[_W], weeks[_SCRATCH]
    cases = means = score = information = 0.0
    for week in range(len(y)):
        cases, means = _LEVEL_DECAY * cases + w[week] * y[week], _LEVEL_DECAY * means + w[week] * mu[week]
        ratio = phi + growth * mu[week]
        drift[week] = (cases - means) / (means + _LEVEL_DOUBT * ratio)
        if week >= gap:
            score += w[week] / ratio * (y[week] - mu[week]) * drift[week - gap]
            information += w[week] / ratio * mu[week] * drift[week - gap] ** 2
    if score <= 0 or score * score <= 2 * information:
        return 1.0
    share = min(1.0, score / information - 2 / score)
    for week in range(gap, len(y)):
        mu[week] *= 1 + share * drift[week - gap]
    return float(1 + share * drift[-1])
