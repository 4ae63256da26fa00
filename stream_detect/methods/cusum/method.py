"""The likelihood-ratio CUSUM of Höhle and Mazick (2010), "Aberration detection in R illustrated by Danish mortality
monitoring".

The chart adds up the evidence that the mean has risen by the factor `shift` over a cached regression baseline, so
it finds a small lasting rise that no single period would show. A step costs a few multiplications a series.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import (
    Decision,
    Floats,
    Forecast,
    History,
    Ints,
    Method,
    Observed,
    Reasons,
    has_reason,
    refuse_ignored_options,
)
from stream_detect.methods.cusum.likelihood_ratio import GlrState, log_likelihood_ratio
from stream_detect.methods.cusum.run_length import QUICK_GRID, RunLengthChain
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.season.baseline import DISPERSION, FITTED_AT, NO_ALARMS, SeasonalBaseline
from stream_detect.model.calendar import Calendar
from stream_detect.model.settings.monitor import DetectorSettings, MinCases

# 261 days do not reach back to the same time last year, so each winter's peak would come as a surprise.
_TRAIN_PERIODS, _MOST_DAYS = 261, 1096


class CusumOptions(DetectorSettings, frozen=True, kw_only=True, tag="cusum"):
    """A likelihood-ratio CUSUM on a cached regression baseline."""

    min_cases: MinCases = (0, 1)
    family: Annotated[
        Literal["negative_binomial", "poisson"], Meta(description="The distribution that the chart assumes.")
    ] = "negative_binomial"
    shift: Annotated[
        Annotated[float, Meta(gt=1, le=1000)] | Literal["estimate"],
        Meta(description="The rise in the mean to detect, as a factor; `estimate` tries them all (the GLR chart)."),
    ] = 1.5
    window: Annotated[
        int, Meta(ge=0, le=5000, description="How many periods back an estimated shift may begin; 0 is no limit.")
    ] = 52
    threshold: Annotated[float, Meta(gt=0, le=1e9, description="The statistic at which the chart alarms.")] = 5.0
    false_alarm_probability: Annotated[
        Annotated[float, Meta(ge=1e-9, lt=1)] | None,
        Meta(description="In place of `threshold`: each series gets the one that gives this within `horizon`."),
    ] = None
    horizon: Annotated[int, Meta(ge=1, le=1000, description="The periods that the probability is for.")] = 65
    harmonics: Annotated[int, Meta(ge=0, le=10, description="Pairs of sine and cosine in the season.")] = 1
    trend: Annotated[bool, Meta(description="Fit a linear trend.")] = True
    population: Annotated[
        Literal["none", "offset", "covariate"], Meta(description="How the population enters the baseline.")
    ] = "none"
    train_periods: Annotated[
        Annotated[int, Meta(ge=4, le=5000)] | None,
        Meta(description="Periods that the baseline is fitted on. By default 261; on days, growing to three years."),
    ] = None
    refit_every: Annotated[int, Meta(ge=0, le=5000, description="Periods between fits; 0 fits once.")] = 13
    reset: Annotated[bool, Meta(description="Restart the chart from 0 after an alarm.")] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shift != "estimate":
            refuse_ignored_options(self, ["window"], 'unless shift = "estimate"')
        if self.false_alarm_probability is None:
            refuse_ignored_options(self, ["horizon"], "without false_alarm_probability")
        elif self.shift == "estimate":
            raise ValueError(
                'false_alarm_probability: needs a fixed shift. With shift = "estimate", set `threshold`, which '
                "`stream-detect calibrate` finds by simulation"
            )
        else:
            refuse_ignored_options(self, ["threshold"], "with false_alarm_probability, which sets it")

    @property
    def needs_population(self) -> bool:
        return self.population != "none"


@dataclass(frozen=True)
class CusumForecast(Forecast):
    period: int
    calendar: Calendar
    dispersion: Floats  # that the chart assumes
    threshold: Floats


class Cusum(Method[CusumOptions, CusumForecast]):
    Options = CusumOptions

    def __init__(self, options: CusumOptions) -> None:
        super().__init__(options)
        self.baseline = SeasonalBaseline(
            train_periods=options.train_periods or _TRAIN_PERIODS,
            harmonics=options.harmonics,
            trend=options.trend,
            population=options.population,
            most_days=None if options.train_periods else _MOST_DAYS,
        )
        self.state["alarms"] = NO_ALARMS  # (period, series), left out of refits
        self.state["trails"], self.state["trail_lengths"] = GlrState.empty(0)

    def forecast(self, history: History) -> CusumForecast:
        options, size = self.options, len(history.series)
        fit, reason = self._fit_where_due(history)
        expected = self.baseline.ahead(fit, history, np.arange(size))[0]
        dispersion = fit[DISPERSION] if options.family == "negative_binomial" else np.zeros(size)
        threshold = self._thresholds(history, fit, dispersion)
        if options.shift == "estimate":
            upper = self._trails(size).needed(expected, dispersion, threshold)
        else:
            per_case, allowance = log_likelihood_ratio(expected, dispersion, options.shift)
            with np.errstate(divide="ignore", invalid="ignore"):
                upper = np.maximum(0, (threshold - self.kept("statistic", (size,), 0.0) + allowance) / per_case)
        reason[~np.isfinite(upper) & ~has_reason(reason)] = "the baseline gives no finite threshold for this period"
        return CusumForecast(expected, upper, reason, history.period, history.calendar, dispersion, threshold)

    def assess(self, forecast: CusumForecast, observed: Observed) -> Decision:
        options, expected = self.options, forecast.expected
        count = np.where(has_reason(forecast.reason), np.nan, observed.count)
        # A partial count can be evidence for a rise, but never against one.
        if options.shift == "estimate":
            evidence = np.where(observed.incomplete & (count < expected), np.nan, count)
            trails, statistic = self._trails(len(count)).advance(
                evidence, expected, forecast.dispersion, options.window
            )
        else:
            per_case, allowance = log_likelihood_ratio(expected, forecast.dispersion, options.shift)
            step = np.where(np.isnan(count), 0.0, per_case * count - allowance)
            statistic = np.maximum(0, self.state["statistic"] + np.where(observed.incomplete, step.clip(0), step))
        alarm = (statistic >= forecast.threshold) & (count > 0) & observed.may_alarm

        if options.shift == "estimate":
            self.state["trails"], self.state["trail_lengths"] = trails.restarted(alarm & options.reset)
        else:
            self.state["statistic"] = np.where(alarm & options.reset, 0.0, statistic)
        self.state["alarms"] = self.baseline.with_alarms(
            self.state["alarms"], forecast.period, forecast.calendar, alarm
        )
        score = np.where(observed.may_alarm, statistic / forecast.threshold, 0.0)
        return Decision(alarm=alarm, score=score, statistic=statistic)

    def _fit_where_due(self, history: History) -> tuple[Floats, Reasons]:
        options = self.options
        reason = history.too_short(self.baseline.train_periods)
        fit = self.kept("fit", (self.baseline.rows(history.calendar), len(reason)), np.nan)
        due = np.isnan(fit[FITTED_AT]) & ~has_reason(reason)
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
                f"{self.baseline.least_periods} of its {self.baseline.reach(history.calendar)} "
                f"training {history.calendar.period}s"
            )
        return fit, reason

    def _thresholds(self, history: History, fit: Floats, dispersion: Floats) -> Floats:
        """The one that was given, or each series' own, which is set anew with each fit."""
        options, probability = self.options, self.options.false_alarm_probability
        if probability is None:
            return np.full(len(dispersion), options.threshold)
        threshold = self.kept("threshold", (len(dispersion),), np.nan)

        def work(columns: Ints) -> None:
            ahead = self.baseline.ahead(fit[:, columns], history, columns, options.horizon)
            for column, expected in zip(columns, np.ascontiguousarray(ahead.T), strict=True):
                if np.isfinite(expected).all():
                    chain = RunLengthChain.of(expected, dispersion[column], float(options.shift))
                    threshold[column] = chain.threshold_for(probability, QUICK_GRID)

        due = (fit[FITTED_AT] == history.period) | (np.isnan(threshold) & ~np.isnan(fit[FITTED_AT]))
        in_chunks(work, np.flatnonzero(due), worth_a_thread=4)
        return threshold

    def _trails(self, size: int) -> GlrState:
        lengths = self.state["trail_lengths"]
        return GlrState(self.state["trails"], np.pad(lengths, (0, size - len(lengths))))
