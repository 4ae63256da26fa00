"""Noufaily, Enki, Farrington, Garthwaite, Andrews and Charlett (2013), Statist. Med. 32, 1206–1222.

Farrington's regression on all weeks of the earlier years, with a level for each part of the season. It weights fewer
weeks down, leaves out the latest ones, and takes the threshold from the negative binomial distribution, all of which
makes for fewer false alarms.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Decision, Floats, Forecast, History, Method, Observed
from stream_detect.methods.delay.reassessment import Reassess
from stream_detect.methods.farrington.weekly_baseline import LEAST_EXPECTED, RegressionOptions, WeeklyBaseline
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

_UNUSED = -1


class ImprovedFarringtonOptions(RegressionOptions, frozen=True, kw_only=True, tag="improved_farrington"):
    """The Farrington algorithm as improved by Noufaily and others in 2013."""

    seasons: Annotated[int, Meta(ge=1, le=52, description="Seasonal levels; 1 uses the windows alone.")] = 10
    skip_recent: Annotated[int, Meta(ge=0, le=1000, description="The latest weeks, left out of the baseline.")] = 26
    population_offset: Annotated[bool, Meta(description="Model the rate per head, not the count.")] = False
    reassess: Reassess = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.skip_recent >= (oldest := 52 * self.years + self.half_window):
            raise ValueError(f"skip_recent: {self.skip_recent} leaves nothing of a baseline of {oldest} weeks")

    @property
    def needs_population(self) -> bool:
        return self.population_offset


@dataclass(frozen=True)
class ImprovedFarringtonForecast(Forecast):
    dispersion: Floats  # the variance over the mean


class ImprovedFarrington(Method[ImprovedFarringtonOptions, ImprovedFarringtonForecast]):
    Options = ImprovedFarringtonOptions
    weekly_only = True

    @property
    def reassessed(self) -> int:
        return self.options.reassess

    def variance_ratio(self, forecast: ImprovedFarringtonForecast) -> Floats:
        return forecast.dispersion

    def baseline(self, history: History) -> WeeklyBaseline:
        options, window = self.options, 2 * self.options.half_window + 1
        anchors = options.anchors(history.calendar, history.period)
        levels = []
        for anchor, following in pairwise([*anchors, history.period]):
            gap, runs = following - anchor - window, options.seasons - 1
            levels += [0] * window + [_UNUSED] * (0 if runs else gap)
            for run in range(runs):
                levels += [run + 1] * (gap // runs + (run < gap % runs))
        level = np.array(levels + [0] * options.half_window, dtype=np.int64)
        weeks = np.arange(anchors[0] - options.half_window, history.period)
        used = (level != _UNUSED) & (weeks < history.period - options.skip_recent)
        return WeeklyBaseline(options, history, weeks[used], level[used], np.zeros(len(weeks)), outlier=2.58)

    def forecast(self, history: History) -> ImprovedFarringtonForecast:
        fit, reason = self.baseline(history).fit()
        expected = np.maximum(fit.expected, LEAST_EXPECTED)
        upper = upper_quantile(self.options.alpha, expected, fit.dispersion)
        return ImprovedFarringtonForecast(expected, upper, reason, fit.dispersion)

    def assess(self, forecast: ImprovedFarringtonForecast, observed: Observed) -> Decision:
        count, expected, upper = observed.count, forecast.expected, forecast.upper
        # A very skewed count can have its quantile below its mean.
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where(upper > expected, (count - expected) / (upper - expected), count / (upper + 0.5))
        return Decision(
            alarm=(count > upper) & observed.may_alarm,
            score=np.where(observed.may_alarm, score, 0.0),
            p_value=at_least(count, expected, forecast.dispersion),
        )
