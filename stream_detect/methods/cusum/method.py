"""The method `cusum`: its options, its threshold and the step that its chart takes in each period."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import (
    Decision,
    Flags,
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
from stream_detect.methods.baselines import add_reason
from stream_detect.methods.cusum.likelihood_ratio import GlrState, log_likelihood_ratio
from stream_detect.methods.cusum.run_length import QUICK_GRID, RunLengthChain
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.season.baseline import DISPERSION, FITTED_AT, NO_ALARMS, SeasonalBaseline
from stream_detect.model.calendar import Calendar
from stream_detect.model.settings.monitor import MinCases, ShareSettings

# 261 days do not reach back to the same time last year, so each winter's peak would come as a surprise.
_TRAIN_PERIODS, _MAX_DAYS = 261, 1096


class CusumOptions(ShareSettings, frozen=True, kw_only=True, tag="cusum"):
    """The CUSUM chart adds up evidence from period to period, so it finds a small, lasting rise."""

    min_cases: MinCases = (0, 1)
    family: Annotated[
        Literal["negative_binomial", "poisson"],
        Meta(description="The chart assumes that counts have this distribution. The baseline is the same for both."),
    ] = "negative_binomial"
    shift: Annotated[
        Annotated[float, Meta(gt=1, le=1000)] | Literal["estimate"],
        Meta(
            description="The chart looks for a rise of the mean by this factor. With `estimate`, it tries every "
            "factor and takes the likeliest (the GLR chart)."
        ),
    ] = 1.5
    window: Annotated[
        int,
        Meta(
            ge=0,
            le=5000,
            description='With `shift = "estimate"`, a rise may have begun at most this many periods ago. 0 means that '
            "there is no limit.",
        ),
    ] = 52
    threshold: Annotated[
        float, Meta(gt=0, le=1e9, description="The chart alarms when its statistic reaches this value.")
    ] = 5.0
    false_alarm_probability: Annotated[
        Annotated[float, Meta(ge=1e-9, lt=1)] | None,
        Meta(
            description="This replaces `threshold`. Each series gets the lowest threshold at which a false alarm "
            "within `horizon` periods is no more likely than this. It needs a fixed `shift`."
        ),
    ] = None
    horizon: Annotated[int, Meta(ge=1, le=1000, description="`false_alarm_probability` covers this many periods.")] = 65
    harmonics: Annotated[int, Meta(ge=0, le=10, description="The season has this many pairs of sine and cosine.")] = 1
    trend: Annotated[bool, Meta(description="If true, the baseline has a linear trend.")] = True
    population: Annotated[
        Literal["none", "offset", "covariate"],
        Meta(
            description="With `offset`, the expected count is in proportion to the population. With `covariate`, the "
            "population is a term of the regression. Both need a population."
        ),
    ] = "none"
    train_periods: Annotated[
        Annotated[int, Meta(ge=4, le=5000)] | None,
        Meta(
            description="The baseline is fitted on this many periods. The default is 261. On a daily calendar, the "
            "default starts at 261 days and grows to 1,096."
        ),
    ] = None
    refit_every: Annotated[
        int,
        Meta(
            ge=0,
            le=5000,
            description="The baseline is fitted again after this many periods. With 0, it is fitted only once.",
        ),
    ] = 13
    reset: Annotated[bool, Meta(description="If true, the chart starts again from 0 after an alarm.")] = True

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
    """The forecast adds each series' threshold for the statistic, and the dispersion that its chart assumes."""

    period: int
    calendar: Calendar
    dispersion: Floats
    threshold: Floats


class Cusum(Method[CusumOptions, CusumForecast]):
    """A likelihood-ratio CUSUM chart on a seasonal regression baseline.

    In each period, the chart adds the evidence that the mean has risen by the factor `shift`, and it never falls below
    zero. It alarms when the sum reaches a threshold. It therefore finds a small, lasting rise that no single period
    would show. The baseline is fitted only now and then, so most periods cost a few multiplications for each series.

    Options:
        family: The distribution that the chart assumes, "negative_binomial" or "poisson".
        shift: The rise to look for, as a factor. "estimate" tries every factor (the GLR chart).
        window: The number of periods back at which an estimated rise may have begun.
        threshold: The statistic at which the chart alarms.
        false_alarm_probability: The probability of a false alarm, from which each series gets its own threshold.
        horizon: The number of periods that this probability covers.
        harmonics: The number of pairs of sine and cosine in the season.
        trend: Whether the baseline has a linear trend.
        population: How the population enters the baseline, which is "none", "offset" or "covariate".
        train_periods: The number of periods on which the baseline is fitted.
        refit_every: The number of periods between fits.
        reset: Whether the chart starts again from 0 after an alarm.
        share: Whether to watch the cases as a share of their denominator.

    The mean rises from 10 to 16, and the evidence passes the threshold of 5 in the fourth week:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([9, 11, 10] * 87 + [16] * 4, pd.date_range("2015-01-05", periods=265, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "cusum"}]})
    >>> result[["count", "expected", "statistic", "status"]].tail(4).round(1)
         count  expected  statistic status
    261   16.0      10.0        1.5     ok
    262   16.0      10.0        3.0     ok
    263   16.0      10.0        4.5     ok
    264   16.0      10.0        5.9  alarm

    Reference:
        Höhle and Mazick (2010), "Aberration detection in R illustrated by Danish mortality monitoring".
    """

    Options = CusumOptions

    def __init__(self, options: CusumOptions) -> None:
        super().__init__(options)
        self.baseline = SeasonalBaseline(
            train_periods=options.train_periods or _TRAIN_PERIODS,
            harmonics=options.harmonics,
            trend=options.trend,
            population="offset" if options.share else options.population,
            max_days=None if options.train_periods else _MAX_DAYS,
            follower=options if self.follows_levels(options) else None,
            by_denominator=options.share,
        )
        self.state["alarms"] = NO_ALARMS  # Each row is a period and a series that was in alarm.
        self.state["trails"], self.state["trail_lengths"] = GlrState.empty(0)

    @classmethod
    def follows_levels(cls, options: CusumOptions) -> bool:
        return options.refit_every > 0

    def forecast(self, history: History) -> CusumForecast:
        options, size = self.options, len(history.series)
        steps, stepped = self.baseline.steps(history), np.full(size, False)
        stepped[steps.column[steps.learnt == history.period]] = True
        fit, reason = self._fit_where_due(history, stepped)
        self._restart(stepped)  # Their evidence was measured against the earlier level.
        dispersion = fit[DISPERSION] if options.family == "negative_binomial" else np.zeros(size)
        threshold = self._thresholds(history, fit, dispersion)
        if has_reason(reason).all() and np.isnan(fit[FITTED_AT]).all():  # No series has a baseline yet.
            nothing = np.full(size, np.nan)
            return CusumForecast(nothing, nothing, reason, history.period, history.calendar, dispersion, threshold)
        expected = self.baseline.ahead(fit, history, np.arange(size))[0]
        if options.shift == "estimate":
            upper = self._glr_state(size).needed(expected, dispersion, threshold)
        else:
            per_case, allowance = log_likelihood_ratio(expected, dispersion, options.shift)
            statistic = self.state_array("statistic", (size,), 0.0)
            with np.errstate(divide="ignore", invalid="ignore"):
                upper = np.maximum(0, (threshold - statistic + allowance) / per_case)
        add_reason(reason, ~np.isfinite(upper), "the baseline gives no finite threshold for this period")
        return CusumForecast(expected, upper, reason, history.period, history.calendar, dispersion, threshold)

    def assess(self, forecast: CusumForecast, observed: Observed) -> Decision:
        options, expected = self.options, forecast.expected
        count = np.where(has_reason(forecast.reason), np.nan, observed.count)
        # A partial count can be evidence for a rise, but never against one.
        if options.shift == "estimate":
            evidence = np.where(observed.incomplete & (count < expected), np.nan, count)
            charts, statistic = self._glr_state(len(count)).advance(
                evidence, expected, forecast.dispersion, options.window
            )
        else:
            per_case, allowance = log_likelihood_ratio(expected, forecast.dispersion, options.shift)
            step = np.where(np.isnan(count), 0.0, per_case * count - allowance)
            statistic = np.maximum(0, self.state["statistic"] + np.where(observed.incomplete, step.clip(0), step))
        alarm = (statistic >= forecast.threshold) & (count > 0) & observed.may_alarm

        if options.shift == "estimate":
            self.state["trails"], self.state["trail_lengths"] = charts
        else:
            self.state["statistic"] = statistic
        self._restart(alarm & options.reset)
        self.state["alarms"] = self.baseline.with_alarms(
            self.state["alarms"], forecast.period, forecast.calendar, alarm
        )
        score = np.where(observed.may_alarm, statistic / forecast.threshold, 0.0)
        return Decision(alarm=alarm, score=score, statistic=statistic)

    def _restart(self, which: Flags) -> None:
        """Start the chosen charts again from 0."""
        if self.options.shift == "estimate":
            self.state["trails"], self.state["trail_lengths"] = self._glr_state(len(which)).restarted(which)
        else:
            self.state["statistic"] = np.where(which, 0.0, self.state_array("statistic", which.shape, 0.0))

    def _fit_where_due(self, history: History, stepped: Flags) -> tuple[Floats, Reasons]:
        """Fit the series that have no baseline, an old one or a new level.

        Return all fits, and the reason where there is none.
        """
        options = self.options
        reason = history.too_short(self.baseline.train_periods)
        fit = self.state_array("fit", (self.baseline.rows(history.calendar), len(reason)), np.nan)
        due = (np.isnan(fit[FITTED_AT]) | stepped) & ~has_reason(reason)
        if options.refit_every:
            due |= (history.period - fit[FITTED_AT]) % options.refit_every == 0
        if due.any():
            self.baseline.refit(fit, history, np.flatnonzero(due), self.state["alarms"])
            reason[due & np.isnan(fit[FITTED_AT])] = self.baseline.too_few_counts(options, history.calendar)
        return fit, reason

    def _thresholds(self, history: History, fit: Floats, dispersion: Floats) -> Floats:
        """Return the threshold of the options or, with `false_alarm_probability`, the one that each fit calls for."""
        options, probability = self.options, self.options.false_alarm_probability
        if probability is None:
            return np.full(len(dispersion), options.threshold)
        threshold = self.state_array("threshold", (len(dispersion),), np.nan)

        def work(columns: Ints) -> None:
            ahead = self.baseline.ahead(fit[:, columns], history, columns, options.horizon)
            for column, expected in zip(columns, np.ascontiguousarray(ahead.T), strict=True):
                if np.isfinite(expected).all():
                    chain = RunLengthChain.of(expected, dispersion[column], float(options.shift))
                    threshold[column] = chain.threshold_for(probability, QUICK_GRID)

        due = (fit[FITTED_AT] == history.period) | (np.isnan(threshold) & ~np.isnan(fit[FITTED_AT]))
        in_chunks(work, np.flatnonzero(due), in_a_millisecond=4)
        return threshold

    def _glr_state(self, size: int) -> GlrState:
        """Return the stored GLR charts, with an empty one for each new series."""
        lengths = self.state["trail_lengths"]
        return GlrState(self.state["trails"], np.pad(lengths, (0, size - len(lengths))))
