"""Fit a series' baseline again with statsmodels, which adds standard errors and an interval for `fit` to print."""

import datetime as dt
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from statsmodels.genmod.families import NegativeBinomial, Poisson
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.iolib.summary import summary_params

from stream_detect.evaluate.inspection import Inspection
from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.cusum.method import Cusum
from stream_detect.methods.farrington.improved import ImprovedFarrington
from stream_detect.methods.farrington.original import Farrington
from stream_detect.methods.farrington.quasi_poisson import final_weights, fit_quasi_poisson
from stream_detect.methods.farrington.weekly_baseline import WeeklyBaseline
from stream_detect.methods.multiscale.baseline import fit_in_detail
from stream_detect.methods.multiscale.method import Multiscale
from stream_detect.methods.season import day_effects
from stream_detect.methods.season.baseline import DISPERSION, SeasonalBaseline
from stream_detect.methods.spatial.spatial_cusum import SpatialCusum
from stream_detect.model.public_holidays import ORDINARY

_EPOCH = dt.date(1970, 1, 1).toordinal()
_NO_CASES = "its baseline has no case at this time of year, so there is no finite fit and the expected count is a floor"


class NoRegressionError(Exception):
    """There is no table to show. The message says why."""


@dataclass(frozen=True)
class Regression:
    """A fitted baseline, ready to print.

    Attributes:
        description: The family of the model and its dispersion, in words.
        periods: The periods whose counts were used.
        table: The coefficients, as a text table.
        expected: The expected count in the inspected period. `low` and `high` are its 95% confidence interval.
    """

    description: str
    periods: Ints
    table: str
    expected: float
    low: float
    high: float


def refit_baseline(inspection: Inspection) -> Regression:
    """Return the regression behind the inspected assessment. Raise NoRegressionError if it has none."""
    method = inspection.detector.method
    with warnings.catch_warnings(action="ignore"):  # statsmodels takes a flat series for perfect separation.
        if isinstance(method, Farrington | ImprovedFarrington):
            return _refit_farrington(method.baseline(inspection.history), inspection.columns)
        if isinstance(method, Cusum | SpatialCusum) and inspection.training:
            return _refit_cusum(method.baseline, method.state["fit"][:, inspection.columns], inspection)
    if isinstance(method, Multiscale):
        return _refit_multiscale(method, inspection)
    raise NoRegressionError("its baseline is not a regression")


def _refit_multiscale(method: Multiscale, inspection: Inspection) -> Regression:
    """Use the method's own figures, because statsmodels has no fit with estimated priors."""
    counts, exposure = method.sample(inspection.history, inspection.columns)
    if not np.nansum(counts):
        raise NoRegressionError(_NO_CASES)
    (fit, detail), known = fit_in_detail(method.model, counts, exposure), ~np.isnan(counts[:, 0])
    waves = [f"{wave} {number + 1}" for number in range(method.options.harmonics) for wave in ("cos", "sin")]
    names = np.array(["intercept", "trend (a year)", *waves])
    shown = (names != names[1]) | method.options.trend
    values, errors = detail.coefficients[shown], np.sqrt(detail.covariance.diagonal()[shown])
    band = ndtri([0.025, 0.975])
    z = values / errors
    figures = None, values, errors, z, 2 * ndtr(-abs(z)), values[:, None] + np.outer(errors, band)
    description = (
        f"shrunk terms, variance {fit.dispersion[-1, 0]:.4g} times the mean, autocorrelation "
        f"{fit.autocorrelation[0, 0]:.2f}, {np.count_nonzero(detail.weights[known] < 1)} weeks weighted down"
    )
    expected = float(fit.expected[-1, 0])
    if not np.isclose(level := expected / np.exp(detail.coefficients @ method.model.ahead[:, -1]), 1):
        description += f"\nThe recent level multiplies the expected count by {level:.3f}"
    low, high = (expected * np.exp(band * np.sqrt(fit.log_variance[0]))).tolist()
    table = str(summary_params(figures, "count", names[shown].tolist(), use_t=False))
    return Regression(description, inspection.history.period + method.weeks[known], table, expected, low, high)


def _refit_farrington(baseline: WeeklyBaseline, columns: Ints) -> Regression:
    model, (counts, exposure) = baseline.model, baseline.sample(columns)
    fit, known = fit_quasi_poisson(model, counts, exposure), ~np.isnan(counts[:, 0])
    if not fit.expected[0] > 0:
        raise NoRegressionError(_NO_CASES)
    weights = np.zeros(len(counts))
    weights[known] = final_weights(model, counts, exposure)
    # A level without cases has a rate of 0, and adds nothing to the other terms.
    levels = np.unique(model.level[counts[:, 0] > 0])
    used = known & np.isin(model.level, levels)
    terms = {"intercept": np.ones(len(counts))} | ({"trend (a week)": model.time} if fit.slope[0] else {})
    design = pd.DataFrame(terms | {f"season {level}": 1.0 * (model.level == level) for level in levels[1:]})
    offset = None if exposure is None else np.log(exposure[used, 0])
    glm = GLM(counts[used, 0], design[used].reset_index(drop=True), Poisson(), offset, var_weights=weights[used])
    down = np.count_nonzero(weights[known] < weights.max())
    description = f"quasi-Poisson, variance {fit.dispersion[0]:.4g} times the mean, {down} weeks weighted down"
    result = glm.fit(scale=float(fit.dispersion[0]))
    return _with_prediction(description, baseline.weeks[known], result, np.eye(design.shape[1])[0], 0.0)


def _refit_cusum(baseline: SeasonalBaseline, fit: Floats, inspection: Inspection) -> Regression:
    assert inspection.training
    history, (periods, counts, people) = inspection.history, inspection.training
    known, calendar, dispersion = ~np.isnan(counts[:, 0]), history.calendar, float(fit[DISPERSION, 0])
    if calendar.period == "day":
        known &= day_effects.kinds(calendar, periods) == ORDINARY
    if not counts[known].any():
        raise NoRegressionError(_NO_CASES)
    # The last row is the period to predict.
    periods = np.append(periods[known], history.period)
    people = np.vstack([people[known], baseline.people(history, periods[-1:], inspection.columns)])
    waves = [f"{wave} {number + 1}" for wave in ("sin", "cos") for number in range(baseline.harmonics)]
    design = pd.DataFrame(
        np.column_stack(
            [np.ones(len(periods)), calendar.first_day(periods) - _EPOCH, baseline.season(calendar, periods), people]
        ),
        columns=["intercept", "trend (a day since 1970)", *waves, "population"],
    ).loc[:, np.append(True, fit[baseline.coefficients, 0][1:] != 0)]
    offset = np.log(people[:, 0]) if baseline.population == "offset" else np.zeros(len(periods))
    log_levels = np.log(baseline.levels(history, periods, inspection.columns)[:, 0])
    offset += log_levels
    factors = fit[baseline.day_factors]
    if factors.size:
        offset += np.log(day_effects.factors_on(calendar, periods, factors)[:, 0])
    # Reweighted least squares can circle for ever on skewed counts, so start at the kernel's answer.
    log_means = np.log(baseline.predict(fit, calendar, periods, people)[:, 0]) + log_levels
    start = np.linalg.lstsq(design.to_numpy(), log_means - offset)[0]
    family = NegativeBinomial(alpha=dispersion) if dispersion else Poisson()
    result = GLM(counts[known, 0], design.iloc[:-1], family, offset[:-1]).fit(start)
    description = f"negative binomial, variance μ + aμ² with a = {dispersion:.3g}" if dispersion else "Poisson"
    if factors.size:
        names = day_effects.NAMES[: None if calendar.holidays or calendar.more_holidays else day_effects.WEEKDAYS]
        description += "\nFactors: " + ", ".join(f"{name} {factors[row, 0]:.2f}" for row, name in enumerate(names))
    return _with_prediction(description, periods[:-1], result, design.to_numpy()[-1], offset[-1])


def _with_prediction(description: str, periods: Ints, result: Any, now: Floats, offset: float) -> Regression:
    contrast = result.t_test(now)
    expected, low, high = np.exp(offset + np.append(contrast.effect, contrast.conf_int())).tolist()
    return Regression(description, periods, str(result.summary().tables[1]), expected, low, high)
