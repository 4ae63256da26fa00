"""Fit Poisson and negative binomial regressions with a log link, by maximum likelihood, to many series at once.

The variance is μ + aμ², and `a` is the *dispersion*. It is 0 for a Poisson model.
"""

import math
import threading
import warnings
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, lanes_kernel
from stream_detect.methods.numerics.lane_tables import lane_table, total
from stream_detect.methods.numerics.lanes import WIDTH, exp, filled, read, write
from stream_detect.methods.numerics.vector_math import log1p

_MIN_DISPERSION, _PRECISION, _MAX_STEPS = 1e-9, 1e-7, 200
_LAST_POISSON_STEP = 1e-5  # After a step of Newton's method, the error is about the square of its length.
_SUMMED_TERMS = 32
_UNSETTLED = -1.0  # The kernel gives this dispersion to a series on which its steps did not come to an end.
_WARNINGS_LOCK = threading.Lock()  # All threads share the filters of `warnings`.

# These are the rows of `_Workspace.periods`. Each term has a row from `_X` on. A missing count has 0 in both `_Y` and
# `_EXPOSURE`, and so has no effect. The same holds for the few extra periods that fill the last `lanes`.
_Y, _EXPOSURE, _MU, _WEIGHT, _RESIDUAL, _X = range(6)


class _Sample(NamedTuple):
    """The input of `fit_counts`, in the form that the kernels take. A table that was not given is empty.

    Attributes:
        covariate_row: The row of `_Workspace.periods` that holds the covariate, or 0 if the model has none.
    """

    counts: Floats
    covariate: Floats
    exposure: Floats
    covariate_row: int


class _Workspace(NamedTuple):
    """The arrays that the kernels reuse for every series, because they must not allocate any."""

    periods: Floats
    hessian: Floats
    step: Floats
    frequencies: Floats


def fit_counts(
    counts: Floats, design: Floats, terms: list[int], columns: Ints, covariate: Floats | None, exposure: Floats | None
) -> tuple[Floats, Floats]:
    """Fit some columns of `counts`, leaving out their NaNs.

    Args:
        counts: One row for each period and one column for each series.
        design: The predictors that all series share, with one row for each period. The first column is the intercept.
        terms: The columns of `design` to use. The index after its last column stands for the covariate.
        columns: The series to fit.
        covariate: One more predictor, which differs between series. It has the shape of `counts`.
        exposure: A known factor of μ. It has the shape of `counts`.

    Returns:
        The coefficients and the dispersions of those series. The coefficients have one row for each column of `design`
            and one for the covariate, and are 0 where unused. Both are NaN for a series that has no finite fit.
    """
    (rows, shared), size = design.shape, len(terms)
    periods, fits = lane_table(_X + size, rows), np.empty((len(columns), size + 1))
    periods[_X:, :rows] = design.T.take(terms, axis=0, mode="clip")
    tables = [np.ascontiguousarray([[]] if each is None else each) for each in (counts, covariate, exposure)]
    sample = _Sample(tables[0], tables[1], tables[2], _X + terms.index(shared) if shared in terms else 0)
    work = _Workspace(periods, np.empty((size, size)), np.empty(size), np.empty(_SUMMED_TERMS + 1))
    _fit_all(sample, columns, work, fits)
    for index in np.flatnonzero(fits[:, -1] == _UNSETTLED):
        _read_series(sample, columns[index], periods)
        known = periods[:, periods[_EXPOSURE] > 0]
        fit = fit_with_statsmodels(known[_Y], known[_X:].T, np.log(known[_EXPOSURE]))
        fits[index] = np.nan if fit is None else np.append(*fit)
    coefficients, dispersion = np.zeros((shared + 1, len(columns))), fits[:, -1]
    coefficients[terms] = fits[:, :-1].T
    return np.where(np.isnan(dispersion), np.nan, coefficients), dispersion


def fit_with_statsmodels(counts: Floats, predictors: Floats, offset: Floats) -> tuple[Floats, float] | None:
    """Fit one series on which the kernel did not settle. Return None if this slower fit fails too."""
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


# In the kernels, y is the counts, beta the coefficients, mu the means and a the dispersion.


@inner_kernel
def _fit_all(sample: _Sample, columns: Ints, work: _Workspace, fits: Floats) -> None:
    """Write a row of `fits` for each of the columns, with its beta and then its dispersion."""
    for index in range(len(columns)):
        fits[index, -1] = _fit(_read_series(sample, columns[index], work.periods), fits[index, :-1], work)


@inner_kernel
def _read_series(sample: _Sample, column: int, periods: Floats) -> int:
    """Copy one series into `periods`, and return the number of its known counts."""
    y, exposure, known = periods[_Y], periods[_EXPOSURE], 0
    for row in range(len(sample.counts)):
        y[row], exposure[row] = sample.counts[row, column], sample.exposure[row, column] if sample.exposure.size else 1
    for row in range(len(sample.counts) if sample.covariate_row else 0):
        periods[sample.covariate_row, row] = 0.0 if math.isnan(y[row]) else sample.covariate[row, column]
    for row in range(len(sample.counts)):
        is_known = not math.isnan(y[row])
        y[row], exposure[row], known = y[row] if is_known else 0.0, exposure[row] if is_known else 0.0, known + is_known
    return known


@inner_kernel
def _fit(known: int, beta: Floats, work: _Workspace) -> float:
    """Fill `beta`, and return the dispersion. The two are nearly orthogonal, so they take steps in turn.

    The result is NaN if the Poisson model has no fit. Its likelihood is concave, so no other search would find one.
    """
    y, mu, cases, exposure = work.periods[_Y], work.periods[_MU], 0.0, 0.0
    for i in range(len(y)):
        cases, exposure = cases + y[i], exposure + work.periods[_EXPOSURE, i]
    for i in range(len(y)):
        mu[i] = work.periods[_EXPOSURE, i] * (cases / exposure)
    for j in range(len(beta)):
        beta[j] = 0.0 if j else math.log(cases / exposure)
    for number in range(_MAX_STEPS + 1):
        length = _coefficient_step(beta, 0.0, work)
        if length < _LAST_POISSON_STEP:
            break
        if math.isnan(length) or number == _MAX_STEPS:
            return np.nan
    surplus = squares = 0.0
    for i in range(len(y)):
        surplus, squares = surplus + (y[i] - mu[i]) ** 2 - y[i], squares + mu[i] ** 2
    a = surplus / squares  # This first guess has the sign of the likelihood's slope at a = 0.
    if a < _MIN_DISPERSION:
        return 0.0
    _count_small(y, work.frequencies)
    for _ in range(_MAX_STEPS):
        step = _dispersion_step(y, mu, a, work.frequencies) if a else 0.0
        a = a * math.exp(step) if a > _MIN_DISPERSION else 0.0
        length = _coefficient_step(beta, a, work)
        if math.isnan(length):
            break
        # The step in a counts by what it does to the variance.
        if abs(step) * a * cases / (known + a * cases) < 10 * _PRECISION and length < _PRECISION:
            return a
    return _UNSETTLED


@lanes_kernel
def _coefficient_step(beta: Floats, a: float, work: _Workspace) -> float:
    """Take Newton's step at a fixed dispersion. Return its length or NaN, and leave the new means in `work`."""
    periods, step, length = work.periods, work.step, 0.0
    _differentiate(periods, a, step, work.hessian)
    if not _solve(work.hessian, step):
        return np.nan
    for j in range(len(beta)):
        length += abs(step[j])
    # Predictors are of order 1, so this keeps one step from multiplying a mean by more than about e².
    for j in range(len(beta)):
        beta[j] += step[j] * min(1.0, 2 / length)
    for at in range(0, periods.shape[1], WIDTH):
        log_rate = filled(0.0)
        for j in range(len(beta)):
            log_rate += beta[j] * read(periods, _X + j, at)
        write(periods, _MU, at, log_rate)
    for at in range(0, periods.shape[1], WIDTH):
        write(periods, _MU, at, read(periods, _EXPOSURE, at) * exp(read(periods, _MU, at)))
    return length


@lanes_kernel
def _differentiate(periods: Floats, a: float, gradient: Floats, hessian: Floats) -> None:
    """Work out the gradient of the log-likelihood in beta, and the lower triangle of its negative Hessian."""
    for at in range(0, periods.shape[1], WIDTH):
        y, mu = read(periods, _Y, at), read(periods, _MU, at)
        shrink = 1 / (1 + a * mu) if a else filled(1.0)
        write(periods, _RESIDUAL, at, (y - mu) * shrink)
        write(periods, _WEIGHT, at, mu * (1 + a * y) * shrink * shrink)
    for j in range(len(gradient)):
        for k in range(0, j + 1, 2):  # Each pass takes several sums, so that none has to wait for its last addition.
            next_k, slope, one, other = min(k + 1, j), filled(0.0), filled(0.0), filled(0.0)
            for at in range(0, periods.shape[1], WIDTH):
                x = read(periods, _X + j, at)
                weighted, slope = x * read(periods, _WEIGHT, at), slope + x * read(periods, _RESIDUAL, at)
                one += weighted * read(periods, _X + k, at)
                other += weighted * read(periods, _X + next_k, at)
            gradient[j], hessian[j, k], hessian[j, next_k] = total(slope), total(one), total(other)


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
