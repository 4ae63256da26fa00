"""A method that fails makes its own series `not_assessed`, keeps its state, and does not stop other detectors."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import detect
from stream_detect.cli import main
from stream_detect.methods import Decision, DetectorSettings, Forecast, Method
from stream_detect.methods.multiscale.method import Multiscale
from stream_detect.methods.registry import METHODS
from stream_detect.monitor.detectors import method_failure
from tests.support.deployment import report
from tests.support.series import MONDAY, side_by_side, weekly
from tests.support.stepwise_worker import with_stepwise_worker

BOOM = "the method failed: ValueError: 'boom'"
BOTH = {"detector": [{"method": "running_total"}, {"method": "ears"}]}
BOTH_TOML = '[[detector]]\nmethod = "running_total"\n[[detector]]\nmethod = "ears"\n'


class RunningTotal(Method):
    """Alarms above 20 cases, and adds up the counts in place. It fails after adding a count of 13."""

    class Options(DetectorSettings, tag="running_total"):
        pass

    def forecast(self, history):
        size = len(history.series)
        return Forecast(np.full(size, 5.0), np.full(size, 20.0), history.too_short(0))

    def assess(self, forecast, observed):
        total = self.state_array("total", observed.count.shape, 0.0)
        total += observed.count
        if (observed.count == 13).any():
            boom()
        return replace(super().assess(forecast, observed), statistic=total)


def boom(*_):
    raise ValueError("boom")


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(METHODS, "running_total", RunningTotal)
    monkeypatch.setattr(method_failure, "_logged", set())


def forecast_with(**fields):
    original = RunningTotal.forecast
    return lambda self, history: replace(original(self, history), **fields)


def assess_storing(state):
    def assess(self, forecast, observed):
        self.state = state
        return Decision(observed.may_alarm)

    return assess


FAULTS = [
    ("__init__", boom, BOOM),
    ("__init__", lambda self, options: None, "AttributeError"),
    ("raises_early_alarms", property(boom), BOOM),
    ("forecast", boom, BOOM),
    ("forecast", lambda *_: None, "forecast must return a Forecast, not NoneType"),
    ("forecast", forecast_with(upper=np.zeros(2)), "Forecast.upper must be a numpy array of numbers"),
    ("forecast", forecast_with(expected=[1.0]), "Forecast.expected must be a numpy array of numbers"),
    ("forecast", forecast_with(reason=np.array(["text"])), "Forecast.reason must be a numpy array of objects"),
    ("forecast", forecast_with(reason=np.array([1], dtype=object)), "must be a str or None"),
    ("assess", boom, BOOM),
    ("assess", lambda *_: np.array([True]), "assess must return a Decision, not ndarray"),
    ("assess", lambda *_: Decision(np.array([1])), "Decision.alarm must be a numpy array of booleans"),
    ("assess", lambda *_: Decision(np.array([True]), np.ones((1, 1))), "Decision.score must be a numpy array"),
    ("assess", assess_storing({"model": np.array([object()])}), "state['model'] cannot be stored"),
    ("assess", assess_storing({"file": np.zeros(1)}), "state cannot be stored with the key 'file'"),
    ("assess", assess_storing(None), "state must be a dict"),
]


@pytest.mark.parametrize(("attribute", "fault", "cause"), FAULTS, ids=[f"{each[0]} {each[2]}" for each in FAULTS])
def test_a_faulty_method_is_not_assessed_and_logged_once_and_others_go_on(monkeypatch, caplog, attribute, fault, cause):
    monkeypatch.setattr(RunningTotal, attribute, fault)
    result = detect(weekly([5] * 10 + [50]), BOTH).set_index("method")
    own = result.loc["running_total"]
    assert set(own["status"]) == {"not_assessed"}
    (reason,) = set(own["reason"])
    assert reason.startswith("the method failed: ")
    assert cause in reason
    assert own["count"].tolist() == [5] * 10 + [50]
    assert own["upper"].isna().all()
    assert result.loc["ears", "status"].tolist()[-2:] == ["ok", "alarm"]
    assert caplog.text.count("Traceback") == 1
    assert "Detector running_total failed in 2010-W01" in caplog.text


def test_a_failure_leaves_the_state_as_it_was():
    result = detect(weekly([1, 2, 13, 30]), {"detector": [{"method": "running_total"}]})
    assert result["status"].tolist() == ["ok", "ok", "not_assessed", "alarm"]
    np.testing.assert_array_equal(result["statistic"], [1, 3, np.nan, 33])


def test_a_failure_leaves_the_state_of_every_weekday_as_it_was(monkeypatch):
    monkeypatch.setattr(RunningTotal, "weekly_only", True)
    counts = np.ones(28)
    counts[13:15] = 7, 2  # The total of the seven days is 13 on day 13 alone.
    table = pd.DataFrame({"date": pd.date_range(MONDAY, periods=28), "count": counts})
    result = detect(table, {"calendar": {"period": "day"}, "detector": [{"method": "running_total"}]})
    assert result.index[result["reason"] == BOOM].tolist() == [13]
    assert result.loc[20, "statistic"] == result.loc[[6, 20], "count"].sum()
    assert result.loc[21, "statistic"] == result.loc[[0, 7, 14, 21], "count"].sum()


def test_a_failure_in_reassessment_is_contained(monkeypatch):
    monkeypatch.setattr(Multiscale, "variance_ratio", boom)
    result = detect(weekly([5] * 3), {"detector": [{"method": "multiscale", "reassess": 2}]})
    assert result["reason"].tolist() == [BOOM] * 3


@pytest.mark.filterwarnings("error")
def test_a_warning_reaches_a_caller_who_has_turned_warnings_into_errors(monkeypatch):
    monkeypatch.setattr(RunningTotal, "forecast", lambda *_: np.log(np.zeros(1)))
    with pytest.raises(RuntimeWarning):
        detect(weekly([5]), BOTH)


def test_a_forecast_of_nothing_is_not_taken_for_no_outbreak(monkeypatch):
    monkeypatch.setattr(RunningTotal, "forecast", forecast_with(expected=np.array([np.nan]), upper=np.array([np.nan])))
    (row,) = detect(weekly([50]), {"detector": [{"method": "running_total"}]}).itertuples()
    assert (row.status, row.reason) == ("not_assessed", "the method gave neither an expected count nor a threshold")


def test_the_reason_does_not_depend_on_how_many_series_share_the_close(monkeypatch):
    monkeypatch.setattr(RunningTotal, "forecast", lambda _, history: history.held + np.zeros(99))
    few, many = (detect(side_by_side(np.ones((1, size))), BOTH)["reason"][0] for size in (2, 5))
    assert few == many
    assert "could not be broadcast" in few


def test_a_worker_fails_as_detect_does_in_early_alarms_at_the_close_and_while_warming_up(valkey, caplog):
    counts = [5] * 10 + [13, 30]
    days = [(MONDAY + dt.timedelta(weeks=week)).isoformat() for week in range(len(counts))]
    reports = [report(week, days[week], count=count) for week, count in enumerate(counts)]
    detected = detect(weekly(counts, condition="measles"), BOTH).query("method == 'running_total'")

    async def scenario(worker):
        await worker.count(reports[:10])
        await worker.close(days[9])
        await worker.count(reports[10:11])
        await worker.check_early_alarms()
        assert [alarm["method"] for alarm in worker.published["alarms.early"]] == ["ears"]

        await worker.close(days[10])
        outcomes = {outcome.method: outcome for outcome in (await worker.overview()).outcomes}
        assert (outcomes["running_total"].not_assessed, outcomes["ears"].alarm) == (1, 1)
        assert outcomes["running_total"].reason == detected["reason"].iloc[10] == BOOM

        async for key in worker.database.client.scan_iter(worker.database.key("state:*")):
            await worker.database.client.delete(key)
        worker.restart()
        await worker.count(reports[11:])
        await worker.close(days[11])
        return [alarm["statistic"] for alarm in worker.alarms if alarm["method"] == "running_total"]

    caplog.clear()
    method_failure._logged.clear()
    assert with_stepwise_worker(valkey.url, scenario, BOTH) == [detected["statistic"].iloc[11]] == [80]
    assert caplog.text.count("Traceback") == 1


def test_a_worker_goes_on_from_an_empty_state_once_the_constructor_is_mended(valkey, monkeypatch):
    def needs_its_state(self, options):
        Method.__init__(self, options)
        self.state["total"] = np.array([100.0])

    async def scenario(worker):
        monkeypatch.setattr(RunningTotal, "__init__", boom)
        await worker.count([report(1, "2010-01-04", count=30)])
        await worker.close("2010-01-04")
        monkeypatch.setattr(RunningTotal, "__init__", needs_its_state)
        worker.restart()
        await worker.count([report(2, "2010-01-11", count=30)])
        await worker.close("2010-01-11")
        return [alarm["statistic"] for alarm in worker.alarms]

    assert with_stepwise_worker(valkey.url, scenario, BOTH) == [130]


@pytest.fixture
def command(tmp_path):
    (tmp_path / "monitor.toml").write_text(BOTH_TOML)
    weekly([5] * 12).to_csv(tmp_path / "cases.csv", index=False)

    def invoke(*arguments):
        arguments = [str(tmp_path / each) if each == "cases.csv" else each for each in arguments]
        result = CliRunner().invoke(main, [*arguments, "--config", str(tmp_path / "monitor.toml")])
        assert result.exit_code == 0, result.output
        return result

    return invoke


def test_the_summary_of_detect_says_that_the_method_could_not_run(command, monkeypatch):
    monkeypatch.setattr(RunningTotal, "forecast", boom)
    (line,) = (line for line in command("detect", "cases.csv").stderr.splitlines() if "could not run" in line)
    assert line.startswith("warning: running_total")
    assert BOOM in line


def test_evaluate_gives_no_score_to_a_method_that_always_fails(command, monkeypatch):
    monkeypatch.setattr(RunningTotal, "forecast", boom)
    result = command("evaluate", "--replicates", "1", "--history", "9", "--format", "json")
    assert f"could not run, and has no score: running_total: {BOOM}" in result.stderr
    assert {json.loads(line)["detector"] for line in result.stdout.splitlines()} == {"ears"}


def test_evaluate_says_how_often_a_method_failed(command):
    warnings = command("evaluate", "--replicates", "1", "--history", "9").stderr
    assert "running_total failed in " in warnings
    assert f"of 49 weeks, which are left out of its scores: {BOOM}" in warnings
