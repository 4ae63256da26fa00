"""Watching how many cases each source sends. docs/feeds.md gives the rules, and how often chance meets them."""

import hashlib
from collections import deque
from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from scipy.special import betainc

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource

MAX_DROPPED = 1000  # that are listed

_LEAST_WEEKS, _USUAL_WEEKS, _KEPT_WEEKS = 4, 8, 26
_SETTLE_WEEKS = 8
_LOW, _VERY_LOW = 0.5, 0.25  # of the recent level
_DROP_CHANCE, _GAP_CHANCE = 0.001, 0.01  # a lesser gap raises no event, but can explain what follows it
_LEAST_DISPERSION = 1.25
_LEVEL_PERIODS = 4  # the level is taken to be as sure as the mean of so many
_DOUBT = 2.5  # standard deviations by which a gap may have held more cases than usual
_WEEKLY_MEMORY = 0.9  # the weight that a source's mix of series keeps from one week to the next


class Arrears(NamedTuple):
    """What may make up for a gap just before."""

    share: Floats  # by source, of its cases in the period
    periods: Ints  # by source, the gap's length
    owed: Floats  # by account, the cases that it would usually have had in the gap


class SourceVolumes:
    """A *run* is a source's consecutive low periods. Until it ends, they stay out of the source's usual volume."""

    def __init__(self, calendar: Calendar) -> None:
        self.names: list[str] = []
        self.dropped: list[FeedEvent] = []  # as of the last page
        self._calendar = calendar
        self._week = 7 // calendar.period_days
        self._numbers: dict[str, int] = {}
        self._source = np.empty(0, dtype=np.int64)  # by account
        self._recent = np.empty(0)  # by account, its cases, the older ones weighted down
        self._period = 0
        # One array a period, the latest last, by source. NaN is before the source's first report.
        self._sent: deque[Floats] = deque(maxlen=_KEPT_WEEKS * self._week)
        self._normal: deque[Floats] = deque(maxlen=_KEPT_WEEKS * self._week)  # the usual volume in place of a run's
        self._runs: dict[int, _Run] = {}

    def sources_of(self, numbers: Ints, series_sources: Sequence[SeriesSource]) -> Ints:
        """For each account number, its source's place in `names`."""
        if new := series_sources[len(self._source) :]:
            found = [self._numbers.setdefault(series_source.source, len(self._numbers)) for series_source in new]
            self._source, self.names = np.concatenate([self._source, found]), list(self._numbers)
            self._recent = np.pad(self._recent, (0, len(new)))
            for table in (self._sent, self._normal):
                for index, row in enumerate(list(table)):
                    table[index] = np.concatenate([row, np.full(len(self.names) - len(row), np.nan)])
        return self._source[numbers]

    def arrears(
        self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], *, is_open: bool = False
    ) -> Arrears | None:
        """Of the next page. While it is open, all that a source has sent may be arrears."""
        if not (gaps := {source: run for source, run in self._runs.items() if run.chance < _GAP_CHANCE}):
            return None
        own = bucket.entries["period"] == bucket.period
        counted, dated_earlier = (self._volumes(bucket, series_sources, part) for part in (own, ~own))
        usual = 0 * counted if is_open else self._usual()[0]
        (share, lacking), periods = np.zeros((2, len(counted))), np.zeros(len(counted), dtype=np.int64)
        for source, run in gaps.items():
            lacking[source] = run.usual - run.sent - dated_earlier[source]
            owed = min(lacking[source] + _DOUBT * run.deviation, counted[source] - usual[source])
            # A source that has sent most of the gap's cases under their own dates owes no more.
            if owed > 0 and lacking[source] > dated_earlier[source]:
                share[source], periods[source] = owed / counted[source], run.periods
        in_all = np.bincount(self._source, self._recent, len(counted)).clip(1)
        return Arrears(share, periods, self._recent * (lacking * (share > 0) / in_all)[self._source])

    def add(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> list[FeedEvent]:
        """Pages come in order. One that is left out was empty."""
        events = []
        for skipped in range(max(self._period + 1, bucket.period - _KEPT_WEEKS * self._week), bucket.period):
            if self._period:
                events += self._step(skipped, np.where(np.isnan(self._sent[-1]), np.nan, 0.0))
        sent = self._volumes(bucket, series_sources, slice(None))
        self._recent *= _WEEKLY_MEMORY ** (1 / self._week)
        self._recent += np.bincount(bucket.entries["series_source"], bucket.entries["count"], len(self._recent)).clip(0)
        known = np.zeros(len(sent), dtype=bool) if not self._sent else ~np.isnan(self._sent[-1])
        known[self._source[bucket.entries["series_source"]]] = True
        return events + self._step(bucket.period, np.where(known, sent, np.nan))

    def _volumes(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], part: Flags | slice) -> Floats:
        sources = self.sources_of(bucket.entries["series_source"][part], series_sources)
        return np.bincount(sources, bucket.entries["count"][part], len(self.names)).astype(np.float64).clip(0)

    def _usual(self) -> tuple[Floats, Floats]:
        """For the next period: the median of the same weekday in the last weeks, and the level, which is the lesser
        of that and last week's, so that the end of a season is no drop. NaN for a source that is too new."""
        weeks = min(_USUAL_WEEKS, len(self._normal) // self._week)
        if weeks < _LEAST_WEEKS:
            return (nothing := np.full(len(self.names), np.nan)), nothing
        recent = np.array([self._normal[-week * self._week] for week in range(1, weeks + 1)])
        held, ordered, each = (~np.isnan(recent)).sum(axis=0), np.sort(recent, axis=0), np.arange(len(self.names))
        median = np.where(held >= _LEAST_WEEKS, (ordered[(held - 1) // 2, each] + ordered[held // 2, each]) / 2, np.nan)
        return median, np.minimum(median, recent[0])

    def _dispersion(self, source: int) -> float:
        """The variance over the mean, from the changes within a week, which a slow season hardly touches."""
        volumes = np.array([row[source] for row in self._normal])
        change, total = volumes[self._week :] - volumes[: -self._week], volumes[self._week :] + volumes[: -self._week]
        return max(_LEAST_DISPERSION, float(np.nansum(change**2) / max(np.nansum(total), 1)))

    def _step(self, period: int, sent: Floats) -> list[FeedEvent]:
        (usual, level), normal = self._usual(), sent.copy()
        low = set(np.flatnonzero((sent <= _LOW * level) & (level > 0)).tolist())
        events, dropped, undone = [], [], []
        for source in sorted(low | self._runs.keys(), key=self.names.__getitem__):
            run = self._runs.pop(source, None) or _Run(period, self._dispersion(source))
            figures = self.names[source], run.first, period, sent[source], usual[source]
            # A day on which it usually sends nothing, such as a Sunday, does not end a run.
            if source not in low and sent[source] > 0:
                events += [self._event("recovered", *figures)] * run.told
                if run.chance < _GAP_CHANCE:
                    normal[source] = min(sent[source], usual[source])  # the rest may be arrears
                else:
                    undone.append((source, run.periods + 1))
                continue
            run.extend(sent[source], usual[source], level[source])
            # A doubtful period begins a run only if it is very low, and the source was not fading away already.
            stark = sent[source] <= _VERY_LOW * level[source] and level[source] > _VERY_LOW * usual[source]
            if run.periods == 1 and run.chance >= _DROP_CHANCE and not stark:
                continue
            if run.periods > _SETTLE_WEEKS * self._week:
                events += [self._event("settled", *figures)] * run.told
                undone.append((source, run.periods))
                continue
            self._runs[source], normal[source] = run, level[source]
            if run.told or run.chance < _DROP_CHANCE:
                dropped.append(self._event("dropped", *figures))
                events += dropped[-1:] * (not run.told)
                run.told = True
        self._period, self.dropped = period, sorted(dropped, key=lambda event: -event.expected)[:MAX_DROPPED]
        self._sent.append(sent)
        self._normal.append(normal)
        for source, periods in undone:
            for back in range(1, periods + 1):
                self._normal[-back][source] = self._sent[-back][source]
        return events

    def _event(
        self,
        change: Literal["dropped", "recovered", "settled"],
        source: str,
        since: int,
        period: int,
        sent: float,
        usual: float,
    ) -> FeedEvent:
        label, date = self._calendar.label(period), self._calendar.first_date(period)
        name = hashlib.blake2b(msgspec.json.encode([source, label, change]), digest_size=16).hexdigest()
        return FeedEvent(name, change, source, label, date, int(sent), float(usual), self._calendar.label(since))


class _Run:
    def __init__(self, first: int, dispersion: float) -> None:
        self.first, self.periods, self.told = first, 0, False
        self.sent = self.usual = self._level = self._highest = 0.0
        self.chance = 1.0  # of so few cases in all, had the level held
        self.deviation = 0.0  # of that number
        self._dispersion = dispersion

    def extend(self, sent: float, usual: float, level: float) -> None:
        self.periods += 1
        self.sent, self.usual, self._level = self.sent + sent, self.usual + usual, self._level + level
        self._highest = max(self._highest, level)
        # An error in the level is the same in each period, so it adds up faster than noise does.
        dispersion = self._dispersion * (1 + self._level / self._highest / _LEVEL_PERIODS)
        self.deviation = float(np.sqrt(dispersion * self.usual))
        self.chance = float(betainc(self._level / (dispersion - 1), self.sent + 1, 1 / dispersion))  # negative binomial
