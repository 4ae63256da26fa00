"""Guillou, Kratz and Le Strat, "An extreme value theory approach for the early detection of time clusters".

The same weeks of earlier years say how rarely a count this high should come. It is an alarm when another as high came
sooner than that. No distribution is assumed, and a lone high week never alarms.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Decision, Floats, Forecast, History, Ints, Method, Observed, has_reason
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.return_period.return_levels import LEAST_POWER, return_periods
from stream_detect.methods.season.reference_weeks import AnchoredOptions, least_weeks


class ReturnPeriodOptions(AnchoredOptions, frozen=True, kw_only=True, tag="return_period"):
    """Return periods from the extreme values of earlier years."""

    alpha_max: Annotated[
        float, Meta(ge=LEAST_POWER, le=100, description="The highest power of the counts that the bound may use.")
    ] = 2.0
    beta_max: Annotated[
        float, Meta(ge=LEAST_POWER, le=1000, description="The highest power of the ranks that the bound may use.")
    ] = 5.0
    max_period: Annotated[int, Meta(ge=2, le=5000, description="The longest return period, in weeks.")] = 100


@dataclass(frozen=True)
class ReturnPeriodForecast(Forecast):
    """There is no threshold: which earlier weeks matter depends on the count. So `assess` reads the history."""

    history: History
    weeks: Ints


class ReturnPeriod(Method[ReturnPeriodOptions, ReturnPeriodForecast]):
    Options = ReturnPeriodOptions
    weekly_only = True

    @property
    def settled_by_upper(self) -> bool:
        return False

    def forecast(self, history: History) -> ReturnPeriodForecast:
        weeks = self.options.windows(history.calendar, history.period)
        reason, least = history.too_short(history.period - int(weeks[0])), least_weeks(weeks)
        mean = np.full(len(reason), np.nan)

        def work(columns: Ints) -> None:
            counts = history.counts(weeks, columns)
            known = np.count_nonzero(~np.isnan(counts), axis=0)
            mean[columns] = np.nansum(counts, axis=0) / np.where(known >= least, known, np.nan)

        in_chunks(work, np.flatnonzero(~has_reason(reason)), worth_a_thread=5000)
        reason[np.isnan(mean) & ~has_reason(reason)] = (
            f"needs counts in {least} of its {len(weeks)} baseline weeks; too many are missing or excluded"
        )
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

        in_chunks(work, np.flatnonzero(~has_reason(forecast.reason) & (observed.count > 0)), worth_a_thread=200)
        return Decision(alarm=repeated & observed.may_alarm, statistic=statistic)
