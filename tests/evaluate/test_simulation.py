"""The simulated series have the distributions that the docs give."""

import numpy as np
import pytest

from stream_detect.evaluate.simulation import SCENARIOS, outbreak_cases, simulate


def test_the_scenarios_have_the_published_means():
    assert len(set(SCENARIOS)) == 42
    assert SCENARIOS[0].mean()[[0, -1]] == pytest.approx(np.exp(0.1))
    assert SCENARIOS[5].mean()[12] == pytest.approx(np.exp(0.1 + 0.0025 * 13 + 0.6 - 0.6))
    assert SCENARIOS[29].mean()[-1] == pytest.approx(np.exp(2.5 + 0.624 + 2))


@pytest.mark.parametrize("autocorrelation", [0, 0.5])
def test_the_background_has_its_mean_variance_and_autocorrelation(autocorrelation):
    simulation = simulate(10, seed=1, autocorrelation=autocorrelation)
    residual = (simulation.background - simulation.mean) / np.sqrt(simulation.dispersion * simulation.mean)
    by_row_of_the_table = residual.T.reshape(7, -1)
    np.testing.assert_allclose(by_row_of_the_table.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(by_row_of_the_table.var(axis=1), 1, atol=0.1)
    large = residual[:, simulation.scenario >= 30]
    assert (large[1:] * large[:-1]).mean() == pytest.approx(autocorrelation, abs=0.02)


def test_outbreaks_start_in_their_weeks_and_the_seed_decides_everything():
    simulation = simulate(10, seed=2)
    assert (simulation.start.min() + 1, simulation.start.max() + 1) == (576, 620)
    assert not simulation.outbreak[:575].any()
    assert not simulation.past[:312].any()
    assert np.bincount(simulation.size).tolist() == [0, *[42] * 10]
    np.testing.assert_array_equal(simulation.counts, simulate(10, seed=2).counts)
    assert (simulation.counts != simulate(10, seed=3).counts).any()


def test_cases_fall_a_log_normal_time_after_the_start():
    random, start, size = np.random.default_rng(0), np.array([2]), np.array([1e6])
    sharp = outbreak_cases(random, start, size, 40, "sharp")[:, 0] / 1e6
    np.testing.assert_allclose(sharp[:6], [0, 0, 0.5, 0.417, 0.069, 0.011], atol=0.003)
    slow = outbreak_cases(random, start, size, 40, "slow")[:, 0] / 1e6
    assert (slow[:7].sum(), slow.sum()) == pytest.approx((1, 2), abs=0.005)
    daily = outbreak_cases(random, start, size, 40, "sharp", periods_a_week=7)[:, 0] / 1e6
    assert daily[:9].sum() == pytest.approx(0.5, abs=0.003)
