"""`ears` agrees with R's `surveillance` package, and can watch a feed from its tenth period."""

import numpy as np
import pandas as pd
import pytest

from stream_detect import InputError, detect
from tests.support.series import assess, danish_deaths, reference


@pytest.mark.parametrize("variant", ["C1", "C2"])
def test_matches_r(variant):
    ours, theirs = danish_deaths(method="ears", variant=variant, min_sd=0), reference("ears", variant)
    both = theirs.merge(ours, left_on=["series", "date"], right_on=["age_group", "date"], suffixes=("_r", ""))
    assert len(both) == len(theirs) == 520
    np.testing.assert_allclose(both["upper"], both["upper_r"], rtol=1e-8)
    assert (both["status"] == "alarm").tolist() == (both["alarm"] == 1).tolist()


def test_a_new_feed_is_watched_from_its_tenth_week():
    result = assess([3, 4, 2, 5, 3, 4, 3, 2, 4, 30], method="ears")
    assert result["status"].tolist() == ["not_assessed"] * 9 + ["alarm"]
    assert result["reason"].iloc[8] == "needs 9 weeks of history, holds 8"


@pytest.mark.parametrize("variant", ["C1", "C2", "C3"])
def test_one_case_after_zeros_is_quiet(variant):
    assert "alarm" not in assess([0] * 10 + [1], method="ears", variant=variant)["status"].tolist()
    assert assess([0] * 11 + [1], last=1, method="ears", variant=variant)["status"].tolist() == ["ok"]


def test_c3_adds_up_three_periods_that_are_each_quiet():
    # The baseline has a mean of 10 and no spread, so with min_sd = 1 a count of 12 stands at 2 and adds 1.
    counts, chart = [10] * 11 + [12, 12, 12], {"method": "ears", "min_sd": 1, "last": 3}
    result = assess(counts, variant="C3", **chart)
    assert result["statistic"].tolist() == [1, 2, 3]
    assert result["upper"].tolist() == [13, 12, 11]
    assert result["status"].tolist() == ["ok", "ok", "alarm"]
    assert set(assess(counts, variant="C2", **chart)["status"]) == {"ok"}


def test_c3_alarms_in_the_week_of_a_spike_and_never_on_a_zero():
    result = assess([10] * 11 + [50, 0, 1], last=3, method="ears", variant="C3")
    assert result["status"].tolist() == ["alarm", "ok", "alarm"]


def test_c3_refuses_an_alpha_that_it_would_ignore():
    with pytest.raises(InputError, match=r"detector\[0\].alpha: has no effect"):
        assess([1] * 20, method="ears", variant="C3", alpha=0.01)


def test_a_constant_baseline_with_no_floor_gives_defined_answers():
    result = assess([4] * 9 + [4, 5], last=2, method="ears", min_sd=0)
    assert result[["status", "p_value"]].values.tolist() == [["ok", 0.5], ["alarm", 0.0]]


def test_days_are_assessed_where_weekly_methods_still_lack_history():
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=10), "count": [2, 3] * 4 + [2, 20]})
    methods = ["ears", "farrington", "improved_farrington", "return_period"]
    config = {"calendar": {"period": "day"}, "detector": [{"method": method} for method in methods]}
    result = detect(table, config, start="2020-01-10")
    assert result["status"].tolist() == ["alarm"] + ["not_assessed"] * 3
    assert set(result["reason"].iloc[1:]) == {"needs 264 weeks of history, holds 0"}
