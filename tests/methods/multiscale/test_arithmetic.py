"""The arithmetic of `multiscale` agrees with SciPy, statsmodels and simulation."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from stream_detect.methods.multiscale.baseline import fit_in_detail, model_of
from stream_detect.methods.multiscale.window_sums import (
    EARLIER_WEEKS,
    critical_value,
    highest_count,
    normal_score,
    p_value,
    window_sums_of,
)
from stream_detect.methods.multiscale.workspace import LAGS
from stream_detect.methods.numerics.negative_binomial import upper_quantile

WEEKS = np.arange(-264, -3)


def model(harmonics=4):
    return model_of(WEEKS, np.array([0]), harmonics, trend=True, min_counts=24)


@pytest.mark.parametrize(("mean", "ratio"), [(0.02, 1.001), (3, 5), (40, 1.2), (550, 2), (5000, 30)])
def test_a_normal_score_has_the_mid_p_value_of_its_count(mean, ratio):
    distribution = stats.nbinom(mean / (ratio - 1), 1 / ratio)
    counts = np.unique(distribution.isf(np.geomspace(1e-14, 0.999, 60)))
    means, ratios = np.full(len(counts), float(mean)), np.full(len(counts), float(ratio))
    scores = normal_score(counts, means, ratios)
    np.testing.assert_allclose(stats.norm.sf(scores), distribution.sf(counts) + distribution.pmf(counts) / 2, rtol=1e-6)
    np.testing.assert_array_equal(highest_count(scores + 1e-6, means, ratios), counts)
    np.testing.assert_array_equal(highest_count(scores - 1e-6, means, ratios), (counts - 1).clip(0))


@pytest.mark.parametrize(("rho", "most"), [(0, 1.1), (0.5, 1.5)])
def test_p_values_are_uniform_for_independent_weeks_and_nearly_so_for_others(rho, most):
    scores = np.random.default_rng(0).standard_normal((EARLIER_WEEKS + 1, 1_000_000))
    for week in range(1, len(scores)):
        scores[week] = rho * scores[week - 1] + np.sqrt(1 - rho**2) * scores[week]
    sums = window_sums_of(scores[1:], rho ** np.arange(1.0, LAGS + 1)[:, None] * np.ones(scores.shape[1]))
    p = p_value(sums.statistic(scores[0]))
    for alpha in (0.1, 0.005, 0.001):
        assert 0.9 < (p < alpha).mean() / alpha < most
        np.testing.assert_array_equal(p < alpha, scores[0] > sums.needed(critical_value(alpha)))


@pytest.mark.parametrize("harmonics", [0, 1, 4, 8])
def test_where_every_term_is_clear_the_fit_is_that_of_statsmodels(harmonics):
    fitted = model(harmonics)
    mean = np.exp(np.append(9, np.full(len(fitted.design) - 1, 0.1)) @ fitted.design)
    counts = np.rint(mean + np.sqrt(mean) * np.random.default_rng(1).uniform(-2, 2, len(mean)))  # No week stands out.
    counts[100:130] = np.nan
    fit, detail = fit_in_detail(fitted, counts[:, None])
    theirs = GLM(counts, fitted.design.T, Poisson(), missing="drop").fit(scale="X2")
    np.testing.assert_allclose((detail.coefficients - theirs.params) / theirs.bse, 0, atol=0.05)
    assert fit.dispersion[0, 0] == pytest.approx(theirs.scale, rel=0.1)
    shapes = [np.asarray(each) / each[0, 0] for each in (detail.covariance, theirs.cov_params())]
    np.testing.assert_allclose(*shapes, atol=0.002)


@pytest.mark.parametrize(("mean", "ratio"), [(0.5, 2), (10, 1.5), (10, 5), (1000, 20)])
def test_the_dispersion_and_the_uncertainty_of_the_mean_are_about_right(mean, ratio):
    counts = np.random.default_rng(2).negative_binomial(mean / (ratio - 1), 1 / ratio, (len(WEEKS), 400))
    fit, _ = fit_in_detail(model(), counts.astype(float))
    assert fit.dispersion.mean() == pytest.approx(ratio, rel=0.1)
    assert 0.5 < (np.log(fit.expected[0] / mean) ** 2).mean() / fit.log_variance.mean() < 1.3


def test_a_series_with_no_season_pays_little_for_having_one_allowed():
    counts = np.random.default_rng(3).poisson(20, (len(WEEKS), 400)).astype(float)
    design, now = model().design, model().ahead[:, 0]
    unshrunk = now @ np.linalg.solve(20 * design @ design.T, now)
    assert (np.log(fit_in_detail(model(), counts)[0].expected[0] / 20) ** 2).mean() < 0.5 * unshrunk


@pytest.mark.parametrize("rho", [0, 0.6])
def test_autocorrelation_is_found(rho):
    normal = np.random.default_rng(4).standard_normal((len(WEEKS), 200))
    for week in range(1, len(normal)):
        normal[week] = rho * normal[week - 1] + np.sqrt(1 - rho**2) * normal[week]
    counts = upper_quantile(stats.norm.sf(normal.ravel()), np.full(normal.size, 50.0), np.full(normal.size, 3.0))
    found = fit_in_detail(model(), counts.reshape(normal.shape))[0].autocorrelation.mean(axis=1)
    np.testing.assert_allclose(found[:2], [rho, rho**2], atol=0.06)
