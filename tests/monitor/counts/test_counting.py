"""What is counted where: weeks, totals, missing counts, delays and corrections."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from stream_detect import InputWarning, datasets, detect
from tests.support.series import weekly

pytestmark = pytest.mark.filterwarnings("ignore:.*after their period's deadline")


def assessed(rows, end=None, **calendar):
    return detect(pd.DataFrame(rows), {"calendar": calendar, "detector": [{"method": "farrington"}]}, end=end)


def counts(rows, **options):
    return assessed(rows, **options).query("region == '*'").set_index("period")["count"].to_dict()


def test_a_53rd_week_with_no_case_is_a_zero():
    assert counts({"date": ["2020-12-21", "2021-01-04"]}) == {"2020-W52": 1, "2020-W53": 0, "2021-W01": 1}


def test_a_week_takes_the_number_of_its_own_year():
    found = counts({"date": ["2024-12-30", "2025-08-01"]})
    assert [week for week, count in found.items() if count] == ["2025-W01", "2025-W31"]


@pytest.mark.parametrize(("weeks", "label", "first_day"), [("iso", "2024-W09", "02-26"), ("cdc", "2024-W10", "03-03")])
def test_a_sunday_ends_an_iso_week_and_starts_a_cdc_week(weeks, label, first_day):
    (row,) = assessed({"date": ["2024-03-03"]}, weeks=weeks).itertuples()
    assert (row.period, row.date) == (label, pd.Timestamp(f"2024-{first_day}"))


def test_silent_weeks_close_as_zeros_and_the_alarm_keeps_its_date():
    rows = weekly([2, 3, 1] * 100 + [20], start=dt.date(2018, 6, 4))
    result = assessed(rows, end="2024-W13").tail(4)
    assert result[["period", "count", "status"]].values.tolist() == [
        ["2024-W10", 20, "alarm"],
        *([f"2024-W{week}", 0, "ok"] for week in (11, 12, 13)),
    ]


def test_cases_with_no_region_are_a_series_and_part_of_the_total():
    result = assessed({"date": ["2024-03-04"] * 5, "region": ["a", "a", "b", None, ""]})
    assert result.set_index("region")["count"].to_dict() == {"*": 5, "a": 2, "b": 1, "unknown": 2}


def test_every_stratum_has_its_totals():
    rows = pd.DataFrame({"date": "2024-03-04", "region": ["a", "a", "b"], "sex": ["f", "m", "f"], "count": [1, 2, 4]})
    result = detect(rows, {"series": {"strata": ["sex"]}, "detector": [{"method": "cusum"}]})
    found = {region + sex: count for region, sex, count in result[["region", "sex", "count"]].values}
    assert found == {"af": 1, "am": 2, "bf": 4, "a*": 3, "b*": 4, "*f": 5, "*m": 2, "**": 7}


def test_a_spike_in_one_condition_leaves_the_other_quiet():
    rows = pd.concat(weekly([4, 6] * 150 + [last], condition=name) for name, last in (("a", 5), ("b", 50)))
    alarms = detect(rows, {"detector": [{"method": "cusum"}]}).query("status == 'alarm'")
    assert alarms["condition"].tolist() == ["b"]


def test_an_empty_count_is_missing_and_makes_the_total_incomplete():
    rows = pd.concat([weekly([7] * 300, region="A"), weekly([7] * 299 + [None], region="B")])
    last = assessed(rows).tail(3).set_index("region")
    assert last["status"].to_dict() == {"*": "not_assessed", "A": "ok", "B": "not_assessed"}
    assert np.isnan(last.loc["B", "count"])
    assert (last.loc["*", "count"], last.loc["*", "reason"][:10]) == (7, "incomplete")


def test_a_backlog_counts_on_its_own_dates_unless_asked_otherwise():
    rows = {"date": ["2024-03-04", "2024-03-11", "2024-03-18"], "report_date": "2024-03-20"}
    assert counts(rows, wait_days=14) == {"2024-W10": 1, "2024-W11": 1, "2024-W12": 1}
    assert counts(rows, count_on="report_date") == {"2024-W12": 3}


def test_a_case_after_the_deadline_reaches_later_baselines_only_and_the_user_is_told():
    rows = weekly([4, 6] * 150).assign(report_date=lambda frame: frame["date"])
    delayed = pd.DataFrame({"date": rows["date"][240:255], "count": 30, "report_date": rows["date"][280]})
    with pytest.warns(InputWarning, match='wait_days, or set calendar.count_on = "report_date"'):
        both = assessed(pd.concat([rows, delayed]))
    plain = assessed(rows)
    pd.testing.assert_frame_equal(both[:281], plain[:281])
    assert both["expected"].iloc[-1] > plain["expected"].iloc[-1] + 1


def test_a_higher_revision_replaces_and_a_count_of_zero_withdraws():
    rows = [
        {"id": "moved", "date": "2024-03-11", "revision": 1, "count": 1},
        {"id": "moved", "date": "2024-03-04", "revision": 0, "count": 1},
        {"id": "withdrawn", "date": "2024-03-11", "revision": 0, "count": 5},
        {"id": "withdrawn", "date": "2024-03-11", "revision": 7, "count": 0},
        *[{"id": "twice", "date": "2024-03-12", "revision": 0, "count": 2}] * 2,
    ]
    assert counts(rows) == {"2024-W10": 1, "2024-W11": 3}


def test_one_mistyped_year_does_not_stretch_the_history():
    rows = weekly([3] * 20, start=dt.date(2021, 1, 4))
    with pytest.warns(InputWarning, match="stand alone"):
        assert counts(pd.concat([rows, weekly([1], start=dt.date(2012, 1, 2))])) == counts(rows)


def test_a_disease_never_seen_before_can_alarm_unless_its_reporting_is_new():
    rows = pd.concat([weekly([3] * 300, condition="old"), weekly([0] * 299 + [25], condition="new").tail(1)])
    config = {"detector": [{"method": "farrington", "conditions": ["new"]}]}
    assert detect(rows, config)["status"].tolist() == ["alarm"]
    (row,) = detect(rows, config | {"series": {"since": {"new": "2015-09-28"}}}).itertuples()
    assert row.status == "not_assessed"
    assert "holds 0" in row.reason


def test_the_order_of_the_rows_does_not_matter():
    rows = datasets.salmonella_newport()
    shuffled = rows.sample(frac=1, random_state=1)
    outbreak = {"start": "2011-W40", "end": "2012-W04"}
    pd.testing.assert_frame_equal(detect(rows, **outbreak), detect(shuffled, **outbreak))
