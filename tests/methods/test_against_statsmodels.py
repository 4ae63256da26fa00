"""On random series, the kernels agree with the same steps written plainly with statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.genmod.families import NegativeBinomial, Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from stream_detect.methods.farrington.quasi_poisson import QuasiPoissonModel, fit_quasi_poisson
from stream_detect.methods.numerics import count_regression
from stream_detect.methods.numerics.count_regression import fit_counts, fit_with_statsmodels
from tests.support.series import seeded

seeds, means, ratios = st.integers(0, 2**32), st.sampled_from([1.5, 6, 80, 5000]), st.sampled_from([1.01, 2, 6])


def random_counts(random, time, mean, ratio):
    mu = mean * np.exp(random.normal(0, 0.002) * time + 0.3 * np.sin(time / 8.3))
    counts = random.negative_binomial(mu / (ratio - 1), 1 / ratio).astype(float)
    counts[random.random(len(time)) < 0.05] = np.nan
    return counts


def plain_farrington(counts, model, exposure, trend):
    """Return the expected count, the dispersion and the variance of the expected count's logarithm."""
    used = ~np.isnan(counts)
    y, design = counts[used], np.eye(model.level.max() + 1)[model.level[used]]
    design = np.column_stack([design, model.time[used]]) if trend else design

    def regress(weights):
        fit = GLM(y, design, Poisson(), exposure=exposure[used], var_weights=weights).fit(tol=1e-12)
        return fit, fit.pearson_chi2 / fit.df_resid

    fit, raw = regress(np.ones(len(y)))
    leverage = np.einsum("ij,jk,ik->i", design, fit.normalized_cov_params, design) * fit.mu
    residual = 1.5 * (y ** (2 / 3) * fit.mu ** (-1 / 6) - fit.mu**0.5) / np.sqrt(max(1, raw) * (1 - leverage))
    weights = np.where(residual > model.outlier, residual, 1.0) ** -2.0
    fit, raw = regress(weights / weights.mean())
    expected, variance = np.exp(fit.params[0]), np.diag(fit.normalized_cov_params)
    clear = abs(fit.params[-1]) / np.sqrt(raw * variance[-1]) >= model.critical_t[int(fit.df_resid)]
    if trend and not (clear and expected <= y.max()):
        return plain_farrington(counts, model, exposure, trend=False)
    return expected, max(1, raw), variance[0]


@seeded
@given(seeds, means, ratios, st.booleans(), st.booleans())
def test_the_farrington_regressions(seed, mean, ratio, improved, with_population):
    random, time = np.random.default_rng(seed), np.arange(-263.0, -26)
    level = np.where((time + 3) % 52 < 7, 0, 1 + ((time + 3) % 52 - 7) // 9).astype(np.int64)
    model = QuasiPoissonModel(time, level, 3, True, np.zeros(300), 2.58)
    if not improved:
        model = QuasiPoissonModel(time[level == 0], level[level == 0], 3, True, stats.t.ppf(0.975, np.arange(300)), 1.0)
    counts = random_counts(random, model.time, mean, ratio)
    exposure = 1 + with_population * 0.03 * (model.time // 52)
    ours = fit_quasi_poisson(model, counts[:, None], exposure[:, None] if with_population else None)
    # The kernel stops where R's glm does, a step short of the limit.
    assert np.ravel(ours[:3]) == pytest.approx(plain_farrington(counts, model, exposure, trend=True), rel=1e-3)


@seeded
@given(seeds, means | st.just(0.2), ratios)
def test_the_negative_binomial_baseline(seed, mean, ratio):
    random, time = np.random.default_rng(seed), np.arange(-261.0, 0)
    design = np.column_stack([np.ones(261), time / 261, np.sin(time / 8.3), np.cos(time / 8.3)])
    counts, (covariate, offset) = random_counts(random, time, mean, ratio), random.normal(0, 0.1, (2, 261))
    extras = covariate[:, None], np.exp(offset[:, None])
    beta, (dispersion,) = fit_counts(counts[:, None], design, [0, 1, 2, 3, 4], np.array([0]), *extras)
    used = ~np.isnan(counts)
    y, predictors, offset = counts[used], np.column_stack([design, covariate])[used], offset[used]

    def likelihood(a):
        family = NegativeBinomial(alpha=a) if a else Poisson()
        # The likelihood is concave, so Newton's method leaves any start but the maximum.
        return GLM(y, predictors, family, offset=offset).fit(beta[:, 0], method="newton")

    fit = likelihood(dispersion)
    np.testing.assert_allclose(beta[:, 0], fit.params, atol=1e-6)
    for other in (0.99 * dispersion, 1.01 * dispersion) if dispersion else (0.01 / mean,):
        assert likelihood(other).llf < fit.llf + 1e-8


def test_the_fallback_agrees_with_the_kernel():
    time = np.arange(-261.0, 0)
    design, counts = np.column_stack([np.ones(261), time / 261]), random_counts(np.random.default_rng(0), time, 6, 3)
    used, zeros = ~np.isnan(counts), np.zeros((261, 1))
    beta, dispersion = fit_counts(counts[:, None], design, [0, 1], np.array([0]), None, None)
    slow_beta, slow_dispersion = fit_with_statsmodels(counts[used], design[used], zeros[used, 0])
    assert [*slow_beta, slow_dispersion] == pytest.approx([*beta[:2, 0], *dispersion], rel=1e-3)


def test_a_series_on_which_the_kernel_does_not_settle_is_fitted_by_the_fallback(monkeypatch):
    time = np.arange(-261.0, 0)
    design, counts = np.column_stack([np.ones(261), time / 261]), random_counts(np.random.default_rng(0), time, 6, 3)
    arguments = counts[:, None], design, [0, 2], np.array([0]), np.sin(time)[:, None], 2 + time[:, None] / 261
    settled = np.vstack(fit_counts(*arguments))
    monkeypatch.setattr(count_regression, "_fit_all", lambda *given: given[-1].fill(count_regression._UNSETTLED))
    assert np.vstack(fit_counts(*arguments)) == pytest.approx(settled, abs=1e-3)


def test_a_trend_that_runs_off_to_nothing_is_no_fit():
    time, counts = np.arange(-261.0, 0), np.zeros((261, 1))
    counts[[0, 2]] = 1
    design = np.column_stack([np.ones(261), time / 261, np.sin(time / 8.3), np.cos(time / 8.3)])
    assert np.isnan(np.vstack(fit_counts(counts, design, [0, 1, 2, 3], np.array([0]), None, None))).all()
