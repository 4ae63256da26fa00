"""The method `rule`: a fixed number of cases in a fixed number of periods."""

from stream_detect.methods.base import Forecast, History, Method
from stream_detect.model.settings.monitor import DetectorSettings


class RuleOptions(DetectorSettings, frozen=True, kw_only=True, tag="rule"):
    """A rule pages on so many cases in so many periods, and needs no history."""


class Rule(Method[RuleOptions, Forecast]):
    Options = RuleOptions
    alarm_kind = "rule"

    def forecast(self, history: History) -> Forecast:
        raise NotImplementedError
