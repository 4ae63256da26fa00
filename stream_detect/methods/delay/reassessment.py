"""Test each of the last few weeks again at every close, against the cases that should have arrived by then.

A method gives the distribution of a week's final count. Each case is known by now with some probability, the *share*,
which differs from week to week. That lowers the mean of the known count, as in Salmon, Schumacher, Stark and Höhle
(2015), and widens its distribution. A week is tested several times, so its tests divide `alpha` among them, mostly by
how much of the count each one adds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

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
    has_reason,
    no_reasons,
)
from stream_detect.methods.baselines import MIN_EXPECTED
from stream_detect.methods.delay.distribution import arrived_shares, reverse_hazards, share_variance
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

WEEKS_READ = 52
Reassess = Annotated[
    int,
    Meta(
        ge=0,
        le=12,
        description="To allow for reporting delay, each week is assessed again at this many later closes. "
        "Use it only where many reports are delayed. With `multiscale`, it also turns off the sums of several weeks.",
    ),
]

_SHARE_HALF_LIFE, _VARIANCE_HALF_LIFE = 6, 26  # The weight of a report halves in this many weeks.
_TAIL_WEEKS = 8  # A week's count is taken as final this many weeks after its last assessment.
_UNDELAYED_CASES = 1.0  # With few cases to learn from, expect little delay, because that raises no false alarm.
_EVEN_PART = 0.2  # This part of alpha is divided evenly, so that a lag at which little usually comes can still alarm.
_OPEN_WEEKS = "laws of the open weeks"  # The state keeps the mean and variance ratio of each recent week by this name.

# Given weeks and columns, such a function returns the cases known at each lag, indexed by week, lag and column.
Known = Callable[[Ints, Ints], Floats]


class ReportingDelays(NamedTuple):
    """The `share` of a final count that is known, and the `variance` of that share from week to week.

    Both have one row for each lag and one column for each series.
    """

    share: Floats
    variance: Floats

    @property
    def parts_of_alpha(self) -> Floats:
        """The fraction of `alpha` that the test at each lag may use."""
        added = np.diff(self.share, axis=0, prepend=0) / self.share[-1]
        return np.asarray((1 - _EVEN_PART) * added + _EVEN_PART / len(added))


@dataclass(frozen=True)
class Reassessment:
    """One week's assessment at one close. `forecast` is for the `share` of the count that should have arrived."""

    forecast: Forecast
    decision: Decision
    share: Floats


def learn_delays(history: History, known: Known, lags: int, totals: Ints) -> ReportingDelays:
    """Estimate the delays of each series from the reports that came before the history's period.

    Args:
        history: The history, which gives each week's count as it is known now.
        known: The function that returns the cases known at each lag.
        lags: The longest lag at which a week is assessed.
        totals: For each series, the column of its condition's total. A small series borrows the delays of that total.
    """
    weeks, size = history.period - 1 - np.arange(WEEKS_READ), len(history.series)
    # For the week `age` weeks before the last closed one, the cases at `lag` were reported `age − lag` weeks ago.
    since = (np.arange(WEEKS_READ)[:, None] - np.arange(lags + 1))[:, :, None]
    recency = np.where(since >= 0, 0.5 ** (since / _SHARE_HALF_LIFE), 0.0)
    variance_weight = np.where(since[:, -1:] >= 0, 0.5 ** (since / _VARIANCE_HALF_LIFE), 0.0)
    settled = variance_weight[:, -1] * (since[:, -1] >= _TAIL_WEEKS)
    hazards, variance = np.zeros((lags + 2, size)), np.zeros((lags + 1, size))

    def work(columns: Ints, prior: Floats | None) -> None:
        final = history.reported(weeks, columns)
        cells, final = known(weeks, columns) * ~np.isnan(final)[:, None], np.nan_to_num(final)
        # A week of which nothing came in time was sent as history, and says nothing of the delays.
        tail = settled * ((cells[:, -1] > 0) | (prior is not None))
        # The last row is for all cases that came after the last lag.
        new = np.vstack([(recency * np.diff(cells, axis=1, prepend=0)).sum(0), (tail * (final - cells[:, -1])).sum(0)])
        total = np.vstack([(recency * cells).sum(0), (tail * final).sum(0)])
        hazards[:, columns] = reverse_hazards(new, total + _UNDELAYED_CASES * (prior is None), prior)
        share = _shares(hazards[:, columns])
        variance[:, columns] = share[-1] ** 2 * share_variance(cells, cells[:, -1:], share / share[-1], variance_weight)

    is_total = totals == np.arange(size)
    in_chunks(lambda columns: work(columns, None), np.flatnonzero(is_total))
    in_chunks(lambda columns: work(columns, hazards[:, totals[columns]]), np.flatnonzero(~is_total))
    return ReportingDelays(_shares(hazards), variance)


def _shares(hazards: Floats) -> Floats:
    return arrived_shares(hazards)[:-1].clip(1e-6)


def reassess_weeks(
    method: Method[Any, Any], forecast: Forecast, delays: ReportingDelays, observed: Sequence[Observed]
) -> list[Reassessment]:
    """Return one assessment for each lag, starting with the new week. `observed` has those weeks as they are now known.

    The method's state keeps the distribution that each week had at its own close, until the week alarms or has been
    assessed for the last time.
    """
    lags, size = len(delays.share) - 1, len(forecast.expected)
    latest = np.where(has_reason(forecast.reason), np.nan, [forecast.expected, method.variance_ratio(forecast)])
    distributions = np.concatenate([latest[None], method.state_array(_OPEN_WEEKS, (lags, 2, size), np.nan)])
    assessments = []
    for lag, (part, seen) in enumerate(zip(delays.parts_of_alpha, observed, strict=True)):
        mean, variance_ratio = distributions[lag]
        expected, ratio = _arrived(mean, variance_ratio, delays.share[lag], delays.variance[lag])
        upper = upper_quantile(method.options.alpha * part, expected, ratio)
        alarm: Flags = (seen.count > upper) & seen.may_alarm
        score = np.where(seen.may_alarm, (seen.count - expected) / np.maximum(upper - expected, 0.5), 0.0)
        p_value = np.minimum(1.0, at_least(seen.count, expected, ratio) / part)
        reason = no_reasons(size) if lag else forecast.reason
        assessments.append(
            Reassessment(Forecast(expected, upper, reason), Decision(alarm, score, None, p_value), delays.share[lag])
        )
        distributions[lag, :, alarm] = np.nan
    method.state[_OPEN_WEEKS] = distributions[:-1]
    return assessments


def _arrived(mean: Floats, ratio: Floats, share: Floats, share_variance: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance-to-mean ratio of the part of a count that is known."""
    extra = (ratio - 1).clip(0)
    return np.maximum(share * mean, MIN_EXPECTED), 1 + share * extra + share_variance / share * (mean + extra)
