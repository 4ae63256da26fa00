"""`farrington` agrees with R's `surveillance` package, and with the published figures."""

import numpy as np
import pytest

from stream_detect import datasets, detect
from tests.support.series import assess, danish_deaths, reference, side_by_side

YEARS_OF_WEEKS = 270


def assert_matches(ours, theirs, key):
    both = theirs.merge(ours, left_on=["series", "date"], right_on=[key, "date"], suffixes=("_r", ""))
    assert len(both) == len(theirs)
    assert both["count"].tolist() == both["count_r"].tolist()
    sound = both[both["expected_r"] >= 0.02]  # Below that, R's fit is degenerate.
    assert len(sound) > 400
    np.testing.assert_allclose(sound["expected"], sound["expected_r"], rtol=1e-5)
    enough_cases = sound[sound["upper_r"] > 0]  # R gives no threshold where min_cases is not met.
    np.testing.assert_allclose(enough_cases["upper"], enough_cases["upper_r"], rtol=1e-5)
    assert (sound["status"] == "alarm").tolist() == (sound["alarm"] == 1).tolist()


@pytest.mark.parametrize(("setting", "power"), [("none", "none"), ("sqrt", "1/2"), ("two_thirds", "2/3")])
def test_matches_r_on_danish_deaths(setting, power):
    ours = danish_deaths(method="farrington", half_window=4, power=power)
    assert_matches(ours, reference("farrington", f"deaths_{setting}"), "age_group")


def test_matches_r_on_newport():
    ours = detect(datasets.salmonella_newport(), {"detector": [{"method": "farrington"}]})
    assert_matches(ours, reference("farrington", "newport_two_thirds"), "region")


@pytest.mark.parametrize(("power", "upper"), [("none", 28.1), ("1/2", 30.3), ("2/3", 29.4)])
def test_thresholds_of_hoehle_and_mazick(power, upper):
    result = danish_deaths(method="farrington", half_window=4, align="week_number", power=power)
    infants = result[result["age_group"] == "0"]
    assert (infants["period"].iloc[0], infants["count"].iloc[0], len(infants)) == ("2007-W40", 15, 65)
    assert infants["upper"].iloc[0] == pytest.approx(upper, abs=0.05)
    assert infants.query("status == 'alarm'")["period"].tolist() == ["2008-W02"]


@pytest.mark.parametrize(
    ("mean", "added", "plain", "reweighted"),
    [(1, 0, 4.68, 4.24), (10, 0, 19.7, 18.8), (100, 0, 128.3, 125.9), (10, 19, 36.6, 26.3)],
)
def test_median_thresholds_of_the_1996_simulation(mean, added, plain, reweighted):
    counts = np.random.default_rng(1996).poisson(mean, (YEARS_OF_WEEKS, 1000))
    counts[-55:-50] += added  # These five weeks lie inside last year's window.
    table = side_by_side(counts)
    detectors = [{"method": "farrington", "name": str(on), "trend": False, "reweight": on} for on in (False, True)]
    result = detect(table, {"detector": detectors}, start=table["date"].max().date())
    medians = result[result["region"] != "*"].groupby("method")["upper"].median()
    assert medians.tolist() == pytest.approx([plain, reweighted], rel=0.03)


def test_a_false_alarm_within_65_weeks_is_twice_as_likely_as_alpha_suggests():
    """Höhle and Mazick found 0.57. Here the counts are Poisson, at the infants' mean of the five years before."""
    table = side_by_side(np.random.default_rng(2010).poisson(11.5, (YEARS_OF_WEEKS + 65, 1000)))
    detector = {"method": "farrington", "half_window": 4, "power": "none", "align": "week_number"}
    result = detect(table, {"detector": [detector]}, start=table["date"].iloc[-65].date()).query("region != '*'")
    assert (result["status"] == "alarm").groupby(result["region"]).any().mean() == pytest.approx(0.57, abs=0.05)


def test_five_cases_of_a_disease_never_seen_before_alarm():
    assert assess([0] * YEARS_OF_WEEKS + [5], last=1, method="farrington")["status"].tolist() == ["alarm"]
    assert assess([0] * YEARS_OF_WEEKS + [4], last=1, method="farrington")["status"].tolist() == ["ok"]


def test_a_short_history_is_not_assessed_and_other_methods_go_on():
    table = side_by_side(np.random.default_rng(0).poisson(5, (101, 1)))
    config = {"detector": [{"method": "farrington"}, {"method": "cusum", "train_periods": 52}]}
    result = detect(table, config, start=table["date"].max().date()).query("region == '*'")
    assert result["status"].tolist() == ["not_assessed", "ok"]
    assert result["reason"].iloc[0] == "needs 264 weeks of history, holds 100"
    assert result["count"].notna().all()
