"""Running totals are noticed, and become new cases with `input.cumulative`."""

import datetime as dt

import numpy as np
import pytest

from stream_detect import InputError
from tests.support.tables import long_table, mondays, read, seasonal_counts, wide_table

NEW = seasonal_counts([20, 3, 0.2], weeks=120)
CUMULATIVE = {"input": {"cumulative": True}}


def running(counts, restarts=()):
    return np.concatenate([part.cumsum() for part in np.split(counts, restarts)])


def weekly(folder, totals, **options):
    """Return the new cases of one series, week by week, and the warnings."""
    counts, said = read(folder, long_table("region,cases", {"A": totals}, **options), by=["period"], **CUMULATIVE)
    weeks = ["{}-W{:02d}".format(*date.isocalendar()) for date in options.get("dates") or mondays(len(totals))]
    return [counts.get(week, 0) for week in weeks], said


@pytest.mark.parametrize("restarts", [(), (52, 104), (39, 91)], ids=["never", "each year", "each season"])
@pytest.mark.parametrize("shape", [wide_table, lambda series: long_table("region,cases", series)], ids=["wide", "long"])
def test_running_totals_are_noticed_and_give_back_the_new_cases(tmp_path, shape, restarts):
    by = ("period", "region")
    content = shape({name: running(counts, restarts) for name, counts in zip("ABC", NEW, strict=True)})
    assert "look cumulative" in read(tmp_path, content)[1]
    assert read(tmp_path, content, input={"cumulative": False})[1] == ""
    assert read(tmp_path, content, by, **CUMULATIVE) == read(tmp_path, shape(dict(zip("ABC", NEW, strict=True))), by)


def test_parts_that_are_added_up_and_their_total_may_be_running_totals(tmp_path):
    series = {"0-14": running(NEW[0]), "15+": running(NEW[1]), "all": running(NEW[0] + NEW[1])}
    assert read(tmp_path, long_table("age,cases", series), **CUMULATIVE)[0] == {"unknown": NEW[:2].sum()}


def test_a_running_total_goes_on_when_its_region_is_spelt_in_another_way(tmp_path):
    content = long_table("region,cases", {"Ash": [10, 20, None, 40], "ASH": [None, None, 30, None]})
    assert read(tmp_path, content, **CUMULATIVE)[0] == {"Ash": 40}


def test_a_fall_corrects_the_weeks_before_it(tmp_path):
    counts, said = weekly(tmp_path, [10, 20, 22, 17, 27])
    assert counts == [10, 7, 0, 0, 10]
    assert "falls 1 time" in said


def test_a_small_fall_at_new_year_is_a_correction_too(tmp_path):
    assert weekly(tmp_path, [10, 20, 19, 30], dates=mondays(4, dt.date(2023, 12, 18)))[0] == [10, 9, 0, 11]


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([900, 910, 922], [None, 10, 12]),
        ([10, 20, "NA", 40, 50], [10, 10, None, None, 10]),
        ([10, 20, 0, 40, 50], [10, 10, None, None, 10]),
    ],
    ids=["a late start", "a missing total", "a total that collapses once"],
)
def test_new_cases_are_missing_where_the_total_before_is_not_known(tmp_path, totals, expected):
    counts, said = weekly(tmp_path, totals)
    assert counts == expected
    assert "follow no known total" in said


@pytest.mark.parametrize(
    "counts",
    [[round(3 * 1.35**week) for week in range(14)], range(1, 40), range(500, 700, 20), [7] * 30, [0] * 20 + [1, 2, 5]],
    ids=["an epidemic", "row numbers", "a trend", "a constant", "an outbreak"],
)
def test_new_cases_that_rise_are_not_taken_for_running_totals(tmp_path, counts):
    assert read(tmp_path, long_table("region,cases", {"A": list(counts)}))[1] == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [("date\n2024-01-01\n", "needs a table of counts"), ("date,n\n2024-01-01,3\n2024-01-01,5\n", "several running")],
)
def test_what_cannot_be_running_totals_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, **CUMULATIVE)
