"""The bounds of `return_period` match their formulas, and the method alarms on the second of two high weeks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from stream_detect import datasets, detect
from stream_detect.methods.return_period.return_levels import lower_bound, return_level, return_periods
from tests.support.series import assess, seeded, side_by_side

samples = st.lists(st.integers(0, 3) | st.integers(0, 300), min_size=3, max_size=40).filter(any)


def bound_by_search(sample, period, alpha_max, beta_max):
    """Minimise the formula as it is written, first on a grid and then with a general optimiser."""
    x, u = np.sort(sample), np.arange(1, len(sample) + 1) / len(sample)

    def log_bound(powers):
        alpha, beta = powers
        return np.log(period * np.mean(x**alpha * u**beta) / (1 - 1 / period) ** beta) / alpha

    limits = [(0.01, alpha_max), (0.01, beta_max)]
    start = optimize.brute(log_bound, limits, Ns=8, finish=None).clip(0.01, [alpha_max, beta_max])
    return np.exp(optimize.minimize(log_bound, start, bounds=limits, tol=1e-14).fun)


@seeded
@given(samples, st.integers(2, 200), st.sampled_from([0.5, 2.0, 20.0]), st.sampled_from([1.0, 5.0, 50.0]))
def test_the_upper_bound_is_the_minimum_of_the_formula(sample, period, alpha_max, beta_max):
    sample = np.array(sample, dtype=float)
    ours = return_level(sample, period, alpha_max, beta_max).upper
    assert ours == pytest.approx(bound_by_search(sample, period, alpha_max, beta_max), rel=1e-5, abs=1e-12)


@seeded
@given(samples, st.integers(1, 600))
def test_the_return_period_is_the_largest_whose_bound_is_reached(sample, count):
    sample = np.sort(np.array(sample, dtype=float))
    reached = [period for period in range(2, 21) if return_level(sample, period, 2.0, 5.0).upper <= count]
    periods, _ = return_periods(sample[None], np.array([float(count)]), 20, 2.0, 5.0)
    np.testing.assert_equal(periods[0], max(reached, default=np.nan))


@pytest.mark.parametrize(
    "distribution", [stats.expon(scale=10), stats.poisson(20), stats.nbinom(3, 0.2), stats.lognorm(0.5)]
)
@pytest.mark.parametrize("period", [2, 10, 100])
def test_the_bounds_hold_the_known_quantile(distribution, period):
    sample, quantile = distribution.ppf((np.arange(2000) + 0.5) / 2000), distribution.isf(1 / period)
    lower, upper = lower_bound(sample, period, 2.0), return_level(sample, period, 2.0, 5.0).upper
    assert quantile / 8 < lower <= quantile <= upper < quantile * 4


@pytest.mark.parametrize(("size", "coverage"), [(2000, 0.95), (35, 0.84)])
def test_the_band_covers_the_true_bound_19_times_in_20_in_large_samples_and_less_often_in_small(size, coverage):
    distribution, random = stats.gamma(4), np.random.default_rng(2010)
    true = return_level(distribution.ppf((np.arange(20_000) + 0.5) / 20_000), 20, 2.0, 5.0).upper
    levels = [return_level(sample, 20, 2.0, 5.0) for sample in distribution.rvs((400, size), random_state=random)]
    covered = np.mean([level.band_low <= true <= level.band_high for level in levels])
    assert covered == pytest.approx(coverage, abs=3 * np.sqrt(coverage * (1 - coverage) / len(levels)))


def test_a_lone_high_week_is_quiet_and_a_second_alarms():
    result = assess([*np.resize([4, 6, 5], 270), 60, 5, 60], last=3, method="return_period")
    assert result["status"].tolist() == ["ok", "ok", "alarm"]
    np.testing.assert_equal(result["statistic"].to_numpy(), [100, np.nan, 100])


@pytest.mark.parametrize(("between", "status"), [(8, "alarm"), (9, "ok")])
def test_the_earlier_high_week_must_lie_within_the_return_period(between, status):
    counts = [5] * 270 + [60] + [5] * between + [60]
    assert assess(counts, last=1, method="return_period", max_period=10)["status"].tolist() == [status]


def test_a_known_outbreak_that_is_excluded_still_counts_as_the_earlier_high_week():
    result = assess([5] * 270 + [60, 60], last=1, method="return_period", exclude=[["2015-03-01", "2015-04-01"]])
    assert (result["period"].tolist(), result["status"].tolist()) == (["2015-W12"], ["alarm"])


def test_the_newport_outbreak_alarms_in_its_second_week():
    config = {"detector": [{"method": "return_period"}]}
    result = detect(datasets.salmonella_newport(), config, start="2011-10-03", end="2011-11-14")
    assert result.query("region == '*' and status == 'alarm'")["period"].tolist()[-1:] == ["2011-W46"]


@pytest.mark.parametrize(("mean", "low", "high"), [(80, 0, 0.001), (20, 0.0003, 0.003), (1, 0.04, 0.065)])
def test_the_share_of_quiet_weeks_that_alarm(mean, low, high):
    table = side_by_side(np.random.default_rng(mean).poisson(mean, (370, 100)))
    result = detect(table, {"detector": [{"method": "return_period"}]}).query("status != 'not_assessed'")
    assert low <= (result.query("region != '*'")["status"] == "alarm").mean() < high
