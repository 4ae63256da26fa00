"""The Markov chain gives the same run lengths as R, and as cases that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from stream_detect.methods.cusum.run_length import FINE_GRID, QUICK_GRID, RunLengthChain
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
    chain = RunLengthChain.of(np.full(65, 0.002), 0.0, 1.5)  # The probability of any case at all is 0.12.
    one_case = np.log(1.5) - 0.001
    assert one_case < chain.threshold_for(0.1, QUICK_GRID) < 1.01 * one_case
