"""The method `multiscale`: its options, and how the baseline and the test are put together."""

from dataclasses import dataclass
from functools import cached_property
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
    refuse_ignored_options,
)
from stream_detect.methods.baselines import (
    MIN_EXPECTED,
    PopulationOffset,
    add_reason,
    assessable,
    counts_and_exposure,
    exposure_of,
    has_exposure,
    too_many_missing,
)
from stream_detect.methods.delay.reassessment import Reassess
from stream_detect.methods.levels.earlier_periods import relative_levels
from stream_detect.methods.multiscale.baseline import WEEKS_A_YEAR, MultiscaleModel, fit_in_detail, model_of
from stream_detect.methods.multiscale.trimming import trim
from stream_detect.methods.multiscale.window_sums import (
    EARLIER_WEEKS,
    WindowSums,
    critical_value,
    highest_count,
    normal_score,
    p_value,
    score_needed_alone,
    window_sums_of,
)
from stream_detect.methods.multiscale.workspace import LAGS
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.spatial.false_discovery import q_values
from stream_detect.model.settings.monitor import ShareSettings

_MIN_HISTORY, _MIN_COUNTS = 52, 24
_AHEAD = np.arange(-EARLIER_WEEKS, 1)  # These weeks are predicted: the earlier ones of the sums, and the period.
_PAST_THE_SEASON = 3  # These extra weeks show the oldest year on both sides of this time of year.
# The dispersion φ is only an estimate. Widening the variance by this many variances of log φ has about the effect of
# taking a quantile from Student's t in place of the normal distribution.
_DISPERSION_WIDENING = 2.0


class MultiscaleOptions(ShareSettings, frozen=True, kw_only=True, tag="multiscale"):
    """This method tests the sums over the last 1, 2 and 4 weeks. It can start with one year of history."""

    years: Annotated[
        int,
        Meta(
            ge=1,
            le=30,
            description="The baseline reaches back at most this many years. The method can start with 52 weeks of "
            "history, if 24 weeks of the baseline have a count.",
        ),
    ] = 5
    alpha: Annotated[
        float, Meta(ge=1e-15, lt=0.5, description="This is the one-sided probability of a false alarm in one week.")
    ] = 0.005
    harmonics: Annotated[int, Meta(ge=0, le=8, description="The season has at most this many sine waves.")] = 4
    trend: Annotated[bool, Meta(description="If true, the baseline may have a linear trend.")] = True
    skip_recent: Annotated[
        int, Meta(ge=3, le=26, description="This many of the latest weeks stay out of the baseline.")
    ] = 3
    population_offset: PopulationOffset = False
    fdr: Annotated[
        Literal["none", "bh", "by"],
        Meta(
            description="This limits the share of false alarms among the series of a condition, by the rule of "
            "Benjamini and Hochberg (`bh`) or Benjamini and Yekutieli (`by`). `level` then replaces `alpha`, and "
            "there are no early alarms."
        ),
    ] = "none"
    level: Annotated[
        float, Meta(ge=1e-6, lt=1, description="With `fdr`, a series alarms when its q-value is at most this.")
    ] = 0.05
    reassess: Reassess = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fdr == "none":
            refuse_ignored_options(self, ["level"], 'with fdr = "none"')
        else:
            refuse_ignored_options(self, ["alpha"], "with fdr, whose threshold is level")
            if self.reassess:
                raise ValueError("reassess: cannot be combined with fdr")

    @property
    def needs_population(self) -> bool:
        return self.population_offset


@dataclass(frozen=True)
class MultiscaleForecast(Forecast):
    """The forecast, with what the test needs besides.

    Attributes:
        ratio: The count's variance divided by its mean, including the uncertainty of the baseline.
        alone: The threshold that the week would have if the earlier weeks were not added to it.
        sums: What the earlier weeks contribute to each sum.
        conditions: The columns of each condition if `fdr` is on, and otherwise an empty list.
    """

    ratio: Floats
    alone: Floats
    sums: WindowSums
    conditions: list[Ints]


class Multiscale(Method[MultiscaleOptions, MultiscaleForecast]):
    """Test the last week, the last two weeks and the last four weeks together, against a smooth baseline.

    The cases of an outbreak spread over several weeks, so a sum finds it more surely than any one week does. The
    baseline has a season and a trend, but only as much of each as the counts support. The earlier weeks only move this
    week's threshold, so `upper` is known before the week begins.

    Options:
        years: The largest number of earlier years in the baseline.
        alpha: The one-sided probability of a false alarm in one week.
        harmonics: The largest number of sine waves in the season.
        trend: Whether the baseline may have a linear trend.
        skip_recent: The number of latest weeks that stay out of the baseline.
        population_offset: Whether the baseline models cases per head of population.
        fdr: The rule that limits false discoveries among a condition's series, which is "none", "bh" or "by".
        level: The q-value at which a series alarms, with `fdr`.
        reassess: The number of later closes at which a week is assessed again, to allow for reporting delay.
        share: Whether to watch the cases as a share of their denominator.

    One week of 18 cases is not enough. But it lowers the next threshold, and a second such week alarms:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([9, 11, 10] * 40 + [18, 18], pd.date_range("2015-01-05", periods=122, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "multiscale"}]})
    >>> result[["count", "expected", "upper", "status"]].tail(2).round(1)
         count  expected  upper status
    120   18.0      10.0   21.0     ok
    121   18.0      10.0   15.0  alarm

    Reference:
        The method is this project's own and has no paper. docs/methods/multiscale.md gives its formulas.
    """

    Options = MultiscaleOptions
    weekly_only = True

    @classmethod
    def follows_levels(cls, options: MultiscaleOptions) -> bool:
        return True

    @property
    def raises_early_alarms(self) -> bool:
        return self.options.fdr == "none"

    @property
    def reassessed(self) -> int:
        return self.options.reassess

    def variance_ratio(self, forecast: MultiscaleForecast) -> Floats:
        return forecast.ratio

    @cached_property
    def weeks(self) -> Ints:
        """The weeks of the baseline, counted from the period that is assessed, so they are negative."""
        return np.arange(-round(self.options.years * WEEKS_A_YEAR) - _PAST_THE_SEASON, -self.options.skip_recent)

    @cached_property
    def model(self) -> MultiscaleModel:
        return model_of(self.weeks, _AHEAD, self.options.harmonics, self.options.trend, _MIN_COUNTS)

    def sample(self, history: History, columns: Ints) -> tuple[Floats, Floats | None]:
        """Return the counts of the baseline, without the weeks that `trim` removes, and their exposure.

        The exposure allows for the population or the denominator, and for the steps in the series' level.
        """
        weeks = history.period + self.weeks
        counts, exposure = counts_and_exposure(history, weeks, columns, has_exposure(self.options))
        counts = np.ascontiguousarray(counts, dtype=np.float64)
        if (levels := relative_levels(history.level_steps(self.options), weeks, columns)) is None:
            trim(counts, _MIN_COUNTS)
            return counts, exposure
        trim(at_present_level := counts / levels, _MIN_COUNTS)
        counts[np.isnan(at_present_level)] = np.nan
        return counts, levels if exposure is None else levels * exposure

    def surely_has_a_baseline(self, history: History) -> Flags:
        """Return True for each series whose last year alone gives its baseline enough counts. This fits nothing."""
        size = len(history.series)
        if has_exposure(self.options):
            return np.zeros(size, dtype=bool)
        counts = history.counts(history.period + self.weeks[self.weeks >= -_MIN_HISTORY], np.arange(size))
        steps = history.level_steps(self.options)  # Each takes under two weeks out of the baseline.
        known = len(counts) - np.isnan(counts).sum(axis=0) - 2 * steps.week * np.bincount(steps.column, minlength=size)
        return np.asarray((history.held >= _MIN_HISTORY) & (known >= _MIN_COUNTS))

    def forecast(self, history: History) -> MultiscaleForecast:
        options, size = self.options, len(history.series)
        reason, weeks = history.too_short(_MIN_HISTORY), history.period + _AHEAD
        expected, ratio = np.full((2, size), np.nan)
        scores, autocorrelation = np.zeros((EARLIER_WEEKS, size)), np.zeros((LAGS, size))

        def work(columns: Ints) -> None:
            fit, _ = fit_in_detail(self.model, *self.sample(history, columns))
            means = fit.expected * (exposure_of(history, weeks, columns) if has_exposure(options) else 1)
            means = np.maximum(means, MIN_EXPECTED)
            shared = means * fit.log_variance  # All these weeks have the error of the fit in common.
            ratios = fit.dispersion * (1 + _DISPERSION_WIDENING * fit.dispersion_variance) + shared
            earlier = history.reported(weeks[:-1], columns)
            expected[columns], ratio[columns] = means[-1], ratios[-1]
            scores[:, columns] = normal_score(earlier, means[:-1], ratios[:-1])[::-1]
            autocorrelation[:, columns] = 1 - (1 - fit.autocorrelation) * (1 - shared[-1] / ratios[-1])

        in_chunks(work, assessable(reason), in_a_millisecond=100)
        add_reason(reason, ~np.isfinite(expected * ratio), too_many_missing(options, _MIN_COUNTS, "baseline weeks"))
        sums = window_sums_of(scores, autocorrelation)
        critical = critical_value(options.alpha)  # With `fdr`, this is the default, which only scales the scores.
        needed = np.concatenate([sums.needed(critical), np.full(size, score_needed_alone(critical))])
        twice = np.concatenate([expected, expected]), np.concatenate([ratio, ratio])
        upper, alone = highest_count(needed, *twice).reshape(2, size)
        if options.fdr == "none":
            return MultiscaleForecast(expected, upper, reason, ratio, alone, sums, [])
        conditions = _columns_by_condition(history)
        return MultiscaleForecast(expected, np.full(size, np.nan), reason, ratio, alone, sums, conditions)

    def assess(self, forecast: MultiscaleForecast, observed: Observed) -> Decision:
        count, expected, options = observed.count, forecast.expected, self.options
        statistic = forecast.sums.statistic(normal_score(count, expected, forecast.ratio))
        p, q = np.where(count == 0, 1.0, p_value(statistic)), None
        if options.fdr == "none":
            alarm = count > forecast.upper
        else:
            q = np.full(len(p), np.nan)
            for columns in forecast.conditions:
                if (tested := columns[~np.isnan(p[columns] + expected[columns])]).size:
                    q[tested] = q_values(p[tested], options.fdr)
            alarm = q <= options.level
        # Earlier weeks can bring `upper` close to the expected count, so a score against it would overrate the week.
        of_the_week = (count - expected) / np.maximum(forecast.alone - expected, 0.5)
        score = np.maximum(of_the_week, statistic / critical_value(options.alpha))
        score = np.where(alarm, np.maximum(score, np.nextafter(1, 2)), np.minimum(score, 1))
        return Decision(alarm & observed.may_alarm, np.where(observed.may_alarm, score, 0.0), statistic, p, q)


def _columns_by_condition(history: History) -> list[Ints]:
    """Return one array of columns for each condition."""
    columns: dict[str, list[int]] = {}
    for column, key in enumerate(history.series):
        columns.setdefault(key.condition, []).append(column)
    return [np.array(each) for each in columns.values()]
