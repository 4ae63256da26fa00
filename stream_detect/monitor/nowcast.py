"""Estimate what the latest counts of one series will be once all their reports are in.

The sealed buckets form a reporting triangle, which gives the share of a period's cases that is known at each lag. A
Kalman filter weighs each partial count against the periods before it. The same nowcast is then made for earlier
buckets, whose outcome is known, and those errors set the width of the intervals. docs/delay.md has an example.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.delay.distribution import PRIOR_CASES, arrived_shares, reverse_hazards, share_variance
from stream_detect.methods.delay.local_level import LocalLevel, NormalEstimate
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.series_entries import SeriesEntries

NO_DELAY = "there is no delay to speak of"

_WEEKS_READ = {"week": 104, "day": 39}
_LONGEST_LAG = {"week": 26, "day": 91}
_HALF_LIVES = (26, 13, 6, 3, 1.5, 0.75)  # These are in weeks.
_SETTLED = 0.98  # A count is as good as final once this share of it is usually known.
_LEAST_CASES, _LEAST_SETTLED = 20, 8


class Nowcast(NamedTuple):
    """The estimates for the periods that are still filling up. Each array has one element a period, oldest first.

    Attributes:
        reason: `NO_DELAY`, or why no nowcast can be made. If it is set, the arrays are empty.
        so_far: The cases that are known now.
        share: The share of a period's cases that is usually known by now.
        estimate: The median of the final count. This, `low` and `high` are NaN where a count is missing.
    """

    reason: str | None = None
    periods: Ints = np.empty(0, dtype=np.int64)
    so_far: Floats = np.empty(0)
    share: Floats = np.empty(0)
    estimate: Floats = np.empty(0)
    low: Floats = np.empty(0)
    high: Floats = np.empty(0)


def periods_read(calendar: Calendar) -> int:
    """Return how many buckets a nowcast reads, up to and including the last sealed one."""
    return _WEEKS_READ[calendar.period] * 7 // calendar.period_days


def nowcast(
    entries: SeriesEntries, last: int, calendar: Calendar, total: SeriesEntries | None = None, level: float = 0.9
) -> Nowcast:
    """Estimate the final counts of the periods up to `last`, from the buckets up to `last`.

    Args:
        entries: The series' entries. Later buckets are ignored, and so are all but the last `periods_read`.
        last: The last sealed period.
        calendar: With days, both the counts and the delays may depend on the day of the week.
        total: The entries of the condition's total, whose delays a series with few cases borrows.
        level: The probability that the interval from `low` to `high`, both included, holds the final count.

    >>> period = np.repeat(np.arange(1000, 1030), 2)
    >>> result = nowcast(SeriesEntries(period + np.tile([0, 1], 30), period, np.tile([10, 30], 30)), 1029, Calendar())
    >>> result.periods.tolist(), result.so_far.tolist(), result.estimate.tolist()
    ([1029], [10.0], [40.0])
    """
    pool = entries if total is None else total
    first = max(int(pool.bucket.min(initial=last)), last + 1 - periods_read(calendar))
    own, pooled = (_Triangle(each, first, last, calendar) for each in (entries, pool))
    if (cases := pooled.so_far.sum()) < _LEAST_CASES:
        return Nowcast(f"needs {_LEAST_CASES} recent cases to learn the delays from, has {cases:.0f}")
    hazards = own.hazards(None if total is None else pooled.hazards(None))
    recent = int(np.count_nonzero(arrived_shares(hazards[-1]) < _SETTLED))
    if (held := last + 1 - first) < (needed := recent + _LEAST_SETTLED):
        return Nowcast(f"needs at least {needed} {calendar.period}s of reports to learn the delays from, has {held}")
    if not recent:
        return Nowcast(NO_DELAY)

    shares = own.shares(hazards)
    final = _final_counts(own, shares, recent)
    outcomes = _outcomes(own, final, recent)
    to_come, variance = _still_to_come(own, shares, final, outcomes)
    factors = _variance_factors(outcomes - own.known[:, :recent], to_come, variance, level)
    estimate, low, high = _interval(to_come[-1], variance[-1] * factors, level)
    so_far = own.so_far[-recent:]
    blank = np.where(own.missing[-recent:], np.nan, so_far)
    figures = (blank + each[::-1] for each in (estimate, low, high))
    return Nowcast(None, np.arange(last + 1 - recent, last + 1), so_far, shares[-1, :recent][::-1], *figures)


class _Triangle:
    """The reporting triangle of one series. Its tables have one line for each bucket and one column for each lag.

    Attributes:
        period: The period that each cell is about, counted from the first. It is negative before the first.
        new: The cases that came for that period in that bucket.
        known: The period's count once that bucket was in.
        cycle: The number of periods in a week.
    """

    def __init__(self, entries: SeriesEntries, first: int, last: int, calendar: Calendar) -> None:
        size, lags = last + 1 - first, min(_LONGEST_LAG[calendar.period] + 1, last + 1 - first)
        self.cycle = 7 // calendar.period_days
        read = (entries.period >= first) & (entries.bucket <= last)
        period, lag, count = entries.period[read] - first, (entries.bucket - entries.period)[read], entries.cases[read]
        self.so_far = np.bincount(period, count, size).astype(np.float64)
        self.missing = np.bincount(period, 0 * count if entries.missing is None else entries.missing[read], size) > 0
        by_period, usable = np.zeros((size, lags)), (lag < lags) & ~self.missing[period]
        np.add.at(by_period, (period[usable], lag[usable]), count[usable])
        self.period = np.arange(size)[:, None] - np.arange(lags)
        self.new, self.known = (
            np.where(self.period >= 0, table[self.period.clip(0), np.arange(lags)], 0.0)
            for table in (by_period, by_period.cumsum(axis=1))
        )

    def hazards(self, prior: Floats | None) -> Floats:
        """Return the reverse hazards as estimated at each bucket, over all days of the week.

        A reverse hazard is the share of the cases known at a lag that came at exactly that lag. Older buckets count for
        less, with the half-life that best predicted each next bucket.
        """
        tried = (
            reverse_hazards(_running_sums(self.new, 1, half_life), _running_sums(self.known, 1, half_life), prior)
            for half_life in (weeks * self.cycle for weeks in _HALF_LIVES)
        )
        return min(tried, key=self._prediction_error)

    def shares(self, hazards: Floats) -> Floats:
        """Return, for each cell, the share of its period's cases that was taken to be known at its bucket."""
        if self.cycle == 1:
            return arrived_shares(hazards.T).T
        # Each weekday scales the hazards by what came on such days over what was predicted, by lag and for all lags.
        new, predicted = (
            _running_sums(table, self.cycle, _HALF_LIVES[0] * self.cycle).clip(0)
            for table in (self.new, self.known * hazards)
        )
        overall = (new[:, 1:].sum(axis=1, keepdims=True) + 1) / (predicted[:, 1:].sum(axis=1, keepdims=True) + 1)
        factors = (new + PRIOR_CASES * overall) / (predicted + PRIOR_CASES)
        shares, buckets = np.ones_like(hazards), np.arange(len(hazards))
        for ahead in range(1, shares.shape[1]):
            same_weekday = (buckets - -ahead % self.cycle).clip(0)
            shares[:, :-ahead] *= 1 - np.minimum(hazards[:, ahead:] * factors[same_weekday, ahead:], 1.0)
        return shares

    def _prediction_error(self, hazards: Floats) -> float:
        predicted = self.known[1:] * hazards[:-1]
        return float((np.abs(self.new[1:] - predicted) * (self.period[:-1] >= 0)).sum())


def _running_sums(table: Floats, stride: int, half_life: float) -> Floats:
    """Return running sums over every `stride`-th line, in which older lines count for less."""
    memory = np.zeros(stride + 1)
    memory[0], memory[-1] = 1.0, -(0.5 ** (stride / half_life))
    return np.asarray(lfilter([1.0], memory, table, axis=0))


def _still_to_come(triangle: _Triangle, shares: Floats, final: Floats, outcomes: Floats) -> NormalEstimate:
    """Return the cases not yet reported, as estimated at each bucket for its recent periods, by bucket and lag."""
    recent = outcomes.shape[1]
    weekday = _weekday_factors(final, triangle.cycle, len(shares))
    model, levels = LocalLevel.fitted(final / weekday[: len(final)])
    period = triangle.period[:, :recent]
    known = np.where((period < 0) | triangle.missing[period.clip(0)], np.nan, triangle.known[:, :recent])
    weights = ~np.isnan(outcomes) * 1.0
    share_noise = share_variance(np.nan_to_num(known), np.nan_to_num(outcomes), shares[:, :recent], weights)

    level = NormalEstimate(*(each[period[:, -1].clip(0)] for each in levels))
    mean, variance = np.empty(period.shape), np.empty(period.shape)
    for lag in reversed(range(recent)):
        factor = weekday[period[:, lag]]
        level, count = model.observe(level, known[:, lag] / factor, shares[:, lag], share_noise[lag])
        mean[:, lag], variance[:, lag] = count.mean * factor, count.variance * factor**2
    # However early the reports seem to have come, some are still on their way.
    to_come = np.maximum(mean - np.nan_to_num(known), 0.5 * (1 - shares[:, :recent]) * mean).clip(1e-6)
    return NormalEstimate(to_come, np.maximum(variance, to_come))


def _final_counts(triangle: _Triangle, shares: Floats, recent: int) -> Floats:
    """Return the final counts of the periods before the `recent` ones."""
    by_period = np.pad(shares[-1, ::-1], (len(shares) - shares.shape[1], 0), constant_values=1.0)
    return np.where(triangle.missing, np.nan, triangle.so_far / by_period.clip(0.5))[:-recent]


def _outcomes(triangle: _Triangle, final: Floats, recent: int) -> Floats:
    """Return each cell's final count. It is NaN if it is not known, or if the bucket was too early to know delays."""
    period = triangle.period[:, :recent]
    usable = (period < len(final)) & (np.arange(len(period))[:, None] > recent)
    return np.where(usable, final[period.clip(0, len(final) - 1)], np.nan)


def _weekday_factors(final: Floats, cycle: int, size: int) -> Floats:
    """Return the factor of each period's weekday. The factor of a weekday with few cases is drawn toward 1."""
    day, known = np.arange(size) % cycle, np.flatnonzero(~np.isnan(final))
    cases, days = np.bincount(day[known], final[known], cycle), np.bincount(day[known], minlength=cycle)
    return np.asarray((cases + _LEAST_CASES) / (days * cases.sum() / max(len(known), 1) + _LEAST_CASES))[day]


def _variance_factors(came: Floats, to_come: Floats, variance: Floats, level: float) -> Floats:
    """Return, by lag, the factor on the variance with which the share `level` of earlier intervals would have held."""
    # On this scale, a count's errors are nearly symmetric.
    errors = np.abs(came.clip(0) ** (2 / 3) - to_come ** (2 / 3)) * 1.5 * to_come ** (1 / 3) / np.sqrt(variance)
    factors = np.ones(errors.shape[1])
    for lag, column in enumerate(errors.T):
        if (column := column[~np.isnan(column)]).size:
            needed = np.quantile(column, level, method="weibull") / ndtri((1 + level) / 2)
            factors[lag] = max(needed**2, _LEAST_SETTLED / (_LEAST_SETTLED + len(column)))
    return factors


def _interval(mean: Floats, variance: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """Return the median and the two ends of a negative binomial interval.

    A count at either end is included if over half of its probability lies inside.
    """
    ratio, tail = np.maximum(variance / mean, 1.0), (1 - level) / 2
    low, high = upper_quantile(1 - tail, mean, ratio), upper_quantile(tail, mean, ratio)

    def above(count: Floats) -> Floats:
        return (at_least(count, mean, ratio) + at_least(count + 1, mean, ratio)) / 2

    low, high = low + (above(low) > 1 - tail), high - (above(high) < tail)
    median = upper_quantile(0.5, mean, ratio)
    return median, np.minimum(low, median), np.maximum(high, median)
