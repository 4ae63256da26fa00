"""Watch how many cases each source sends, because a source that goes quiet hides outbreaks.

docs/feeds.md gives the rules, and says how often chance meets them.
"""

import hashlib
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import betainc

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.findings.feed_event import FeedChange, FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource

MAX_DROPPED = 1000  # At most this many dropped sources are listed.
WEEKLY_MEMORY = 0.9  # What a source usually sends keeps this weight from one week to the next.

_LEAST_WEEKS, _USUAL_WEEKS, _KEPT_WEEKS = 4, 8, 26
_SETTLE_WEEKS = 8
_LOW, _VERY_LOW = 0.5, 0.25  # These are shares of the source's level.
_DROP_CHANCE, _GAP_CHANCE = 0.001, 0.01  # A mere gap raises no event, but it can explain a backlog that follows.
_LEAST_DISPERSION = 1.25
_LEVEL_PERIODS = 4  # The level is taken to be as precise as the mean of this many periods.
GAP_DEVIATIONS = 2.5  # A gap may have held this many standard deviations more cases than usual.
_ORDINARY_DEVIATIONS = 2.5  # These are Poisson standard deviations.
_MOST_MISSED = 2.0  # A series may have missed this many times its usual cases in a gap, as its season may be rising.


def ordinary_count(expected: float) -> float:
    """Return the highest count that would surprise nobody, given the expected count."""
    return float(expected + _ORDINARY_DEVIATIONS * np.sqrt(max(expected, 0)))


def most_missed(usual: float) -> float:
    """Return the most cases that one series may have missed in a gap, given the number that it usually has."""
    return ordinary_count(_MOST_MISSED * usual)


def dispersion_of(volumes: Floats, week: int) -> float:
    """Return the volumes' variance over their mean. Changes from week to week are used, so a season adds little."""
    change, total = volumes[week:] - volumes[:-week], volumes[week:] + volumes[:-week]
    return max(_LEAST_DISPERSION, float(np.nansum(change**2) / max(np.nansum(total), 1)))


class GapBacklog(NamedTuple):
    """The cases of a period that may belong to a gap just before it, in which their source sent little or nothing.

    Attributes:
        share: For each source, the share of its cases in this period that may belong to the gap.
        periods: For each source, the length of the gap.
        missed: For each series source, the cases that it would usually have had in the gap.
    """

    share: Floats
    periods: Ints
    missed: Floats


class SourceVolumes:
    """Follows the volume of every source, and says when one drops, recovers or settles at a lower level.

    A source's *volume* is its cases, of all conditions, in one bucket. A *run* is its consecutive low periods. While a
    run lasts, its periods stay out of the source's baseline.

    Attributes:
        names: The sources, in the order of the arrays that this class takes and returns.
        dropped: The sources that were down at the last close, with the largest first.
        recent_cases: The cases of each series source, with less weight on older ones.
    """

    def __init__(self, calendar: Calendar) -> None:
        self.names: list[str] = []
        self.dropped: list[FeedEvent] = []
        self._calendar = calendar
        self._week = 7 // calendar.period_days
        self._numbers: dict[str, int] = {}
        self._source = np.empty(0, dtype=np.int64)  # This is the source of each series source.
        self.recent_cases = np.empty(0)
        self._period = 0
        # These hold one array a period, with the latest last. A source is NaN before its first report. The baseline
        # is what was sent, except that it has the source's level in the periods of a run.
        self._sent: deque[Floats] = deque(maxlen=_KEPT_WEEKS * self._week)
        self._baseline: deque[Floats] = deque(maxlen=_KEPT_WEEKS * self._week)
        self._runs: dict[int, LowRun] = {}

    def sources_of(self, numbers: Ints, series_sources: Sequence[SeriesSource]) -> Ints:
        """Return the index in `names` of the source of each of these series sources."""
        if new := series_sources[len(self._source) :]:
            found = [self._numbers.setdefault(series_source.source, len(self._numbers)) for series_source in new]
            self._source, self.names = np.concatenate([self._source, found]), list(self._numbers)
            self.recent_cases = np.pad(self.recent_cases, (0, len(new)))
            for table in (self._sent, self._baseline):
                for index, row in enumerate(list(table)):
                    table[index] = np.concatenate([row, np.full(len(self.names) - len(row), np.nan)])
        return self._source[numbers]

    def gap_backlog(
        self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], *, is_open: bool = False
    ) -> GapBacklog | None:
        """Return the cases of the next bucket that may belong to a gap before it, or None if no source has a gap.

        While the bucket `is_open`, all that such a source has sent may belong to its gap.
        """
        if not (gaps := {source: run for source, run in self._runs.items() if run.chance < _GAP_CHANCE}):
            return None
        own = bucket.entries["period"] == bucket.period
        counted, dated_earlier = (self._volumes(bucket, series_sources, part) for part in (own, ~own))
        usual = 0 * counted if is_open else self._usual()[0]
        (share, lacking), periods = np.zeros((2, len(counted))), np.zeros(len(counted), dtype=np.int64)
        for source, run in gaps.items():
            lacking[source] = run.usual - run.sent - dated_earlier[source]
            missed = min(lacking[source] + GAP_DEVIATIONS * run.deviation, counted[source] - usual[source])
            # A source that has sent most of the gap's cases under their own dates has no backlog left.
            if missed > 0 and lacking[source] > dated_earlier[source]:
                share[source], periods[source] = missed / counted[source], run.periods
        in_all = np.bincount(self._source, self.recent_cases, len(counted)).clip(1)
        return GapBacklog(share, periods, self.recent_cases * (lacking * (share > 0) / in_all)[self._source])

    def add(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> list[FeedEvent]:
        """Take in the next bucket, and return the events that it causes. A bucket that is skipped counts as empty."""
        events = []
        for skipped in range(max(self._period + 1, bucket.period - _KEPT_WEEKS * self._week), bucket.period):
            if self._period:
                events += self._add_period(skipped, np.where(np.isnan(self._sent[-1]), np.nan, 0.0))
        sent = self._volumes(bucket, series_sources, slice(None))
        self.recent_cases *= WEEKLY_MEMORY ** (1 / self._week)
        self.recent_cases += np.bincount(
            bucket.entries["series_source"], bucket.entries["count"], len(self.recent_cases)
        ).clip(0)
        known = np.zeros(len(sent), dtype=bool) if not self._sent else ~np.isnan(self._sent[-1])
        known[self._source[bucket.entries["series_source"]]] = True
        return events + self._add_period(bucket.period, np.where(known, sent, np.nan))

    def _volumes(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], part: Flags | slice) -> Floats:
        sources = self.sources_of(bucket.entries["series_source"][part], series_sources)
        return np.maximum(np.bincount(sources, bucket.entries["count"][part], len(self.names)), 0.0)

    def _usual(self) -> tuple[Floats, Floats]:
        """Return each source's usual volume and its level for the next period. Both are NaN for a new source.

        The usual volume is the median of the same weekday in recent weeks. The level is the lower of that and last
        week's volume, so that the end of a season is not a drop.
        """
        weeks = min(_USUAL_WEEKS, len(self._baseline) // self._week)
        if weeks < _LEAST_WEEKS:
            return (nothing := np.full(len(self.names), np.nan)), nothing
        recent = np.array([self._baseline[-week * self._week] for week in range(1, weeks + 1)])
        ordered = np.sort(recent, axis=0)
        median = (ordered[(weeks - 1) // 2] + ordered[weeks // 2]) / 2
        for source in np.isnan(ordered[-1]).nonzero()[0].tolist():  # These sources began within those weeks.
            held = np.count_nonzero(~np.isnan(ordered[:, source]))
            middle = ordered[(held - 1) // 2, source] + ordered[held // 2, source]
            median[source] = middle / 2 if held >= _LEAST_WEEKS else np.nan
        return median, np.minimum(median, recent[0])

    def _add_period(self, period: int, sent: Floats) -> list[FeedEvent]:
        """Begin, extend or end each source's run, given the period's volumes, and return the events."""
        (usual, level), baseline = self._usual(), sent.copy()
        low = set(((sent <= _LOW * level) & (level > 0)).nonzero()[0].tolist())
        events, dropped, restored = [], [], []
        for source in sorted(low | self._runs.keys(), key=self.names.__getitem__):
            if (run := self._runs.pop(source, None)) is None:
                run = LowRun(period, dispersion_of(np.array([row[source] for row in self._baseline]), self._week))
            figures = self.names[source], run.first, period, sent[source], usual[source]
            # A day on which it usually sends nothing, such as a Sunday, does not end a run.
            if source not in low and sent[source] > 0:
                if run.announced:
                    events.append(self._event("recovered", *figures))
                if run.chance < _GAP_CHANCE:
                    baseline[source] = min(sent[source], usual[source])  # The rest may be a backlog.
                else:
                    restored.append((source, run.periods + 1))
                continue
            run.extend(sent[source], usual[source], level[source])
            # A doubtful period begins a run only if it is very low, and the source was not fading away already.
            very_low = sent[source] <= _VERY_LOW * level[source] and level[source] > _VERY_LOW * usual[source]
            if run.periods == 1 and run.chance >= _DROP_CHANCE and not very_low:
                continue
            if run.periods > _SETTLE_WEEKS * self._week:
                if run.announced:
                    events.append(self._event("settled", *figures))
                restored.append((source, run.periods))
                continue
            self._runs[source], baseline[source] = run, level[source]
            if run.announced or run.chance < _DROP_CHANCE:
                dropped.append(self._event("dropped", *figures))
                if not run.announced:
                    events.append(dropped[-1])
                run.announced = True
        self._period, self.dropped = period, sorted(dropped, key=lambda event: -event.expected)[:MAX_DROPPED]
        self._sent.append(sent)
        self._baseline.append(baseline)
        # A run that was only chance, or that has become the new level, goes back into the baseline as it was sent.
        for source, periods in restored:
            for back in range(1, periods + 1):
                self._baseline[-back][source] = self._sent[-back][source]
        return events

    def _event(self, change: FeedChange, source: str, since: int, period: int, sent: float, usual: float) -> FeedEvent:
        label, date = self._calendar.label(period), self._calendar.first_date(period)
        name = hashlib.blake2b(msgspec.json.encode([source, label, change]), digest_size=16).hexdigest()
        return FeedEvent(name, change, source, label, date, int(sent), float(usual), self._calendar.label(since))


class LowRun:
    """The consecutive low periods of one source or region.

    Attributes:
        announced: A `dropped` event has been published for it.
        sent: The cases that the source has sent in the run.
        usual: The cases that it would usually have sent.
        chance: The negative binomial probability of so few cases, if the source's level had not changed.
        deviation: The standard deviation of the usual number of cases.
    """

    def __init__(self, first: int, dispersion: float) -> None:
        self.first, self.periods, self.announced = first, 0, False
        self.sent = self.usual = self._level = self._highest = 0.0
        self.chance = 1.0
        self.deviation = 0.0
        self._dispersion = dispersion

    def extend(self, sent: float, usual: float, level: float) -> None:
        self.periods += 1
        self.sent, self.usual, self._level = self.sent + sent, self.usual + usual, self._level + level
        self._highest = max(self._highest, level)
        # An error in the level is the same in each period, so it adds up faster than noise does.
        dispersion = self._dispersion * (1 + self._level / self._highest / _LEVEL_PERIODS)
        self.deviation = float(np.sqrt(dispersion * self.usual))
        self.chance = float(betainc(self._level / (dispersion - 1), self.sent + 1, 1 / dispersion))
