"""The method `farrington`, which is the algorithm as it was published in 1996."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from scipy.special import ndtr, ndtri, stdtrit

from stream_detect.methods.base import Decision, Floats, Forecast, History, Method, Observed
from stream_detect.methods.baselines import MIN_EXPECTED
from stream_detect.methods.farrington.weekly_baseline import FarringtonRegressionOptions, WeeklyBaseline

POWERS = {"2/3": 2 / 3, "1/2": 1 / 2, "none": 1.0}


class FarringtonOptions(FarringtonRegressionOptions, frozen=True, kw_only=True, tag="farrington"):
    """The Farrington algorithm of 1996 compares a week with the same weeks of earlier years."""

    power: Annotated[
        Literal["2/3", "1/2", "none"],
        Meta(description="Counts are raised to this power to correct their skew before the threshold is set."),
    ] = "2/3"


@dataclass(frozen=True)
class FarringtonForecast(Forecast):
    spread: Floats  # This is the standard deviation of (count / expected) ** power.


class Farrington(Method[FarringtonOptions, FarringtonForecast]):
    """The Farrington algorithm, which finds a week that is high for its time of year.

    A quasi-Poisson regression on the same weeks of earlier years gives the expected count. Past outbreaks are weighted
    down, a trend is kept only if it is clear, and the threshold allows for the skew of small counts.

    Options:
        years: The number of earlier years in the baseline.
        half_window: The number of weeks taken on either side of each year's reference week.
        align: Whether a reference week has the nearest "date" or the same "week_number".
        alpha: The one-sided probability of a false alarm in one week.
        reweight: Whether past outbreaks are weighted down.
        trend: Whether the baseline may have a linear trend.
        power: The power that corrects the skew, which is "2/3", "1/2" or "none".

    After five years of about 10 cases a week, 16 cases are within the threshold and 25 are not:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([9, 11, 10] * 88 + [16, 25], pd.date_range("2015-01-05", periods=266, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "farrington"}]})
    >>> result[["count", "expected", "upper", "status"]].tail(2).round(1)
         count  expected  upper status
    264   16.0      10.0   19.3     ok
    265   25.0      10.0   19.4  alarm

    Reference:
        Farrington, Andrews, Beale and Catchpole (1996), "A statistical algorithm for the early detection of outbreaks
            of infectious disease", J. R. Statist. Soc. A 159, 547–563.
    """

    Options = FarringtonOptions
    weekly_only = True

    def baseline(self, history: History) -> WeeklyBaseline:
        """Return the regression on the windows of earlier years. It keeps a trend only at a p-value under 0.05."""
        weeks = self.options.windows(history.calendar, history.period)
        critical_t = stdtrit(np.arange(len(weeks)), 0.975).astype(np.float64)
        return WeeklyBaseline(self.options, history, weeks, np.zeros_like(weeks), critical_t, outlier=1.0)

    def forecast(self, history: History) -> FarringtonForecast:
        fit, reason = self.baseline(history).fit()
        power = POWERS[self.options.power]
        expected = np.maximum(fit.expected, MIN_EXPECTED)
        spread = power * np.sqrt(fit.dispersion * (1 + fit.expected * fit.log_variance) / expected)
        upper = expected * (1 - ndtri(self.options.alpha) * spread) ** (1 / power)
        return FarringtonForecast(expected, upper, reason, spread)

    def assess(self, forecast: FarringtonForecast, observed: Observed) -> Decision:
        count, expected = observed.count, forecast.expected
        score = np.where(observed.may_alarm, (count - expected) / (forecast.upper - expected), 0.0)
        p_value = ndtr((1 - (count / expected) ** POWERS[self.options.power]) / forecast.spread)
        return Decision(alarm=score > 1, score=score, p_value=p_value)
