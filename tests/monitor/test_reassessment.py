"""Assessing a week again as its late reports come in."""

import copy
import datetime as dt
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import detect
from stream_detect.api import replay_rows
from stream_detect.cli import main
from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.methods.registry import METHODS
from stream_detect.monitor.dataframe import assessment_frame
from stream_detect.store.shards import pack_state
from tests.support.series import MONDAY
from tests.support.triangles import SLOW, reports, triangle

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.model.errors.InputWarning")

REASSESSING = [name for name, method in METHODS.items() if "reassess" in method.Options.__struct_fields__]
WEEKS, START = 300, MONDAY + dt.timedelta(weeks=280)
STEADY = np.tile([5, 25, 35, 25, 10], (WEEKS, 1))


def assess(table, start=START, calendar=None, method="improved_farrington", **options):
    config = {"calendar": calendar or {}, "detector": [{"method": method, "reassess": 4, **options}]}
    return detect(table, config, start=start)


def with_outbreak(extra=(0, 40, 30, 20, 10)):
    cases = STEADY.copy()
    cases[290] += extra
    return cases


@pytest.mark.parametrize("method", REASSESSING)
def test_late_reports_alarm_once_for_the_week_that_they_belong_to(method):
    table = reports(with_outbreak())
    without = assess(table, method=method, reassess=0).query("status == 'alarm'")
    assert without["reason"].str.contains("came late").all()
    (alarm,) = assess(table, method=method).query("status == 'alarm'").to_dict("records")
    assert (alarm["period"], alarm["count"], alarm["expected"]) == ("2015-W31", 70, pytest.approx(30, rel=0.03))
    assert alarm["reason"].startswith("reassessed at the close of 2015-W32: expected and upper are for the 30% ")


def test_the_new_week_is_held_against_what_should_have_arrived():
    result = assess(reports(with_outbreak((25, 0, 0, 0, 0))))
    np.testing.assert_allclose(result["expected"][:10], 5, rtol=0.05)
    assert result.query("status == 'alarm'")[["period", "count"]].values.tolist() == [["2015-W31", 30]]


@pytest.mark.parametrize("method", REASSESSING)
def test_all_assessments_of_a_week_together_keep_to_alpha(method):
    random = np.random.default_rng(5)
    table = pd.concat(
        reports(
            triangle(np.full(WEEKS + 20, mean), random.dirichlet(60 * SLOW, WEEKS + 20), seed), condition=f"c{seed}"
        )
        for seed, mean in enumerate([5, 50, 500] * 25)
    )
    result = assess(table, method=method, alpha=0.05)
    alarms = result.query("status == 'alarm'")
    assert 0.01 < len(alarms) / (75 * 40) < 0.05
    assert not alarms.duplicated(["condition", "period"]).any()
    assert (alarms["p_value"] <= 0.05).all()


def test_a_region_without_cases_borrows_its_conditions_delays():
    quiet = np.zeros_like(STEADY)
    quiet[0, 0], quiet[290, 2] = 1, 8
    result = assess(pd.concat([reports(STEADY, region="a"), reports(quiet, region="b")]))
    (reason,) = result.query("status == 'alarm' and region == 'b'")["reason"]
    assert "2015-W33" in reason
    assert "65%" in reason


def test_a_backlog_that_only_fills_its_own_weeks_raises_no_alarm():
    table = reports(STEADY)
    held = table["report_date"].between("2015-07-01", "2015-07-21")
    table.loc[held, "report_date"] = pd.Timestamp("2015-07-22")
    assert set(assess(table)["status"]) == {"ok"}


def test_on_days_each_seven_day_total_is_reassessed_week_by_week():
    cases = np.zeros((7 * 116, 11), dtype=int)
    cases[:, 0], cases[:, 10] = 1, 4
    cases[-25, 10] += 40
    calendar = {"period": "day", "wait_days": 0}
    result = assess(reports(cases, days=1), MONDAY + dt.timedelta(weeks=111), calendar, years=2)
    alarms, day = result.query("status == 'alarm'"), pd.Timestamp(MONDAY) + pd.Timedelta(days=len(cases) - 25)
    assert sorted(alarms["date"]) == list(pd.date_range(day, periods=7))
    assert f"reassessed at the close of {day + pd.Timedelta(days=10):%Y-%m-%d}" in alarms["reason"].iloc[0]


def test_the_command_prints_the_alarm_and_writes_it_to_both_files(tmp_path):
    reports(with_outbreak()).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "monitor.toml").write_text('[[detector]]\nmethod = "improved_farrington"\nreassess = 4')
    arguments = [f"{tmp_path}/cases.csv", f"--config={tmp_path}/monitor.toml", f"--from={START}", "--format=json"]
    arguments += [f"--{name}={tmp_path}/{name}.csv" for name in ("assessments", "episodes")]
    result = CliRunner().invoke(main, ["detect", *arguments])
    assert json.loads(result.stdout)["period"] == "2015-W31"
    assert "1 alarm in" in result.stderr
    assert pd.read_csv(tmp_path / "assessments.csv").query("period == '2015-W31'")["status"].tolist() == ["ok", "alarm"]
    assert pd.read_csv(tmp_path / "episodes.csv")[["opened", "cases"]].values.tolist() == [["2015-W32", 70]]


@pytest.mark.parametrize("days", [7, 1])
def test_a_worker_that_restarts_at_any_close_gives_the_same_results(days):
    years = 5 if days == 7 else 1
    weeks = 52 * years + 12
    periods, now = weeks * 7 // days, dt.datetime.now(dt.UTC)
    means = np.full(periods, 6.0 * days)
    means[-40 // days : -30 // days] *= 2.5
    calendar = {"period": "week" if days == 7 else "day", "monitor_from": MONDAY + dt.timedelta(weeks=weeks - 7)}
    settings = build_settings(
        {"calendar": calendar, "detector": [{"method": "improved_farrington", "reassess": 2, "years": years}]}, Path()
    )
    rows = rows_from_frame(
        reports(triangle(means, np.repeat(SLOW * days / 7, 7 // days)), days), settings, now.date(), "cases"
    )
    whole, again = (replay_rows([rows], settings, None, now) for _ in range(2))
    expected, results, history_only, saved = list(whole), [], again.engine, b""
    for bucket in again.buckets():
        if bucket.period >= history_only.first_assessed:
            worker = copy.deepcopy(history_only)  # It has read the buckets, and has assessed none.
            if saved:
                worker.detectors[0].method.state = dict(np.load(io.BytesIO(saved)))
            results += worker.close(bucket, again.series_sources)
            saved = pack_state(worker.detectors[0].method.state)
        history_only.close(bucket, again.series_sources, skip=history_only.detectors)
    assert any(block.earlier for block in expected)
    pd.testing.assert_frame_equal(
        assessment_frame(results, settings), assessment_frame(expected, settings), check_exact=True
    )
