"""The method `improved_farrington`, which is the Farrington algorithm as it was revised in 2013."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Decision, Floats, Forecast, History, Method, Observed
from stream_detect.methods.baselines import MIN_EXPECTED, PopulationOffset
from stream_detect.methods.delay.reassessment import Reassess
from stream_detect.methods.farrington.weekly_baseline import FarringtonRegressionOptions, WeeklyBaseline
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile
from stream_detect.model.settings.monitor import Share

_UNUSED = -1  # With `seasons = 1`, the weeks between the windows get this level and are left out.


class ImprovedFarringtonOptions(FarringtonRegressionOptions, frozen=True, kw_only=True, tag="improved_farrington"):
    """The Farrington algorithm of 2013 fits all weeks of earlier years, and raises fewer false alarms."""

    seasons: Annotated[
        int,
        Meta(
            ge=1,
            le=52,
            description="The year is divided into this many seasonal levels. With 1, the baseline is only the windows "
            "around the reference weeks.",
        ),
    ] = 10
    skip_recent: Annotated[
        int,
        Meta(
            ge=0,
            le=1000,
            description="This many of the latest weeks stay out of the baseline, so that a growing outbreak does not "
            "raise its own threshold.",
        ),
    ] = 26
    population_offset: PopulationOffset = False
    reassess: Reassess = 0
    share: Share = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.skip_recent >= (oldest := 52 * self.years + self.half_window):
            raise ValueError(f"skip_recent: {self.skip_recent} leaves nothing of a baseline of {oldest} weeks")

    @property
    def watches_share(self) -> bool:
        return self.share

    @property
    def needs_population(self) -> bool:
        return self.population_offset


@dataclass(frozen=True)
class ImprovedFarringtonForecast(Forecast):
    dispersion: Floats  # This is the count's variance divided by its mean.


class ImprovedFarrington(Method[ImprovedFarringtonOptions, ImprovedFarringtonForecast]):
    """The improved Farrington algorithm, which finds a week that is high for its time of year.

    The regression is fitted on all weeks of the earlier years, with a level for each part of the season. Compared with
    `Farrington`, it weights fewer weeks down, leaves out the latest weeks, and takes its threshold from the negative
    binomial distribution. These changes make false alarms rarer.

    Options:
        years: The number of earlier years in the baseline.
        half_window: The number of weeks on either side of each year's reference week that share its level.
        align: Whether a reference week has the nearest "date" or the same "week_number".
        alpha: The one-sided probability of a false alarm in one week.
        reweight: Whether past outbreaks are weighted down.
        trend: Whether the baseline may have a linear trend.
        seasons: The number of seasonal levels in a year.
        skip_recent: The number of latest weeks that stay out of the baseline.
        population_offset: Whether the baseline models cases per head of population.
        reassess: The number of later closes at which a week is assessed again, to allow for reporting delay.
        share: Whether to watch the cases as a share of their denominator.

    The threshold is a whole number of cases, and a count must be above it to alarm:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([9, 11, 10] * 88 + [19, 20], pd.date_range("2015-01-05", periods=266, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "improved_farrington"}]})
    >>> result[["count", "expected", "upper", "status"]].tail(2).round(1)
         count  expected  upper status
    264   19.0      10.0   19.0     ok
    265   20.0      10.0   19.0  alarm

    Reference:
        Noufaily, Enki, Farrington, Garthwaite, Andrews and Charlett (2013), Statist. Med. 32, 1206–1222.
    """

    Options = ImprovedFarringtonOptions
    weekly_only = True

    @property
    def reassessed(self) -> int:
        return self.options.reassess

    def variance_ratio(self, forecast: ImprovedFarringtonForecast) -> Floats:
        return forecast.dispersion

    def baseline(self, history: History) -> WeeklyBaseline:
        """Return the regression on all earlier weeks, each with its seasonal level.

        The windows around the reference weeks are level 0. Each gap between two windows is cut into `seasons` − 1
        nearly equal runs, the longer ones first, and each run is a level.
        """
        options, window = self.options, 2 * self.options.half_window + 1
        reference_weeks = options.reference_weeks(history.calendar, history.period)
        levels = []
        for reference, following in pairwise([*reference_weeks, history.period]):
            gap, runs = following - reference - window, options.seasons - 1
            levels += [0] * window
            if not runs:
                levels += [_UNUSED] * gap
            for run in range(runs):
                levels += [run + 1] * (gap // runs + (run < gap % runs))
        level = np.array(levels + [0] * options.half_window, dtype=np.int64)
        weeks = np.arange(reference_weeks[0] - options.half_window, history.period)
        used = (level != _UNUSED) & (weeks < history.period - options.skip_recent)
        return WeeklyBaseline(options, history, weeks[used], level[used], np.zeros(len(weeks)), outlier=2.58)

    def forecast(self, history: History) -> ImprovedFarringtonForecast:
        fit, reason = self.baseline(history).fit()
        expected = np.maximum(fit.expected, MIN_EXPECTED)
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
