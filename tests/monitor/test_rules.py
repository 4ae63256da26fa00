"""A fixed rule alarms on each new case in a window that meets it, in the right region, however late the case comes."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.config.settings_file import build_settings
from stream_detect.model.errors import InputError
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.detectors.rules import Window
from stream_detect.monitor.early_alarms import EarlyAlarmFinder
from stream_detect.monitor.engine import Engine
from tests.support.series import MONDAY, assess

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")
CHOLERA, MEASLES = {"cases": 1}, {"cases": 3, "periods": 4}
SOURCES = [SeriesSource(SeriesKey("cholera", region), "lab") for region in "ab"]


def alarms(cases, rule, weeks=20, **config):
    """Run a rule on cases of the form (week, week of the report, region), beside a feed of another condition."""
    rows = [("rare", *case) for case in cases] + [("other", week, week, "a") for week in range(weeks)]
    table = pd.DataFrame(rows, columns=["condition", "date", "report_date", "region"]).assign(count=1)
    for column in ("date", "report_date"):
        table[column] = pd.Timestamp(MONDAY) + pd.to_timedelta(7 * table[column] + 3, "D")
    table["sex"] = np.resize(["f", "m"], len(table))
    result = detect(table, {"detector": [{"method": "rule", "conditions": ["rare"], **rule}], **config})
    result = result.query("status == 'alarm'")
    return result.assign(week=(result["date"] - pd.Timestamp(MONDAY)).dt.days // 7)


def places(result):
    return list(zip(result["week"], result["region"], strict=True))


@pytest.fixture
def states(tmp_path):
    (path := tmp_path / "regions.csv").write_text("region,parent\nN,\nS,\na,N\nb,N\nc,S\n")
    return {"regions": str(path), "strata": ["sex"]}


@pytest.mark.parametrize(("cases", "periods"), [(1, 1), (3, 4), (4, 2)])
def test_the_alarms_are_the_periods_with_a_case_whose_window_has_enough(cases, periods):
    counts = np.random.default_rng(cases).poisson(0.9, 80)
    counts[0] = cases
    result, window = (
        assess(counts, method="rule", cases=cases, periods=periods),
        np.convolve(counts, [1] * periods)[:80],
    )
    assert result["status"].tolist() == np.where((counts > 0) & (window >= cases), "alarm", "ok").tolist()
    assert result["statistic"].tolist() == window.tolist()
    assert (result["count"] > result["upper"]).tolist() == (result["status"] == "alarm").tolist()


def test_a_missing_count_is_not_assessed_and_the_cases_around_it_still_count():
    assert assess([2, None, 1], method="rule", **MEASLES)["status"].tolist() == ["ok", "not_assessed", "alarm"]


def test_on_days_the_window_is_in_days():
    result = alarms([(1, 1, "a"), (2, 2, "a"), (4, 4, "a")], {"cases": 2, "periods": 8}, calendar={"period": "day"})
    assert result["reason"].tolist() == ["meets the rule of 2 cases in 8 days: 2 cases from 2010-01-14 to 2010-01-21"]


def test_one_case_raises_one_alarm_in_the_region_that_its_report_names(states):
    cases = [(0, 0, None), (3, 3, "a"), (5, 5, "S"), (7, 7, None)]
    result = alarms(cases, CHOLERA, series=states)
    assert places(result) == [(0, "*"), (3, "a"), (5, "S"), (7, "unknown")]
    assert set(result["sex"]) == {"*"}


@pytest.mark.parametrize(("regions", "alone", "together"), [("aaa", "a", "a"), ("aab", "", "N"), ("abc", "", "*")])
def test_cases_of_different_regions_count_together_only_on_request(states, regions, alone, together):
    cases = [(week, week, region) for week, region in enumerate(regions, 2)]
    assert "".join(alarms(cases, MEASLES, series=states)["region"]) == alone
    assert "".join(alarms(cases, MEASLES | {"across_regions": True}, series=states)["region"]) == together


def test_each_late_case_alarms_when_it_comes():
    result = alarms([(2, 12, "a"), (2, 15, "a")], CHOLERA)
    assert places(result) == [(12, "a"), (15, "a")]
    assert result["reason"].iloc[1] == "meets the rule of 1 case in 1 week: 2 cases in 2010-W03, of which 1 came late"


@pytest.mark.parametrize(("week", "meets"), [(2, False), (3, True), (5, True), (7, True), (8, False)])
def test_a_late_case_can_complete_a_window_at_its_start_in_its_middle_or_at_its_end(week, meets):
    assert places(alarms([(4, 4, "a"), (6, 6, "a"), (week, 14, "a")], MEASLES)) == [(14, "a")] * meets


@pytest.mark.parametrize("weeks", [range(45, 58), [5, 30, 57]])
def test_history_in_one_piece_is_quiet_and_the_next_late_case_is_not(weeks):
    history = [(week, 60, "abc"[week % 3]) for week in weeks]
    assert places(alarms([*history, (55, 62, "a")], CHOLERA, weeks=64)) == [(62, "a")]


def test_a_case_that_is_over_a_year_late_is_quiet():
    assert places(alarms([(2, 54, "a"), (2, 55, "b")], CHOLERA, weeks=57)) == [(54, "a")]


@pytest.mark.parametrize("option", [{"min_cases": [5, 4]}, {"exclude": [[MONDAY, MONDAY]]}, {"cases": 0}])
def test_an_option_that_a_rule_cannot_use_is_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        assess([1], method="rule", **option)


def monitor(rule):
    settings = build_settings({"detector": [{"method": "rule", **rule}]}, Path())
    first = settings.calendar.period_holding(dt.date(2024, 1, 1))
    return Engine(settings, first), settings, first


def bucket(period, *entries):
    return PeriodBucket(period, np.array([(*entry, 0) for entry in entries], dtype=LEDGER_ENTRY))


def test_a_correction_that_moves_a_case_within_its_window_is_no_new_case():
    engine, _, first = monitor(MEASLES)
    engine.close(bucket(first, (0, first, 2)), SOURCES)
    (met,) = engine.close(bucket(first + 1, (0, first + 1, 1)), SOURCES)
    (moved,) = engine.close(bucket(first + 2, (0, first, -1), (0, first + 1, 1)), SOURCES)
    assert (list(met.windows.values()), moved.alarm_indices()) == ([Window(first + 1, 2, 3, 0)], [])


@pytest.mark.parametrize("weeks_late", [0, 10])
@pytest.mark.parametrize("known", [[], [0], [1]])
def test_the_first_case_alarms_early_and_the_close_agrees(known, weeks_late):
    engine, settings, first = monitor(CHOLERA)
    engine.close(bucket(first, *((number, first, 0) for number in known)), SOURCES)
    finder, case = EarlyAlarmFinder(engine, settings, first + 1), bucket(first + 1, (0, first + 1 - weeks_late, 1))
    finder.check(SOURCES)
    finder.add_entries(case, SOURCES)
    assert finder.crossed or finder.has_new_series
    finder.admit_new_series()
    (early,), (final,) = (
        [block.alarms(settings.calendar, ()) for block in blocks]
        for blocks in (finder.check(SOURCES), engine.close(case, SOURCES))
    )
    assert early == final
    assert [alarm["region"] for alarm in early] == ["a"]
