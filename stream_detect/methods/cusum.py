"""The likelihood-ratio CUSUM of Höhle and Mazick (2010), "Aberration detection in R illustrated by Danish mortality
monitoring".

The chart adds up the evidence that the mean has risen by the factor `shift` over a cached regression baseline, so
it finds a small lasting rise that no single period would show. A step costs a few multiplications a series.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from stream_detect.methods.interface import Floats, Forecast, History, Method, Observed, Verdict, has_reason
from stream_detect.methods.seasonal_baseline import DISPERSION, FITTED_AT, SeasonalBaseline
from stream_detect.model.settings import DetectorSettings, MinCases


class CusumOptions(DetectorSettings, frozen=True, kw_only=True, tag="cusum"):
    """A likelihood-ratio CUSUM on a cached regression baseline."""

    min_cases: MinCases = (0, 1)
    family: Annotated[
        Literal["negative_binomial", "poisson"], Meta(description="The distribution that the chart assumes.")
    ] = "negative_binomial"
    shift: Annotated[float, Meta(gt=1, le=1000, description="The rise in the mean to detect, as a factor.")] = 1.5
    threshold: Annotated[float, Meta(gt=0, le=1e9, description="The statistic at which the chart alarms.")] = 5.0
    harmonics: Annotated[int, Meta(ge=0, le=10, description="Pairs of sine and cosine in the season.")] = 1
    trend: Annotated[bool, Meta(description="Fit a linear trend.")] = True
    population: Annotated[
        Literal["none", "offset", "covariate"], Meta(description="How the population enters the baseline.")
    ] = "none"
    train_periods: Annotated[int, Meta(ge=4, le=5000, description="Periods that the baseline is fitted on.")] = 261
    refit_every: Annotated[int, Meta(ge=0, le=5000, description="Periods between fits; 0 fits once.")] = 13
    reset: Annotated[bool, Meta(description="Restart the chart from 0 after an alarm.")] = True

    @property
    def needs_population(self) -> bool:
        return self.population != "none"


@dataclass(frozen=True)
class CusumForecast(Forecast):
    """The log-likelihood ratio of a count y is `per_case` · y − `allowance`."""

    period: int
    per_case: Floats
    allowance: Floats


def log_likelihood_ratio(expected: Floats, dispersion: Floats, shift: float) -> tuple[Floats, Floats]:
    """`per_case` and `allowance` for a negative binomial count, or a Poisson one where the dispersion is 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        widening = np.log1p((shift - 1) * dispersion * expected / (1 + dispersion * expected))
        return np.log(shift) - widening, np.where(dispersion > 0, widening / dispersion, (shift - 1) * expected)


class Cusum(Method[CusumOptions, CusumForecast]):
    Options = CusumOptions

    def __init__(self, options: CusumOptions) -> None:
        super().__init__(options)
        self.baseline = SeasonalBaseline(
            train_periods=options.train_periods,
            harmonics=options.harmonics,
            trend=options.trend,
            population=options.population,
        )
        self.state["alarms"] = np.empty((0, 2), dtype=np.int64)  # (period, series), left out of refits

    def forecast(self, history: History) -> CusumForecast:
        options, size = self.options, len(history.series)
        reason = history.too_short(options.train_periods)
        fit = self.kept("fit", (self.baseline.rows, size), np.nan)
        unfitted = np.isnan(fit[FITTED_AT])
        due = unfitted & ~has_reason(reason)
        if options.refit_every:
            due |= (history.period - fit[FITTED_AT]) % options.refit_every == 0
        if due.any():
            columns = np.flatnonzero(due)
            fresh = self.baseline.fit(history, columns, self.state["alarms"])
            # A refit that fails, as after a long run of alarms, leaves the earlier baseline in place.
            good = ~np.isnan(fresh[FITTED_AT])
            fit[:, columns[good]] = fresh[:, good]
            reason[due & np.isnan(fit[FITTED_AT])] = (
                f"needs {'counts and a population' if options.needs_population else 'counts'} in "
                f"{self.baseline.least_periods} of its {options.train_periods} training {history.calendar.period}s"
            )

        expected = self.baseline.expected(fit, history)
        dispersion = fit[DISPERSION] if options.family == "negative_binomial" else np.zeros(size)
        per_case, allowance = log_likelihood_ratio(expected, dispersion, options.shift)
        with np.errstate(divide="ignore", invalid="ignore"):
            upper = np.maximum(0, (options.threshold - self.kept("statistic", (size,), 0.0) + allowance) / per_case)
        reason[~np.isfinite(upper) & ~has_reason(reason)] = "the baseline gives no finite threshold for this period"
        return CusumForecast(expected, upper, reason, history.period, per_case, allowance)

    def assess(self, forecast: CusumForecast, observed: Observed) -> Verdict:
        options, before = self.options, self.state["statistic"]
        assessable = ~has_reason(forecast.reason) & ~np.isnan(observed.count)
        step = np.where(assessable, forecast.per_case * observed.count - forecast.allowance, 0.0)
        # A partial count can be evidence for a rise, but never against one.
        statistic = np.maximum(0, before + np.where(observed.incomplete, np.maximum(step, 0), step))
        alarm = assessable & (statistic >= options.threshold) & (observed.count > 0) & observed.may_alarm

        self.state["statistic"] = np.where(alarm & options.reset, 0.0, statistic)
        past, series = self.state["alarms"], np.flatnonzero(alarm)
        recent = past[past[:, 0] > forecast.period - options.train_periods]
        self.state["alarms"] = np.vstack([recent, np.column_stack([np.full_like(series, forecast.period), series])])
        score = np.where(observed.may_alarm, statistic / options.threshold, 0.0)
        return Verdict(alarm=alarm, score=score, statistic=statistic)
