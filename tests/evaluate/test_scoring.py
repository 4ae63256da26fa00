"""The scores of small trials can be counted by eye, and their intervals cover the truth as often as they should."""

import numpy as np
import pytest
from statsmodels.stats.proportion import proportion_confint

from stream_detect.config.settings_file import load_settings
from stream_detect.evaluate.intervals import mean, proportion
from stream_detect.evaluate.scoring import Scorer, combine_alarms
from stream_detect.evaluate.trial import NEVER, QUIET, UNSCORED, Outbreaks, ReplayableLedger, Trial, TrialAlarms


def cells(lines):
    return np.array([list(line) for line in lines]).T


def trial_of(*lines):
    """Make a trial with one line for each series. `o` has a case of its outbreak, and `p` one of a past outbreak.

    The outbreaks have the sizes 1, 2 and so on.
    """
    marks, columns = cells(lines), np.arange(len(lines))
    numbers = np.where(marks == "o", columns, np.where(marks == "p", UNSCORED, QUIET))
    outbreaks = Outbreaks(numbers, (marks == "o").argmax(axis=0), columns, columns + 1)
    return Trial(
        ReplayableLedger(load_settings(None), [], lambda: iter([]), 0, range(len(marks))), list(lines), outbreaks
    )


def alarms_of(*lines, span=1):
    """Make a detector's results. A digit is the evidence, which alarms from 5 on, and `-` was not assessed."""
    marks = cells(lines)
    evidence = np.where(marks == "-", "-inf", marks).astype(float)
    return TrialAlarms(
        "d", span, marks != "-", np.where(evidence >= 5, np.arange(len(marks))[:, None], NEVER), evidence
    )


TRIAL = trial_of(
    "p..ooo....",
    ".....o.o..",
    "oo........",
)
ALARMS = alarms_of(
    "9001870000",
    "0000046000",
    "--00300002",
)


def test_the_four_figures():
    score = Scorer(TRIAL, ALARMS).score(rate=0.01)
    assert (score.outbreaks, score.quiet_periods) == (2, 22)
    assert score.false_positive_rate.value == 1 / 22
    assert (score.detection.value, score.delay.value, score.true_share.value) == (1 / 2, 1, 3 / 4)


def test_a_size_is_scored_on_its_own_series():
    score = Scorer(TRIAL, ALARMS).score(rate=0.01, size=2)
    assert (score.outbreaks, score.false_positive_rate.value) == (1, 1 / 8)
    assert (score.detection.value, score.delay, score.true_share.value) == (0, None, 0)


def test_detection_at_a_rate_never_lets_more_quiet_periods_alarm():
    assert Scorer(TRIAL, ALARMS).detection_curve([0.01, 0.045, 0.046]) == [(0.01, 0.5), (0.045, 0.5), (0.046, 1)]


def test_a_rate_that_no_threshold_reaches_has_no_figure():
    scorer = Scorer(trial_of("o........."), alarms_of("9990000000"))
    assert scorer.score(rate=0.15).detection_at_rate is None
    assert scorer.score(rate=0.25).detection_at_rate.value == 1


def test_a_detector_that_ranks_nothing_has_no_figure_at_a_rate():
    alarms = alarms_of("9000")
    alarms.evidence[:] = -np.inf
    score = Scorer(trial_of("o..."), alarms).score(rate=0.01)
    assert (score.detection.value, score.detection_at_rate) == (1, None)


def test_a_rolling_total_belongs_to_an_outbreak_while_it_holds_one_of_its_cases():
    score = Scorer(trial_of(".o......"), alarms_of("00099000", span=3)).score(rate=0.01)
    assert (score.delay.value, score.false_positive_rate.value) == (2, 1 / 5)


def test_detectors_together_alarm_when_the_first_does():
    both = combine_alarms([alarms_of("-0900"), alarms_of("09009")])
    score = Scorer(trial_of(".oo.."), both).score(rate=0.01)
    assert (score.delay.value, score.false_positive_rate.value, score.detection_at_rate) == (0, 1 / 3, None)


@pytest.mark.parametrize("hits", [0, 7, 40])
def test_independent_trials_get_wilsons_interval(hits):
    estimate = proportion((np.arange(40) < hits).astype(float), np.ones(40))
    assert [estimate.low, estimate.high] == pytest.approx(proportion_confint(hits, 40, method="wilson"), abs=0.003)


def test_intervals_cover_the_truth_when_alarms_come_in_clusters():
    random, cluster, covered = np.random.default_rng(0), np.repeat(np.arange(100), 5), []
    for _ in range(500):
        rate = proportion(random.binomial(50, random.beta(1, 19, 100)).astype(float), np.full(100, 50.0))
        delay = mean(random.poisson(random.gamma(2, 1, 100)[cluster]), cluster)
        covered.append([rate.low < 0.05 < rate.high, delay.low < 2 < delay.high])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.025)
