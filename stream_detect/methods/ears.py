"""The method `ears`, which can watch a feed that has only a few periods of history."""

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
    refuse_ignored_options,
)
from stream_detect.methods.baselines import add_reason, assessable, number_known, too_many_missing
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.model.settings.monitor import DetectorSettings, MinCases

_GAP = 2  # C2 and C3 leave this many periods between the baseline and the count.
_C3_EARLIER, _C3_LIMIT = 2, 2.0  # C3 adds this many earlier periods to the present one, and alarms above this sum.


class EarsOptions(DetectorSettings, frozen=True, kw_only=True, tag="ears"):
    """The EARS charts compare a count with the few periods before it, so they suit a new feed."""

    min_cases: MinCases = (0, 1)
    variant: Annotated[
        Literal["C1", "C2", "C3"],
        Meta(
            description="This chooses the chart. `C1` compares the count with the periods just before it. `C2` leaves "
            "a gap of two periods. `C3` adds up the excess of `C2` over three periods."
        ),
    ] = "C2"
    baseline: Annotated[int, Meta(ge=2, le=1000, description="The baseline holds this many periods.")] = 7
    stride: Annotated[
        int,
        Meta(
            ge=1,
            le=366,
            description="The baseline's counts lie this many periods apart. On a daily calendar, 7 compares a day "
            "with the same weekday, and then needs 49 days of history.",
        ),
    ] = 1
    alpha: Annotated[
        float,
        Meta(
            ge=1e-15,
            lt=0.5,
            description="This is the one-sided probability of a false alarm in one period, if the baseline's mean and "
            "standard deviation were exact. `C3` does not use it.",
        ),
    ] = 0.001
    min_sd: Annotated[
        float,
        Meta(
            ge=0,
            le=1e9,
            description="The standard deviation is taken to be at least this, so that one case after a run of zeros "
            "raises no alarm.",
        ),
    ] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variant == "C3":
            refuse_ignored_options(self, ["alpha"], 'with variant = "C3", which alarms above a sum of 2')


@dataclass(frozen=True)
class EarsForecast(Forecast):
    """The forecast adds the baseline's standard deviation, and the sum that C3 has `carried` from earlier periods."""

    deviation: Floats
    carried: Floats


class Ears(Method[EarsOptions, EarsForecast]):
    """The C1, C2 and C3 charts of the Early Aberration Reporting System (EARS).

    A count alarms when it lies several standard deviations above the mean of the few periods before it. The method can
    therefore watch a feed from its tenth period. It knows nothing of seasons, and it raises many false alarms.

    Options:
        variant: The chart, which is "C1", "C2" (with a gap before the count) or "C3" (a sum over three periods).
        baseline: The number of periods in the baseline.
        stride: The number of periods from one count of the baseline to the next.
        alpha: The one-sided probability of a false alarm in one period, for C1 and C2.
        min_sd: The smallest standard deviation to assume.

    A new feed is first assessed in its tenth week:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> counts = pd.Series([3, 4, 2, 5, 3, 4, 3, 2, 4, 5, 12], pd.date_range("2020-01-06", periods=11, freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "ears"}]})
    >>> result[["count", "expected", "upper", "status"]].tail(3).round(1)
        count  expected  upper        status
    8     4.0       NaN    NaN  not_assessed
    9     5.0       3.4    6.4            ok
    10   12.0       3.3    6.7         alarm

    Reference:
        Hutwagner, Thompson, Seeman and Treadwell (2003), "The bioterrorism preparedness and response Early Aberration
            Reporting System (EARS)", J. Urban Health 80, i89–i96.
    """

    Options = EarsOptions

    def forecast(self, history: History) -> EarsForecast:
        options, size = self.options, len(history.series)
        gap = 0 if options.variant == "C1" else _GAP
        earlier = _C3_EARLIER if options.variant == "C3" else 0
        min_counts = max(2, (options.baseline + 1) // 2)
        back = options.stride * (gap // options.stride + np.arange(options.baseline, 0, -1))
        reason = history.too_short(int(back[0]) + earlier)
        mean, deviation, carried = np.full(size, np.nan), np.full(size, np.nan), np.zeros(size)

        def moments(period: int, columns: Ints) -> tuple[Floats, Floats]:
            counts = history.counts(period - back, columns)
            known = number_known(counts, min_counts)
            centre = np.nansum(counts, axis=0) / known
            return centre, np.maximum(np.sqrt(np.nansum((counts - centre) ** 2, axis=0) / (known - 1)), options.min_sd)

        def work(columns: Ints) -> None:
            mean[columns], deviation[columns] = moments(history.period, columns)
            for period in range(history.period - earlier, history.period):
                count = history.reported(np.array([period]), columns)[0]
                carried[columns] += np.fmax(0, _standardised(count, *moments(period, columns)) - 1)

        in_chunks(work, assessable(reason), in_a_millisecond=10_000)
        baseline = f"{options.baseline} baseline {history.calendar.period}s"
        add_reason(reason, np.isnan(mean), too_many_missing(options, min_counts, baseline))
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
    """Return (count − mean) / deviation. With `min_sd = 0`, a count that leaves a constant baseline gives infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(count == mean, 0.0, (count - mean) / deviation)
