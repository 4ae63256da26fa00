"""Test each of the last few weeks again at every close, against what should have arrived by then.

A method gives the law of a week's final count. Each case is known by now with some probability, the *share*, which
differs from week to week. That thins the law, as in Salmon, Schumacher, Stark and Höhle (2015), and widens it. A week
is looked at several times, so the looks divide `alpha` among them, mostly by how much of the count each one adds.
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
from stream_detect.methods.delay.distribution import arrived_shares, reverse_hazards, share_variance
from stream_detect.methods.farrington.weekly_baseline import LEAST_EXPECTED
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

WEEKS_READ = 52
Reassess = Annotated[
    int,
    Meta(ge=0, le=12, description="Allow for reporting delay, and assess each week again at so many later closes."),
]

_SHARE_HALF_LIFE, _VARIANCE_HALF_LIFE = 6, 26  # in weeks
_TAIL_WEEKS = 8  # after its last look, a week's count is taken for final once so many more have passed
_PROMPT_CASES = 1.0  # with few cases to learn from, expect little delay, which makes no false alarm
_EVEN_PART = 0.2  # of alpha, so that a look at which nothing usually comes can still alarm

# For some weeks and columns, the cases known at each lag: by week, lag and column.
Known = Callable[[Ints, Ints], Floats]


class Delays(NamedTuple):
    """One row a lag, one column a series."""

    share: Floats
    variance: Floats  # of the share, from week to week

    @property
    def parts_of_alpha(self) -> Floats:
        added = np.diff(self.share, axis=0, prepend=0) / self.share[-1]
        return np.asarray((1 - _EVEN_PART) * added + _EVEN_PART / len(added))


@dataclass(frozen=True)
class Reassessment:
    """One week's assessment at one close. `forecast` is of the count that should have arrived."""

    forecast: Forecast
    decision: Decision
    share: Floats


def learn_delays(history: History, known: Known, lags: int, totals: Ints) -> Delays:
    """From the pages before the history's period. `totals` has the column of each series' condition as a whole."""
    weeks, size = history.period - 1 - np.arange(WEEKS_READ), len(history.series)
    # The cell of the week `age` before the last sealed one, at `lag`, was written `age − lag` pages ago.
    since = (np.arange(WEEKS_READ)[:, None] - np.arange(lags + 1))[:, :, None]
    recency = np.where(since >= 0, 0.5 ** (since / _SHARE_HALF_LIFE), 0.0)
    looked_at = np.where(since[:, -1:] >= 0, 0.5 ** (since / _VARIANCE_HALF_LIFE), 0.0)
    settled = looked_at[:, -1] * (since[:, -1] >= _TAIL_WEEKS)
    hazards, variance = np.zeros((lags + 2, size)), np.zeros((lags + 1, size))

    def work(columns: Ints, prior: Floats | None) -> None:
        final = history.reported(weeks, columns)
        cells, final = known(weeks, columns) * ~np.isnan(final)[:, None], np.nan_to_num(final)
        # A week of which nothing came in time was sent as history, and says nothing of the delays.
        tail = settled * ((cells[:, -1] > 0) | (prior is not None))
        new, total = (
            np.vstack([(recency * by_lag).sum(axis=0), (tail * later).sum(axis=0)])
            for by_lag, later in ((np.diff(cells, axis=1, prepend=0), final - cells[:, -1]), (cells, final))
        )
        hazards[:, columns] = reverse_hazards(new, total + _PROMPT_CASES * (prior is None), prior)
        share = _shares(hazards[:, columns])
        variance[:, columns] = share[-1] ** 2 * share_variance(cells, cells[:, -1:], share / share[-1], looked_at)

    is_total = totals == np.arange(size)
    in_chunks(lambda columns: work(columns, None), np.flatnonzero(is_total))
    in_chunks(lambda columns: work(columns, hazards[:, totals[columns]]), np.flatnonzero(~is_total))
    return Delays(_shares(hazards), variance)


def _shares(hazards: Floats) -> Floats:
    return arrived_shares(hazards)[:-1].clip(1e-6)


def reassess_weeks(
    method: Method[Any, Any], forecast: Forecast, delays: Delays, observed: Sequence[Observed]
) -> list[Reassessment]:
    """One look for each lag, the new week's first. `observed` has those weeks as they are now known.

    The method's state keeps each week's law from its own close, until the week alarms or has had its last look.
    """
    lags, size = len(delays.share) - 1, len(forecast.expected)
    latest = np.where(has_reason(forecast.reason), np.nan, [forecast.expected, method.variance_ratio(forecast)])
    laws = np.concatenate([latest[None], method.kept("laws of the open weeks", (lags, 2, size), np.nan)])
    looks = []
    for lag, (part, seen) in enumerate(zip(delays.parts_of_alpha, observed, strict=True)):
        expected, ratio = _arrived(laws[lag, 0], laws[lag, 1], delays.share[lag], delays.variance[lag])
        upper = upper_quantile(method.options.alpha * part, expected, ratio)
        alarm: Flags = (seen.count > upper) & seen.may_alarm
        score = np.where(seen.may_alarm, (seen.count - expected) / np.maximum(upper - expected, 0.5), 0.0)
        p_value = np.minimum(1.0, at_least(seen.count, expected, ratio) / part)
        reason = no_reasons(size) if lag else forecast.reason
        looks.append(
            Reassessment(Forecast(expected, upper, reason), Decision(alarm, score, None, p_value), delays.share[lag])
        )
        laws[lag, :, alarm] = np.nan
    method.state["laws of the open weeks"] = laws[:-1]
    return looks


def _arrived(mean: Floats, ratio: Floats, share: Floats, share_variance: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance-to-mean ratio of the part of a count that is known."""
    extra = (ratio - 1).clip(0)
    return np.maximum(share * mean, LEAST_EXPECTED), 1 + share * extra + share_variance / share * (mean + extra)
