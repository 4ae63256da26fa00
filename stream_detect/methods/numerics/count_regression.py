"""Fit Poisson and negative binomial regressions with a log link, by maximum likelihood, to many series at once.

The variance is μ + aμ², and `a` is the *dispersion*. It is 0 for a Poisson model.
"""

import math
import threading
import warnings
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel
from stream_detect.methods.numerics.vector_math import exp, log1p

_MIN_DISPERSION, _PRECISION, _MAX_STEPS = 1e-9, 1e-7, 200
_LAST_POISSON_STEP = 1e-5  # After a step of Newton's method, the error is about the square of its length.
_SUMMED_TERMS = 32
_WARNINGS_LOCK = threading.Lock()  # All threads share the filters of `warnings`.


class _Workspace(NamedTuple):
    """The arrays that the kernels reuse for every series, because they must not allocate any."""

    mu: Floats
    weight: Floats
    residual: Floats
    hessian: Floats
    step: Floats
    frequencies: Floats


def fit_counts(counts: Floats, design: Floats, covariate: Floats, offset: Floats, terms: Ints) -> tuple[Floats, Floats]:
    """Fit each column of `counts`, leaving out its NaNs.

    Args:
        counts: One row for each period and one column for each series.
        design: The predictors that all series share, with one row for each period. The first column is the intercept.
        covariate: One more predictor, which differs between series. It has the shape of `counts`.
        offset: A term of log μ that has no coefficient. It has the shape of `counts`.
        terms: The columns of `design` to use. The index after its last column stands for the covariate.

    Returns:
        The coefficients and the dispersions. The coefficients have one row for each column of `design` and one for the
            covariate, and are 0 where unused. Both are NaN for a series that has no finite fit.
    """
    coefficients, dispersion = _fit_all(counts, design, covariate, offset, terms)
    for series in np.flatnonzero(np.isnan(dispersion)):
        used = ~np.isnan(counts[:, series])
        predictors = np.column_stack([design, covariate[:, series]])[np.ix_(used, terms)]
        fit = fit_with_statsmodels(counts[used, series], predictors, offset[used, series])
        if fit is not None:
            coefficients[:, series] = 0.0
            coefficients[terms, series], dispersion[series] = fit
    return coefficients, dispersion


def fit_with_statsmodels(counts: Floats, predictors: Floats, offset: Floats) -> tuple[Floats, float] | None:
    """Fit one series on which the kernel did not converge. Return None if this slower fit fails too."""
    from statsmodels.discrete.discrete_model import NegativeBinomial, Poisson

    with _WARNINGS_LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fit = Poisson(counts, predictors, offset=offset).fit(disp=False, maxiter=100)
            coefficients, dispersion = fit.params, 0.0
            if ((counts - fit.predict()) ** 2 - counts).sum() > 0:
                model = NegativeBinomial(counts, predictors, offset=offset)
                fit = model.fit(np.append(coefficients, 0.1), disp=False, maxiter=500)
                coefficients, dispersion = fit.params[:-1], float(fit.params[-1])
        except np.linalg.LinAlgError:
            return None
    converged = fit.mle_retvals["converged"] and np.isfinite(fit.params).all()
    return (coefficients, dispersion) if converged else None


# In the kernels, y is the counts, x the predictors (one row for each term), o the offsets, beta the coefficients,
# mu the means and a the dispersion.


@kernel
def _fit_all(counts: Floats, design: Floats, covariate: Floats, offset: Floats, terms: Ints) -> tuple[Floats, Floats]:
    rows, size = counts.shape
    shared, p = design.shape[1], len(terms)
    coefficients, dispersion = np.empty((shared + 1, size)), np.empty(size)
    y, o, x, beta = np.empty(rows), np.empty(rows), np.empty((p, rows)), np.empty(p)
    work = _Workspace(
        np.empty(rows), np.empty(rows), np.empty(rows), np.empty((p, p)), np.empty(p), np.empty(_SUMMED_TERMS + 1)
    )
    used, x_is_whole_design = np.empty(rows, np.uint64), False
    for series in range(size):
        n = 0
        for row in range(rows):
            y[n], o[n], used[n] = counts[row, series], offset[row, series], row
            n += not math.isnan(y[n])
        # Most series have every count and no covariate, so they keep the predictors of the series before.
        for j in range(p):
            if terms[j] == shared:
                for i in range(n):
                    x[j, i] = covariate[used[i], series]
            elif n < rows or not x_is_whole_design:
                for i in range(n):
                    x[j, i] = design[used[i], terms[j]]
        x_is_whole_design = n == rows
        dispersion[series] = _fit(y[:n], x, o, beta, work)
        for j in range(shared + 1):
            coefficients[j, series] = 0 * dispersion[series]
        for j in range(p):
            coefficients[terms[j], series] += beta[j]
    return coefficients, dispersion


@inner_kernel
def _fit(y: Floats, x: Floats, o: Floats, beta: Floats, work: _Workspace) -> float:
    """Fill `beta`, and return the dispersion or NaN. The two are nearly orthogonal, so they take steps in turn."""
    cases = exposure = 0.0
    for i in range(len(y)):
        work.mu[i] = exp(o[i])
        cases, exposure = cases + y[i], exposure + work.mu[i]
    for i in range(len(y)):
        work.mu[i] *= cases / exposure
    for j in range(len(beta)):
        beta[j] = 0.0 if j else math.log(cases / exposure)
    for number in range(_MAX_STEPS + 1):
        length = _coefficient_step(y, x, o, beta, 0.0, work)
        if length < _LAST_POISSON_STEP:
            break
        if math.isnan(length) or number == _MAX_STEPS:
            return np.nan
    surplus = squares = 0.0
    for i in range(len(y)):
        surplus, squares = surplus + (y[i] - work.mu[i]) ** 2 - y[i], squares + work.mu[i] ** 2
    a = surplus / squares  # This first guess has the sign of the likelihood's slope at a = 0.
    if a < _MIN_DISPERSION:
        return 0.0
    _count_small(y, work.frequencies)
    for _ in range(_MAX_STEPS):
        step = _dispersion_step(y, work.mu, a, work.frequencies) if a else 0.0
        a = a * math.exp(step) if a > _MIN_DISPERSION else 0.0
        length = _coefficient_step(y, x, o, beta, a, work)
        if math.isnan(length):
            break
        # The step in a counts by what it does to the variance.
        if abs(step) * a * cases / (len(y) + a * cases) < 10 * _PRECISION and length < _PRECISION:
            return a
    return np.nan


@inner_kernel
def _coefficient_step(y: Floats, x: Floats, o: Floats, beta: Floats, a: float, work: _Workspace) -> float:
    """Take Newton's step at a fixed dispersion. Return its length or NaN, and leave the new means in `work`."""
    mu, weight, residual, hessian, step = work[:5]
    n, p = len(y), len(beta)
    for i in range(n):
        shrink = 1 / (1 + a * mu[i])
        residual[i], weight[i] = (y[i] - mu[i]) * shrink, mu[i] * (1 + a * y[i]) * shrink * shrink
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += x[j, i] * residual[i]
        step[j] = total
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += weight[i] * x[j, i] * x[k, i]
            hessian[j, k] = total
    if not _solve(hessian, step):
        return np.nan
    length = 0.0
    for j in range(p):
        length += abs(step[j])
    # Predictors are of order 1, so this keeps one step from multiplying a mean by more than about e².
    for j in range(p):
        beta[j] += step[j] * min(1.0, 2 / length)
    _means(x, o, beta, mu[:n])
    return length


@inner_kernel
def _means(x: Floats, o: Floats, beta: Floats, mu: Floats) -> None:
    for i in range(len(mu)):
        mu[i] = o[i]
    for j, coefficient in enumerate(beta):
        for i in range(len(mu)):
            mu[i] += coefficient * x[j, i]
    for i in range(len(mu)):
        mu[i] = exp(mu[i])


@inner_kernel
def _solve(matrix: Floats, vector: Floats) -> bool:
    """Solve in place by Cholesky's method, reading the lower triangle. Return False if the matrix is singular."""
    p = len(vector)
    for j in range(p):
        for k in range(j + 1):
            rest = matrix[j, k]
            for m in range(k):
                rest -= matrix[j, m] * matrix[k, m]
            if k < j:
                matrix[j, k] = rest / matrix[k, k]
                vector[j] -= matrix[j, k] * vector[k]
            elif rest > 1e-13 * matrix[j, j]:
                matrix[j, j] = math.sqrt(rest)
            else:
                return False
        vector[j] /= matrix[j, j]
    for j in range(p - 1, -1, -1):
        for k in range(j + 1, p):
            vector[j] -= matrix[k, j] * vector[k]
        vector[j] /= matrix[j, j]
    return True


@inner_kernel
def _count_small(y: Floats, frequencies: Floats) -> None:
    """Count how often each small count occurs. The last element counts all larger ones."""
    for count in range(len(frequencies)):
        frequencies[count] = 0.0
    for i in range(len(y)):
        frequencies[int(min(y[i], _SUMMED_TERMS))] += 1


@inner_kernel
def _dispersion_step(y: Floats, mu: Floats, a: float, frequencies: Floats) -> float:
    """Return Newton's step in log a, limited to a length of 1. The derivatives are taken in theta = 1/a.

    They contain ψ(θ + y) − ψ(θ) = Σ 1/(θ + j) over j < y, and a similar sum for ψ′. All counts share the first terms.
    The rest is the asymptotic series, with its leading terms subtracted by hand so that a large θ loses no digits.
    """
    theta = 1 / a
    first = second = larger = 0.0
    for j in range(_SUMMED_TERMS - 1, -1, -1):
        larger += frequencies[j + 1]
        first, second = first + larger / (theta + j), second - larger / (theta + j) ** 2
    for i in range(len(y)):
        share = 1 / (theta + mu[i])
        first += (mu[i] - y[i]) * share - log1p(mu[i] * a)
        second += mu[i] * a * share - (mu[i] - y[i]) * share * share
    u = 1 / (theta + _SUMMED_TERMS)
    for i in range(len(y) if frequencies[_SUMMED_TERMS] else 0):
        rest = max(y[i] - _SUMMED_TERMS, 0.0)
        v = 1 / (theta + _SUMMED_TERMS + rest)
        gap = rest * u * v
        first += log1p(rest * u) + gap * (0.5 + (u + v) * (1 / 12 - (u * u + v * v) * (1 / 120)))
        second -= gap * (1 + (u + v) * 0.5 + (u * u + u * v + v * v) * (1 / 6))
    gradient = -theta * first
    curvature = theta * first + theta * theta * second
    if curvature >= 0:
        return 1.0 if gradient > 0 else -1.0
    return min(max(-gradient / curvature, -1.0), 1.0)
