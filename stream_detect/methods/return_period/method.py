"""The method `return_period`: its options, and the rule that two rare counts close together make an alarm."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Decision, Floats, Forecast, History, Ints, Method, Observed, has_reason
from stream_detect.methods.baselines import add_reason, assessable, number_known, too_many_missing
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.return_period.return_levels import MIN_POWER, return_periods
from stream_detect.methods.season.reference_weeks import ReferenceWeekOptions, min_counts_of


class ReturnPeriodOptions(ReferenceWeekOptions, frozen=True, kw_only=True, tag="return_period"):
    """This method alarms when two rare counts come close together. It assumes no distribution."""

    alpha_max: Annotated[
        float,
        Meta(
            ge=MIN_POWER,
            le=100,
            description="The bound on a return level tries powers of the counts (α) from 0.01 up to this.",
        ),
    ] = 2.0
    beta_max: Annotated[
        float,
        Meta(
            ge=MIN_POWER,
            le=1000,
            description="The bound on a return level tries powers of the ranks (β) from 0.01 up to this.",
        ),
    ] = 5.0
    max_period: Annotated[int, Meta(ge=2, le=5000, description="A return period is at most this many weeks.")] = 100


@dataclass(frozen=True)
class ReturnPeriodForecast(Forecast):
    """The forecast has no threshold, because the count decides which earlier weeks matter.

    It carries the history and the baseline weeks, so that `assess` can read them.
    """

    history: History
    weeks: Ints


class ReturnPeriod(Method[ReturnPeriodOptions, ReturnPeriodForecast]):
    """Alarm when a rare count follows another sooner than extreme value theory says that it should.

    The same weeks of earlier years give the count's *return period*: a count this high should come once in so many
    weeks. The week alarms if a count of that level has already come within the return period. No distribution is
    assumed, and a lone high week never alarms.

    Options:
        years: The number of earlier years in the baseline.
        half_window: The number of weeks taken on either side of each year's reference week.
        align: Whether a reference week has the nearest "date" or the same "week_number".
        alpha_max: The highest power of the counts that the bound may use.
        beta_max: The highest power of the ranks that the bound may use.
        max_period: The longest return period, in weeks.

    `statistic` is the return period. The first week of 60 cases is rare, but only the second alarms:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([4, 6, 5] * 88 + [60, 5, 60], pd.date_range("2015-01-05", periods=267, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "return_period"}]})
    >>> result[["count", "statistic", "status"]].tail(3)
         count  statistic status
    264   60.0      100.0     ok
    265    5.0        NaN     ok
    266   60.0      100.0  alarm

    Reference:
        Guillou, Kratz and Le Strat, "An extreme value theory approach for the early detection of time clusters".
    """

    Options = ReturnPeriodOptions
    weekly_only = True
    raises_early_alarms = False

    def forecast(self, history: History) -> ReturnPeriodForecast:
        weeks = self.options.windows(history.calendar, history.period)
        reason, min_counts = history.too_short(history.period - int(weeks[0])), min_counts_of(weeks)
        mean = np.full(len(reason), np.nan)

        def work(columns: Ints) -> None:
            counts = history.counts(weeks, columns)
            mean[columns] = np.nansum(counts, axis=0) / number_known(counts, min_counts)

        in_chunks(work, assessable(reason), in_a_millisecond=5000)
        add_reason(reason, np.isnan(mean), too_many_missing(self.options, min_counts, f"{len(weeks)} baseline weeks"))
        return ReturnPeriodForecast(mean, np.full(len(mean), np.nan), reason, history, weeks)

    def assess(self, forecast: ReturnPeriodForecast, observed: Observed) -> Decision:
        options, history = self.options, forecast.history
        statistic: Floats = np.full(len(observed.count), np.nan)
        repeated = np.zeros(len(statistic), dtype=bool)

        def work(columns: Ints) -> None:
            samples = np.sort(np.ascontiguousarray(history.counts(forecast.weeks, columns).T))
            periods, bounds = return_periods(
                samples, observed.count[columns], options.max_period, options.alpha_max, options.beta_max
            )
            statistic[columns], rare = periods, ~np.isnan(periods)
            back = np.arange(1, int(periods[rare].max(initial=1)))
            before = history.reported(history.period - back, columns[rare])
            high = (before > 0) & (before >= bounds[rare]) & (back[:, None] < periods[rare])
            repeated[columns[rare]] = high.any(axis=0)

        in_chunks(work, np.flatnonzero(~has_reason(forecast.reason) & (observed.count > 0)), in_a_millisecond=200)
        return Decision(alarm=repeated & observed.may_alarm, statistic=statistic)
