"""Test the last week, the last two and the last four against a baseline that spends few parameters.

An outbreak's cases spread over weeks, so a sum sees it more surely than any one week does. The baseline is in
`multiscale_fit`, and the test in `multiscale_scan`. The earlier weeks only move this week's threshold, so `upper` is
known before the week begins.
"""

from dataclasses import dataclass
from functools import cached_property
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
    has_reason,
    refuse_ignored_options,
)
from stream_detect.methods.delay.reassessment import Reassess
from stream_detect.methods.farrington.weekly_baseline import LEAST_EXPECTED
from stream_detect.methods.multiscale.baseline import LAGS, WEEKS_A_YEAR, Model, fit_baseline, model_of
from stream_detect.methods.multiscale.trimming import trim
from stream_detect.methods.multiscale.window_sums import (
    EARLIER,
    Scan,
    critical_value,
    highest_count,
    needed_alone,
    normal_score,
    p_value,
    scan_of,
)
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.spatial.false_discovery import q_values
from stream_detect.model.settings.monitor import DetectorSettings

_LEAST_HISTORY, _LEAST_COUNTS = 52, 24
_AHEAD = np.arange(-EARLIER, 1)  # the weeks to predict
_PAST_THE_SEASON = 3  # weeks, so that the oldest year is seen on both sides of this time of year
# A quantile of Student's t lies about this many variances of log φ further out than the normal one, in variance.
_DISPERSION_DOUBT = 2.0


class MultiscaleOptions(DetectorSettings, frozen=True, kw_only=True, tag="multiscale"):
    """Sums over the last 1, 2 and 4 weeks against a smooth baseline. It starts with one year of history."""

    years: Annotated[int, Meta(ge=1, le=30, description="The most earlier years in the baseline.")] = 5
    alpha: Annotated[float, Meta(ge=1e-15, lt=0.5, description="The false-alarm probability of a week.")] = 0.005
    harmonics: Annotated[int, Meta(ge=0, le=8, description="The most sine waves in the season.")] = 4
    trend: Annotated[bool, Meta(description="Allow a linear trend.")] = True
    skip_recent: Annotated[int, Meta(ge=3, le=26, description="The latest weeks, left out of the baseline.")] = 3
    population_offset: Annotated[bool, Meta(description="Model the rate per head, not the count.")] = False
    fdr: Annotated[
        Literal["none", "bh", "by"], Meta(description="Control the false discoveries among a condition's series.")
    ] = "none"
    level: Annotated[float, Meta(ge=1e-6, lt=1, description="With `fdr`: the q-value at which a series alarms.")] = 0.05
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
    ratio: Floats  # the count's variance over its mean, with the doubt about the baseline
    scan: Scan
    conditions: list[Ints]  # the columns of each, with `fdr`


class Multiscale(Method[MultiscaleOptions, MultiscaleForecast]):
    Options = MultiscaleOptions
    weekly_only = True

    @property
    def settled_by_upper(self) -> bool:
        return self.options.fdr == "none"

    @property
    def reassessed(self) -> int:
        return self.options.reassess

    def variance_ratio(self, forecast: MultiscaleForecast) -> Floats:
        return forecast.ratio

    @cached_property
    def weeks(self) -> Ints:
        """Those of the baseline, counted from the period."""
        return np.arange(-round(self.options.years * WEEKS_A_YEAR) - _PAST_THE_SEASON, -self.options.skip_recent)

    @cached_property
    def model(self) -> Model:
        return model_of(self.weeks, _AHEAD, self.options.harmonics, self.options.trend, _LEAST_COUNTS)

    def sample(self, history: History, columns: Ints) -> tuple[Floats, Floats | None]:
        """The counts of the baseline, and their exposure."""
        counts = history.counts(history.period + self.weeks, columns)
        exposure = _exposure(history, self.weeks, columns) if self.options.population_offset else None
        if exposure is not None:
            counts[np.isnan(exposure)] = np.nan
        trim(counts := np.ascontiguousarray(counts), _LEAST_COUNTS)
        return counts, exposure

    def forecast(self, history: History) -> MultiscaleForecast:
        options, size = self.options, len(history.series)
        reason = history.too_short(_LEAST_HISTORY)
        expected, ratio = np.full((2, size), np.nan)
        scores, autocorrelation = np.zeros((EARLIER, size)), np.zeros((LAGS, size))

        def work(columns: Ints) -> None:
            fit = fit_baseline(self.model, *self.sample(history, columns))
            means = fit.expected * (_exposure(history, _AHEAD, columns) if options.population_offset else 1)
            means = np.maximum(means, LEAST_EXPECTED)
            shared = means * fit.log_variance  # the error of the fit, which all these weeks have in common
            ratios = fit.dispersion * (1 + _DISPERSION_DOUBT * fit.dispersion_variance) + shared
            earlier = history.reported(history.period + _AHEAD[:-1], columns)
            expected[columns], ratio[columns] = means[-1], ratios[-1]
            scores[:, columns] = normal_score(earlier, means[:-1], ratios[:-1])[::-1]
            autocorrelation[:, columns] = 1 - (1 - fit.autocorrelation) * (1 - shared[-1] / ratios[-1])

        in_chunks(work, np.flatnonzero(~has_reason(reason)), worth_a_thread=100)
        reason[~has_reason(reason) & ~np.isfinite(expected * ratio)] = (
            f"needs {'counts and a population' if options.population_offset else 'counts'} in {_LEAST_COUNTS} of its "
            "baseline weeks; too many are missing or excluded"
        )
        scan = scan_of(scores, autocorrelation)
        if options.fdr != "none":
            return MultiscaleForecast(expected, np.full(size, np.nan), reason, ratio, scan, _conditions(history))
        upper = highest_count(scan.needed(critical_value(options.alpha)), expected, ratio)
        return MultiscaleForecast(expected, upper, reason, ratio, scan, [])

    def assess(self, forecast: MultiscaleForecast, observed: Observed) -> Decision:
        count, expected, options = observed.count, forecast.expected, self.options
        statistic = forecast.scan.statistic(normal_score(count, expected, forecast.ratio))
        p, q = np.where(count == 0, 1.0, p_value(statistic)), None
        if options.fdr == "none":
            alarm, critical = count > forecast.upper, critical_value(options.alpha)
        else:
            q, critical = np.full(len(p), np.nan), critical_value(MultiscaleOptions().alpha)
            for columns in forecast.conditions:
                if (tested := columns[~np.isnan(p[columns] + expected[columns])]).size:
                    q[tested] = q_values(p[tested], options.fdr)
            alarm = q <= options.level
        # Earlier weeks can bring `upper` close to the expected count, so a score against it would overrate the week.
        alone = highest_count(np.full(len(p), needed_alone(critical)), expected, forecast.ratio)
        score = np.maximum((count - expected) / np.maximum(alone - expected, 0.5), statistic / critical)
        score = np.where(alarm, np.maximum(score, np.nextafter(1, 2)), np.minimum(score, 1))
        return Decision(alarm & observed.may_alarm, np.where(observed.may_alarm, score, 0.0), statistic, p, q)


def _exposure(history: History, weeks: Ints, columns: Ints) -> Floats:
    """Each week's population over that of the period."""
    people = history.population(history.period + np.append(weeks, 0), columns)
    people[~(people > 0)] = np.nan
    return np.asarray(people[:-1] / people[-1])


def _conditions(history: History) -> list[Ints]:
    columns: dict[str, list[int]] = {}
    for column, key in enumerate(history.series):
        columns.setdefault(key.condition, []).append(column)
    return [np.array(each) for each in columns.values()]
