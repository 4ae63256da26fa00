"""Farrington, Andrews, Beale and Catchpole (1996), J. R. Statist. Soc. A 159, 547–563.

A quasi-Poisson regression on the same weeks of earlier years gives the expected count. Past outbreaks are weighted
down, a trend is kept only if it is clear, and the threshold allows for the skew of small counts.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from scipy.special import ndtr, ndtri, stdtrit

from stream_detect.methods.base import Decision, Floats, Forecast, History, Method, Observed
from stream_detect.methods.farrington.weekly_baseline import LEAST_EXPECTED, RegressionOptions, WeeklyBaseline

POWERS = {"2/3": 2 / 3, "1/2": 1 / 2, "none": 1.0}


class FarringtonOptions(RegressionOptions, frozen=True, kw_only=True, tag="farrington"):
    """The Farrington algorithm of 1996."""

    power: Annotated[Literal["2/3", "1/2", "none"], Meta(description="The correction for skew.")] = "2/3"


@dataclass(frozen=True)
class FarringtonForecast(Forecast):
    spread: Floats  # the standard deviation of (count / expected) ** power


class Farrington(Method[FarringtonOptions, FarringtonForecast]):
    Options = FarringtonOptions
    weekly_only = True

    def baseline(self, history: History) -> WeeklyBaseline:
        weeks = self.options.windows(history.calendar, history.period)
        critical_t = stdtrit(np.arange(len(weeks)), 0.975).astype(np.float64)
        return WeeklyBaseline(self.options, history, weeks, np.zeros_like(weeks), critical_t, outlier=1.0)

    def forecast(self, history: History) -> FarringtonForecast:
        fit, reason = self.baseline(history).fit()
        power = POWERS[self.options.power]
        expected = np.maximum(fit.expected, LEAST_EXPECTED)
        spread = power * np.sqrt(fit.dispersion * (1 + fit.expected * fit.log_variance) / expected)
        upper = expected * (1 - ndtri(self.options.alpha) * spread) ** (1 / power)
        return FarringtonForecast(expected, upper, reason, spread)

    def assess(self, forecast: FarringtonForecast, observed: Observed) -> Decision:
        count, expected = observed.count, forecast.expected
        score = np.where(observed.may_alarm, (count - expected) / (forecast.upper - expected), 0.0)
        p_value = ndtr((1 - (count / expected) ** POWERS[self.options.power]) / forecast.spread)
        return Decision(alarm=score > 1, score=score, p_value=p_value)
