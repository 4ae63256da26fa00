"""Every built-in method passes the contract checks, and each check fails for a method that breaks its rule."""

import subprocess
import sys
import threading
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from stream_detect.methods import DetectorSettings, Forecast, Method, check_method
from stream_detect.methods.checks import TRAINING, Contract
from stream_detect.methods.registry import METHODS

# Each method that looks for outbreaks on its defaults, and each variant that has code of its own.
VARIANTS = [
    *((name, {}) for name, method in METHODS.items() if method.alarm_kind == "outbreak"),
    ("multiscale", {"population_offset": True, "skip_recent": 8}),
    ("multiscale", {"fdr": "bh"}),
    ("improved_farrington", {"population_offset": True}),
    ("cusum", {"shift": "estimate", "refit_every": 3}),
    ("cusum", {"false_alarm_probability": 0.1, "horizon": 10, "population": "offset", "refit_every": 5}),
    ("spatial_cusum", {"baseline": "glm", "simulations": 50, "refit_every": 3}),
    ("ears", {"variant": "C3"}),
]


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_a_built_in_method_keeps_the_contract_and_some_stricter_rules(name, options):
    contract = Contract(METHODS[name], options, pools_regions=name == "spatial_cusum" or "fdr" in options)
    contract.check()

    result, settings = contract.ordinary, msgspec.convert(options, METHODS[name].Options)
    alarm = result["alarm"] == 1
    if not np.isnan(result["q_value"]).all():
        np.testing.assert_array_equal(alarm, (result["q_value"] <= settings.level) & (result["score"] > 0))
    elif not np.isnan(result["p_value"]).all():
        np.testing.assert_array_equal(alarm, result["p_value"] < settings.alpha)
    assert name == "spatial_cusum" or not alarm[contract.counts[TRAINING:] == 0].any()

    awkward_assessed = ~np.isnan(contract.with_awkward["alarm"][:, 9:])
    assert awkward_assessed[:, :7].all()
    assert not awkward_assessed[0, 7], "its whole history is missing"


class SeasonContract(Contract):
    """The monitored weeks lie at the top of a mild season, and a season lasts until the threshold for its end."""

    def check_detection(self):
        assert (self.ordinary["alarm"][-4:-2] == 1).any(axis=0).all()

    def check_threshold(self):
        alarm, count = self.ordinary["alarm"], self.counts[TRAINING:]
        starts = (alarm[1:] == 1) & (alarm[:-1] == 0)
        assert starts.any()
        assert (count > self.ordinary["upper"])[1:][starts].all()
        assert not (alarm[count == 0] == 1).any()


@pytest.mark.parametrize("options", [{}, {"weeks": [40, 20]}], ids=str)
def test_mem_keeps_the_contract_of_a_season(options):
    contract = SeasonContract(METHODS["mem"], options)
    contract.check()
    assert not np.isnan(contract.with_awkward["alarm"][:, 9:16]).any()


@pytest.mark.parametrize("check", ["runs", "threshold", "restart", "independence", "threads"])
def test_a_rule_keeps_the_parts_of_the_contract_that_need_no_baseline(check):
    getattr(Contract(METHODS["rule"], {"cases": 12, "periods": 3}), f"check_{check}")()


class Sound(Method):
    """Keeps every rule. Each subclass below breaks one."""

    class Options(DetectorSettings, tag="sound"):
        pass

    def forecast(self, history):
        counts, reason = history.latest(12), history.too_short(12)
        known = np.isfinite(counts).sum(axis=0)
        reason[known == 0] = "no baseline"
        expected = np.nansum(counts, axis=0) / known.clip(1)
        return Forecast(expected, self.upper(expected), reason)

    def upper(self, expected):
        return 2 * expected + 6


class ReadsTheFuture(Sound):
    def forecast(self, history):
        return super().forecast(replace(history, period=history.period + 1))


class ChangesItsInput(Sound):
    def assess(self, forecast, observed):
        observed.count[0] = 0


class ReturnsOneThreshold(Sound):
    def upper(self, expected):
        return np.array([10.0])


class StoresAList(Sound):
    def upper(self, expected):
        self.state["last"] = list(expected)
        return super().upper(expected)


class NeverAssesses(Sound):
    def forecast(self, history):
        return replace(super().forecast(history), reason=history.too_short(1000))


class NeverAlarms(Sound):
    def upper(self, expected):
        return expected + 1e6


class AlwaysAlarms(Sound):
    def upper(self, expected):
        return expected / 2


class ShowsAnotherThreshold(Sound):
    def assess(self, forecast, observed):
        return super().assess(replace(forecast, upper=forecast.upper - 1e4), observed)

    def upper(self, expected):
        return super().upper(expected) + 1e4


class IgnoresMinCases(Sound):
    def assess(self, forecast, observed):
        return super().assess(forecast, replace(observed, may_alarm=True))


class RemembersOutsideItsState(Sound):
    periods = 0

    def assess(self, forecast, observed):
        self.periods += 1
        return replace(super().assess(forecast, observed), statistic=np.full(len(observed.count), self.periods))


class AdvancesInForecast(Sound):
    def upper(self, expected):
        calls = self.state_array("calls", expected.shape, 0.0)
        calls += 0.01
        return super().upper(expected) + calls


class DependsOnTheOrder(Sound):
    def upper(self, expected):
        return super().upper(expected) + np.arange(len(expected)) / 100


class DependsOnItsThread(Sound):
    def upper(self, expected):
        return super().upper(expected) + (threading.current_thread() is threading.main_thread())


class WarnsOfAnEmptySeries(Sound):
    def upper(self, expected):
        np.log(expected[9:])
        return super().upper(expected)


class GivesNoReason(Sound):
    def forecast(self, history):
        forecast = super().forecast(history)
        expected = np.where(forecast.reason.astype(bool), np.nan, forecast.expected)
        return Forecast(expected, forecast.upper, history.too_short(0))


BROKEN_RULES = {
    ReadsTheFuture: "check_runs: the counts of this period and later ones are not known yet",
    ChangesItsInput: "check_runs: assignment destination is read-only",
    ReturnsOneThreshold: "check_runs: Forecast.upper must be a numpy array of numbers",
    StoresAList: "check_runs: state['last'] cannot be stored",
    NeverAssesses: "check_runs: a series with 270 weeks of history is not assessed",
    NeverAlarms: "check_detection: two weeks at five times the mean raise no alarm",
    AlwaysAlarms: "check_detection: 15% or more",
    ShowsAnotherThreshold: "check_threshold: the alarms are not exactly the counts above upper",
    IgnoresMinCases: "check_min_cases: it alarms where may_alarm is False",
    RemembersOutsideItsState: "check_restart: statistic differs",
    AdvancesInForecast: "check_restart: upper differs",
    DependsOnTheOrder: "check_independence: upper differs",
    DependsOnItsThread: "check_threads: upper differs",
    WarnsOfAnEmptySeries: "check_awkward_series: divide by zero",
    GivesNoReason: "check_awkward_series: a series has no expected count, and no reason",
}


@pytest.mark.parametrize("method", BROKEN_RULES)
def test_a_method_that_breaks_one_rule_fails_that_check_alone(method):
    with pytest.raises(AssertionError) as failure:
        check_method(method)
    heading, line = str(failure.value).splitlines()
    assert heading == f"{method.__name__} breaks the contract:"
    assert line.startswith(BROKEN_RULES[method])


def test_every_check_is_seen_to_pass_and_to_fail():
    check_method(Sound)
    checks = {name for name in vars(Contract) if name.startswith("check_")}
    assert checks == {line.partition(":")[0] for line in BROKEN_RULES.values()}


def test_the_public_interface_imports_no_slow_library_and_no_pytest():
    code = "import sys, stream_detect.cli, stream_detect.methods; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "numba", "pandas", "pytest", "scipy"} & set(modules)
