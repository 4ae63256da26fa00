"""The C1, C2 and C3 charts of the Early Aberration Reporting System: Hutwagner, Thompson, Seeman and Treadwell (2003).

A count is compared with the mean and the standard deviation of the few periods before it. That knows nothing of
seasons, but it can watch a feed from its tenth period.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from scipy.special import ndtr, ndtri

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
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.model.settings.monitor import DetectorSettings, MinCases

_GAP = 2  # periods between the baseline of C2 or C3 and the count
_C3_EARLIER, _C3_LIMIT = 2, 2.0


class EarsOptions(DetectorSettings, frozen=True, kw_only=True, tag="ears"):
    """The EARS charts, for series with only a few periods of history."""

    min_cases: MinCases = (0, 1)
    variant: Annotated[
        Literal["C1", "C2", "C3"],
        Meta(description="C2 leaves a gap of two periods before the count; C3 adds up three periods of C2."),
    ] = "C2"
    baseline: Annotated[int, Meta(ge=2, le=1000, description="Periods in the baseline.")] = 7
    stride: Annotated[
        int, Meta(ge=1, le=366, description="Periods between the baseline's counts. On days, 7 keeps to one weekday.")
    ] = 1
    alpha: Annotated[
        float, Meta(ge=1e-15, lt=0.5, description="The one-sided false-alarm probability of C1 and C2.")
    ] = 0.001
    min_sd: Annotated[float, Meta(ge=0, le=1e9, description="The least standard deviation to assume.")] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variant == "C3":
            refuse_ignored_options(self, ["alpha"], 'with variant = "C3", which alarms above a sum of 2')


@dataclass(frozen=True)
class EarsForecast(Forecast):
    deviation: Floats
    carried: Floats  # C3's sum over the periods before


class Ears(Method[EarsOptions, EarsForecast]):
    Options = EarsOptions

    def forecast(self, history: History) -> EarsForecast:
        options, size = self.options, len(history.series)
        gap = 0 if options.variant == "C1" else _GAP
        earlier = _C3_EARLIER if options.variant == "C3" else 0
        least = max(2, (options.baseline + 1) // 2)
        back = options.stride * (gap // options.stride + np.arange(options.baseline, 0, -1))
        reason = history.too_short(int(back[0]) + earlier)
        mean, deviation, carried = np.full(size, np.nan), np.full(size, np.nan), np.zeros(size)

        def moments(period: int, columns: Ints) -> tuple[Floats, Floats]:
            counts = history.counts(period - back, columns)
            known = np.count_nonzero(~np.isnan(counts), axis=0).astype(np.float64)
            known[known < least] = np.nan
            centre = np.nansum(counts, axis=0) / known
            return centre, np.maximum(np.sqrt(np.nansum((counts - centre) ** 2, axis=0) / (known - 1)), options.min_sd)

        def work(columns: Ints) -> None:
            mean[columns], deviation[columns] = moments(history.period, columns)
            for period in range(history.period - earlier, history.period):
                count = history.reported(np.array([period]), columns)[0]
                carried[columns] += np.fmax(0, _standardised(count, *moments(period, columns)) - 1)

        in_chunks(work, np.flatnonzero(~has_reason(reason)), worth_a_thread=10_000)
        reason[np.isnan(mean) & ~has_reason(reason)] = (
            f"needs counts in {least} of its {options.baseline} baseline {history.calendar.period}s; "
            "too many are missing or excluded"
        )
        if options.variant == "C3":
            upper = np.where(carried > _C3_LIMIT, 0.0, mean + deviation * (1 + (_C3_LIMIT - carried).clip(0)))
        else:
            upper = mean - ndtri(options.alpha) * deviation
        return EarsForecast(mean, upper, reason, deviation, carried)

    def assess(self, forecast: EarsForecast, observed: Observed) -> Decision:
        statistic = _standardised(observed.count, forecast.expected, forecast.deviation)
        if self.options.variant == "C3":
            statistic, limit, p_value = forecast.carried + np.maximum(0, statistic - 1), _C3_LIMIT, None
        else:
            limit, p_value = -ndtri(self.options.alpha), ndtr(-statistic)
        return Decision(
            alarm=(observed.count > forecast.upper) & observed.may_alarm,
            score=np.where(observed.may_alarm, statistic / limit, 0.0),
            statistic=statistic,
            p_value=p_value,
        )


def _standardised(count: Floats, mean: Floats, deviation: Floats) -> Floats:
    """Infinite for a count that differs from a constant baseline, with `min_sd = 0`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(count == mean, 0.0, (count - mean) / deviation)
