import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stream_detect.methods.cusum.run_length import FINE_GRID, QUICK_GRID, RunLengthChain
from stream_detect.methods.numerics.negative_binomial import outcomes
from tests.support.series import REFERENCE, reference


@pytest.mark.parametrize("grid", [FINE_GRID, QUICK_GRID])
def test_false_alarm_probabilities_match_r(grid):
    chain = RunLengthChain.of(reference("cusum", "nb_lr")["expected"].to_numpy(), 1.97e-3, 1.2)
    theirs = pd.read_csv(REFERENCE / "run_length.csv")
    ours = [chain.alarm_probability(threshold, grid) for threshold in theirs["threshold"]]
    assert ours == pytest.approx(theirs["false_alarm_probability"].tolist(), abs=0.002)
    assert chain.threshold_for(0.095373, grid) == pytest.approx(4.75, abs=0.02)


def test_a_chart_that_alarms_on_any_case_has_a_geometric_run_length():
    chain = RunLengthChain.of(np.full(10, 0.01), 0.0, 2.0)
    assert chain.alarm_probability(0.5) == pytest.approx(1 - np.exp(-0.1))
    assert chain.average_run_length(0.5) == pytest.approx(1 / (1 - np.exp(-0.01)))


def test_the_threshold_lies_on_the_safe_side_of_a_jump():
    chain = RunLengthChain.of(np.full(65, 0.002), 0.0, 1.5)  # any case at all has probability 0.12
    one_case = np.log(1.5) - 0.001
    assert one_case < chain.threshold_for(0.1, QUICK_GRID) < 1.01 * one_case


@pytest.mark.parametrize("mean", [1e-4, 0.7, 90, 5e4, 1e9])
@pytest.mark.parametrize("ratio", [1, 1.5, 40, 5000])
def test_outcomes_have_the_mean_and_the_variance_of_their_law(mean, ratio):
    counts, masses, _ = outcomes(np.array([float(mean)]), np.array([float(ratio)]))
    assert masses @ counts == pytest.approx(mean, rel=1e-3)
    assert masses @ (counts - mean) ** 2 == pytest.approx(mean * ratio, rel=2e-3)
    if mean < 1 and ratio == 1:
        np.testing.assert_allclose(masses, stats.poisson.pmf(counts, mean), rtol=1e-12)
