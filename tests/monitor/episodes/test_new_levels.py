"""What people are told when one series steps to another level, or stays high for months."""

import numpy as np
import pandas as pd

from tests.monitor.episodes.country import MONDAYS, Replayed, label


def replay(*levels, weeks=460):
    """Replay a series with a mean of 100, which changes to each (week, mean) in turn."""
    means = np.full(weeks, 100.0)
    for week, mean in levels:
        means[week:] = mean
    return Replayed(pd.DataFrame({"date": MONDAYS[:weeks], "count": np.random.default_rng(2).poisson(means)}), 290)


def test_a_step_up_is_told_once_and_an_outbreak_after_it_pages_as_usual():
    replayed = replay((300, 400), (345, 700), (347, 400))
    step, outbreak = replayed.paged
    assert (step.kind, step.paged, outbreak.kind, outbreak.paged) == ("new_level", label(300), "outbreak", label(345))
    assert step.resolved <= label(335)
    assert [each for each in replayed.episodes if each.kind == "new_level"] == [step]
    assert step.notes[0].endswith("the baselines now take this as normal")


def test_an_outbreak_of_some_months_stays_an_outbreak_and_is_said_to_be_absorbed():
    replayed = replay((300, 250), (318, 100))
    (outbreak,) = replayed.paged
    assert (outbreak.kind, outbreak.resolved >= label(318)) == ("outbreak", True)
    assert any("absorbing" in " ".join(event.episode.notes) for event in replayed.of(outbreak)[:-1])
    assert "new_level" not in {each.kind for each in replayed.episodes}


def test_a_step_down_is_told_once_without_a_page_and_a_jump_after_it_pages():
    replayed = replay((300, 30), (380, 95), (382, 30))
    (step,) = [each for each in replayed.episodes if each.kind == "new_level" and each.opened < label(380)]
    assert (step.severity, step.paged, step.cases < step.expected / 2) == ("medium", None, True)
    assert [(each.kind, each.paged) for each in replayed.paged] == [("outbreak", label(380))]


def test_a_gradual_return_after_years_of_low_counts_is_no_outbreak():
    replayed = replay((300, 30), *((400 + step, 30 + 3.5 * step) for step in range(21)))
    assert replayed.paged == []
    assert {each.kind for each in replayed.episodes if each.opened > label(400) and each.severity != "low"} == {
        "new_level"
    }
