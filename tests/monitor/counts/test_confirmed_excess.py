"""Test what confirmed excess takes out of the counts of a baseline, and at which closes."""

import math

import numpy as np
import pytest

from stream_detect.model.geography import Region
from stream_detect.model.responses.verdicts import ExcessCases
from stream_detect.model.series import SeriesKey
from stream_detect.monitor.counts.confirmed_excess import ConfirmedExcess

REGIONS = {"a": Region(parent="north"), "b": Region(parent="north"), "north": Region()}
PLACES = [("a", "young"), ("a", "*"), ("b", "*"), ("north", "*"), ("*", "young"), ("*", "*")]
KEYS = [SeriesKey("measles", region, (age,)) for region, age in PLACES]
YOUNG_IN_A, A, B, NORTH, _, _ = KEYS
ROWS = np.arange(len(KEYS))


def confirmed(*excess, counts=None):
    counts = np.full((20, len(KEYS)), 100.0) if counts is None else counts
    found = ConfirmedExcess(KEYS, REGIONS, lambda periods, rows: counts[np.ix_(periods, rows)])
    found.replace(excess)
    return found


def removed(excess, close, period=5, span=1):
    excess.advance(close)
    return (1000 - excess.remove(np.full((1, len(KEYS)), 1000.0), np.array([period]), ROWS, span)[0]).tolist()


def test_excess_leaves_its_series_and_the_totals_above_it_only_at_its_closes():
    excess = confirmed(ExcessCases("e", YOUNG_IN_A, 5, 30, 8, 9))
    nothing, own_and_totals = [0] * 6, [30, 30, 0, 30, 30, 30]
    assert [removed(excess, close) for close in (7, 8, 9, 10)] == [nothing, own_and_totals, own_and_totals, nothing]


def test_a_total_of_seven_days_loses_the_excess_of_each_of_them():
    excess = confirmed(*(ExcessCases("e", A, day, 10, 15) for day in (4, 5, 11, 12)))
    assert removed(excess, 15, period=11, span=7)[1] == 20


def test_a_count_never_falls_below_zero_and_a_missing_one_stays_missing():
    (excess := confirmed(ExcessCases("e", A, 5, 30, 6))).advance(6)
    counts = excess.remove(np.array([[np.nan, 10, 50], [7, 7, 7]]), np.array([5, 4]), np.array([5, 1, 3]))
    np.testing.assert_array_equal(counts, [[np.nan, 0, 20], [7, 7, 7]])


def test_a_total_loses_no_more_than_a_correction_has_left_in_the_series():
    counts = np.full((20, len(KEYS)), 100.0)
    excess = confirmed(ExcessCases("e", A, 5, 30, 6), counts=counts)
    assert removed(excess, 6)[-1] == 30
    counts[5, 1] = 4
    excess.counts_changed([5])
    assert removed(excess, 7)[-1] == 4


def test_episodes_in_different_regions_add_up_but_one_on_their_total_is_not_added_to_them():
    local = ExcessCases("e", A, 5, 30, 6), ExcessCases("f", B, 5, 20, 6)
    assert removed(confirmed(*local), 6)[3] == 50
    assert removed(confirmed(*local, ExcessCases("g", NORTH, 5, 60, 6)), 6)[3] == 60


@pytest.mark.parametrize(
    ("other", "close"),
    [
        ([ExcessCases("e", A, 5, 30, 6)], math.inf),
        ([ExcessCases("e", A, 5, 30, 6, 11)], 12),
        ([ExcessCases("e", A, 5, 30, 6), ExcessCases("e", A, 6, 1, 9)], 9),
        ([ExcessCases("e", A, 5, 31, 6)], 6),
        ([], 6),
    ],
)
def test_the_first_close_that_other_excess_would_change_is_found(other, close):
    assert confirmed(ExcessCases("e", A, 5, 30, 6)).first_difference(other) == close
