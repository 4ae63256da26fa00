"""Poisson and negative binomial regression with a log link, by maximum likelihood, for many series at once.

The variance is μ + aμ², and `a` is the *dispersion*. It is 0 for a Poisson model.
"""

import math
import warnings

import numpy as np

from stream_detect.methods.compiled import kernel
from stream_detect.methods.interface import Floats, Ints

_LEAST_DISPERSION = 1e-9


def fit_counts(counts: Floats, design: Floats, covariate: Floats, offset: Floats, terms: Ints) -> tuple[Floats, Floats]:
    """Fit each column of `counts`, leaving out its NaNs.

    `design` has one row a period and is shared by all series; its first column is the intercept. `covariate` and
    `offset` are shaped like `counts`. `terms` lists the design's columns to use, where the index after its last
    column stands for the covariate. Returns the coefficients (one row for each design column and one for the
    covariate, 0 where unused) and the dispersions. Both are NaN for a series that has no finite fit.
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
    """The slow route, for a series on which the kernel did not converge. None if this fails too."""
    from statsmodels.discrete.discrete_model import NegativeBinomial, Poisson

    with warnings.catch_warnings(), np.errstate(all="ignore"):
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


# In the kernels: y counts, x predictors (one row a term), o offsets, beta coefficients, mu means, a the dispersion.


@kernel
def _fit_all(counts: Floats, design: Floats, covariate: Floats, offset: Floats, terms: Ints) -> tuple[Floats, Floats]:
    rows, size = counts.shape
    shared, p = design.shape[1], len(terms)
    coefficients, dispersion = np.full((shared + 1, size), np.nan), np.full(size, np.nan)
    y, o, x, beta = np.empty(rows), np.empty(rows), np.empty((p, rows)), np.empty(p)
    for series in range(size):
        n = 0
        for row in range(rows):
            if not math.isnan(counts[row, series]):
                y[n], o[n] = counts[row, series], offset[row, series]
                for j in range(p):
                    x[j, n] = design[row, terms[j]] if terms[j] < shared else covariate[row, series]
                n += 1
        a = _fit(y[:n], x, o, beta)
        if not math.isnan(a):
            dispersion[series] = a
            coefficients[:, series] = 0.0
            for j in range(p):
                coefficients[terms[j], series] = beta[j]
    return coefficients, dispersion


@kernel
def _fit(y: Floats, x: Floats, o: Floats, beta: Floats) -> float:
    """Fill `beta` and return the dispersion, or NaN. The two are nearly orthogonal, so they are fitted in turn."""
    n = len(y)
    mu = np.empty(n)
    exposure = 0.0
    for i in range(n):
        exposure += math.exp(o[i])
    beta[:] = 0.0
    beta[0] = math.log(y.sum() / exposure)
    if not _fit_coefficients(y, x, o, beta, mu, 0.0):
        return np.nan
    surplus = squares = 0.0
    for i in range(n):
        surplus += (y[i] - mu[i]) ** 2 - y[i]
        squares += mu[i] ** 2
    a = surplus / squares  # has the sign of the likelihood's slope at a = 0
    if a < _LEAST_DISPERSION:
        return 0.0
    for _ in range(200):
        step = _dispersion_step(y, mu, a)
        a *= math.exp(step)
        if a < _LEAST_DISPERSION:
            a = step = 0.0
        if not _fit_coefficients(y, x, o, beta, mu, a):
            break
        if abs(step) < 1e-7:
            return a
    return np.nan


@kernel
def _fit_coefficients(y: Floats, x: Floats, o: Floats, beta: Floats, mu: Floats, a: float) -> bool:
    """Newton's method at a fixed dispersion. Leaves the fitted means in `mu`."""
    n, p = len(y), len(beta)
    hessian, step = np.empty((p, p)), np.empty(p)
    weight, residual = np.empty(n), np.empty(n)
    for _ in range(100):
        for i in range(n):
            eta = o[i]
            for j in range(p):
                eta += beta[j] * x[j, i]
            mu[i] = math.exp(eta)
            shrink = 1 / (1 + a * mu[i])
            residual[i] = (y[i] - mu[i]) * shrink
            weight[i] = mu[i] * (1 + a * y[i]) * shrink * shrink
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
            return False
        length = 0.0
        for j in range(p):
            length += abs(step[j])
        # Predictors are of order 1, so this keeps one step from multiplying a mean by more than about e².
        damping = 1.0 if length < 2 else 2 / length
        for j in range(p):
            beta[j] += damping * step[j]
        if length < 1e-8:
            return True
    return False


@kernel
def _solve(matrix: Floats, vector: Floats) -> bool:
    """Solve in place by Cholesky's method, reading the lower triangle. False if the matrix is singular."""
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


@kernel
def _dispersion_step(y: Floats, mu: Floats, a: float) -> float:
    """Newton's step in log a, at most 1 long. The derivatives are taken in theta = 1/a."""
    theta = 1 / a
    first = second = 0.0
    for i in range(len(y)):
        digamma, trigamma = _gamma_differences(theta, y[i])
        total = theta + mu[i]
        first += digamma - math.log1p(mu[i] * a) + (mu[i] - y[i]) / total
        second += trigamma + mu[i] * a / total - (mu[i] - y[i]) / total**2
    gradient = -theta * first
    curvature = theta * first + theta * theta * second
    if curvature >= 0:
        return 1.0 if gradient > 0 else -1.0
    return min(max(-gradient / curvature, -1.0), 1.0)


@kernel
def _gamma_differences(theta: float, y: float) -> tuple[float, float]:
    """ψ(θ + y) − ψ(θ) and ψ′(θ + y) − ψ′(θ), for a whole number y."""
    digamma = trigamma = 0.0
    while y > 0 and (theta < 20 or y < 8):
        digamma += 1 / theta
        trigamma -= 1 / theta**2
        theta += 1
        y -= 1
    if y > 0:
        # The asymptotic series, with its leading terms subtracted by hand so that a large θ loses no digits.
        u, v = 1 / theta, 1 / (theta + y)
        gap = y * u * v
        digamma += math.log1p(y * u) + gap / 2 + gap * (u + v) / 12 - (u**4 - v**4) / 120 + (u**6 - v**6) / 252
        trigamma -= gap + gap * (u + v) / 2 + (u**3 - v**3) / 6 - (u**5 - v**5) / 30
    return digamma, trigamma
