"""`cusum` agrees with R's `surveillance` package, and with a plain search for the likeliest shift."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from stream_detect import InputError, detect
from stream_detect.methods.cusum.likelihood_ratio import GlrState
from tests.support.series import assess, danish_deaths, reference, seeded, side_by_side

PAPER = {"method": "cusum", "population": "covariate", "refit_every": 0, "shift": 1.2, "threshold": 4.75}


def test_negative_binomial_chart_matches_r():
    ours = danish_deaths(**PAPER).query("age_group == '75-84'")
    theirs = reference("cusum", "nb_lr")
    np.testing.assert_allclose(ours["expected"], theirs["expected"], rtol=1e-5)
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(ours["upper"], theirs["needed"], rtol=1e-5)
    assert (ours["status"] == "alarm").tolist() == (theirs["alarm"] == 1).tolist()
    assert ours.query("status == 'alarm'")["period"].tolist() == ["2008-W02"]


def test_poisson_chart_matches_r():
    ours = danish_deaths(**PAPER, family="poisson").query("age_group == '75-84'")
    theirs = reference("cusum", "poisson_lr")
    np.testing.assert_allclose(ours["expected"], theirs["expected"], rtol=1e-5)
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(ours["upper"], theirs["needed"], rtol=1e-5)
    assert (ours["status"] == "alarm").tolist() == (theirs["alarm"] == 1).tolist()


def test_one_spike_alarms_once():
    result = assess([5] * 261 + [5, 5, 40, 0, 0, 0], last=6, method="cusum")
    assert result["expected"].tolist() == pytest.approx([5] * 6)
    assert result["status"].tolist() == ["ok", "ok", "alarm", "ok", "ok", "ok"]


@pytest.mark.parametrize(("setting", "family"), [("poisson_glr", "poisson"), ("nb_glr", "negative_binomial")])
def test_glr_chart_matches_r(setting, family):
    chart = PAPER | {"shift": "estimate", "threshold": 5, "window": 0, "family": family}
    ours, theirs = danish_deaths(**chart).query("age_group == '75-84'"), reference("cusum", setting)
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5, atol=1e-9)
    assert (ours["status"] == "alarm").tolist() == (theirs["alarm"] == 1).tolist()
    if family == "poisson":
        assert np.ceil(ours["upper"]).tolist() == theirs["needed"].tolist()


def glr_by_search(counts, means, dispersion):
    def distribution(mean):
        return stats.nbinom._logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean))

    log_mass = distribution if dispersion else lambda mean: counts * np.log(mean) - mean
    searches = (
        optimize.minimize_scalar(
            lambda theta, start=start: (log_mass(means) - log_mass(np.exp(theta) * means))[start:].sum(), bounds=(0, 12)
        )
        for start in range(len(counts))
    )
    return max(0, *(-search.fun for search in searches))


@seeded
@given(st.integers(0, 2**32), st.sampled_from([0.05, 3, 400]), st.sampled_from([0, 0.02, 2]), st.integers(0, 6))
def test_the_glr_statistic_is_the_best_of_all_starts_and_shifts(seed, mean, dispersion, window):
    random, charts, a = np.random.default_rng(seed), GlrState.empty(1), np.array([float(dispersion)])
    means = mean * random.uniform(0.3, 2, 10)
    counts = random.poisson(means * random.uniform(0.7, 1.8, 10)).astype(float)
    for count, expected in zip(counts[:, None], means[:, None], strict=True):
        before, (charts, statistic) = charts, charts.advance(count, expected, a, window)
    used = slice(-window - 1 if window else 0, None)
    assert statistic[0] == pytest.approx(glr_by_search(counts[used], means[used], dispersion), rel=1e-5, abs=1e-6)
    needed = before.needed(expected, a, statistic + 2)
    assert before.advance(needed, expected, a, window)[1] == pytest.approx(statistic + 2)


def test_a_false_alarm_probability_gives_each_series_a_threshold_that_keeps_it():
    means = np.repeat([0.3, 4, 200], 250)
    table = side_by_side(np.random.default_rng(5).poisson(means, (520 + 20, len(means))))
    chart = {"false_alarm_probability": 0.2, "horizon": 20, "train_periods": 520, "harmonics": 0, "trend": False}
    detector = {"method": "cusum", "shift": 1.2, "refit_every": 0, **chart}
    result = detect(table, {"detector": [detector]}, start=table["date"].iloc[520].date()).query("region != '*'")
    by_series = result.assign(alarm=result["status"] == "alarm", threshold=result["statistic"] / result["score"])
    by_series = by_series.groupby("region").agg({"alarm": "any", "threshold": "median"})
    by_mean = by_series.groupby(means).mean()
    assert by_mean["alarm"].tolist() == pytest.approx([0.2] * 3, abs=0.075)  # That is three standard errors.
    assert by_mean["threshold"].max() > 2 * by_mean["threshold"].min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 10}, "window: has no effect"),
        ({"horizon": 10}, "horizon: has no effect"),
        ({"threshold": 3, "false_alarm_probability": 0.1}, "threshold: has no effect"),
        ({"shift": "estimate", "false_alarm_probability": 0.1}, "stream-detect calibrate"),
        ({"shift": "estimated"}, "did you mean 'estimate'"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        assess([1] * 10, method="cusum", **options)


def test_a_refit_leaves_out_the_periods_in_alarm():
    chart = {"method": "cusum", "train_periods": 20, "refit_every": 4, "harmonics": 0, "trend": False}
    result = assess([5] * 20 + [5, 90, 9, 5, 5], last=5, **chart)
    assert result["status"].tolist() == ["ok", "alarm", "ok", "ok", "ok"]
    assert result["expected"].tolist() == pytest.approx([5, 5, 5, 5, (18 * 5 + 9) / 19])
