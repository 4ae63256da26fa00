"""The method `rule`: a fixed number of cases in a fixed number of periods."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import (
    Decision,
    Floats,
    Forecast,
    History,
    Method,
    Observed,
    no_reasons,
    refuse_ignored_options,
)
from stream_detect.model.settings.monitor import DetectorSettings, MinCases


class RuleOptions(DetectorSettings, frozen=True, kw_only=True, tag="rule"):
    """A rule pages when a region has so many cases in so many periods. It needs no history."""

    cases: Annotated[int, Meta(ge=1, le=10**9, description="The rule is met by this many cases, or more.")] = 1
    periods: Annotated[
        int,
        Meta(
            ge=1, le=366, description="The cases must lie within this many periods in a row, which are weeks or days."
        ),
    ] = 1
    across_regions: Annotated[
        bool,
        Meta(description="If true, the cases of different regions also count together, in each total above them."),
    ] = False
    min_cases: MinCases = (0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_ignored_options(self, ["min_cases", "exclude"], "on a rule, which has no baseline and counts every case")


@dataclass(frozen=True)
class RuleForecast(Forecast):
    """The forecast, with the cases of the window's earlier periods as `earlier`. A rule has no expected count."""

    earlier: Floats


class Rule(Method[RuleOptions, RuleForecast]):
    """Alarm on a fixed number of cases, such as one of cholera, or three of measles within four weeks.

    The *window* is the last `periods` periods. A period alarms if it brings a new case into a window that has enough
    cases. `monitor/detectors/rules.py` adds late cases, and chooses among a region and the totals above it.

    Options:
        cases: The number of cases that meets the rule.
        periods: The number of periods in a row within which they must lie.
        across_regions: Whether the cases of different regions also count together.

    The third case within four weeks alarms. The week after it has no new case, and so it is quiet:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([1, 0, 1, 1, 0], pd.date_range("2024-01-01", periods=5, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "rule", "cases": 3, "periods": 4}]})
    >>> result["status"].tolist()
    ['ok', 'ok', 'ok', 'alarm', 'ok']
    >>> result["reason"][3]
    'meets the rule of 3 cases in 4 weeks: 3 cases from 2024-W01 to 2024-W04'

    Reference:
        The method has no paper. Take the numbers from your own guideline for the disease.
    """

    Options = RuleOptions
    alarm_kind = "rule"

    def forecast(self, history: History) -> RuleForecast:
        size, window = len(history.series), np.arange(history.period + 1 - self.options.periods, history.period)
        earlier = np.nansum(history.reported(window, np.arange(size)), axis=0)
        upper = np.maximum(self.options.cases - 1 - earlier, 0)
        return RuleForecast(np.full(size, np.nan), upper, no_reasons(size), earlier)

    def assess(self, forecast: RuleForecast, observed: Observed) -> Decision:
        cases = forecast.earlier + observed.count
        return Decision(observed.count > forecast.upper, score=cases / self.options.cases, statistic=cases)
