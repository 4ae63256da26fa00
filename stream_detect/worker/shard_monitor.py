"""One shard's monitor as a worker holds it in memory. It can always be rebuilt from Redis."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from stream_detect.methods.base import State
from stream_detect.model.assessment import NOT_ASSESSED, STATUSES, Assessments
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.backfill import Backfill
from stream_detect.monitor.engine import Monitor
from stream_detect.monitor.episodes.signals import PeriodSignals, gather_signals
from stream_detect.store.fingerprints import detector_fingerprint
from stream_detect.store.overview import Close, Outcome
from stream_detect.store.period_buckets import StoredBucket
from stream_detect.store.retention import history_periods
from stream_detect.store.shards import Backfills, pack_state, shard_of

SOURCES_SHARD = 0  # every shard watches all sources, and this one tells of them
_MEMORY = 0.75  # the weight that earlier pages keep in the share of delayed cases


class Closed(NamedTuple):
    """What one period's close has to tell."""

    alarms: list[dict[str, Any]]
    findings: PeriodSignals
    feed_events: list[FeedEvent]


class ShardMonitor:
    """Give it the pages up to `stored` to `recall`, and then each later page to `close`."""

    def __init__(
        self,
        settings: ResolvedSettings,
        shard: int,
        opening: int,
        stored: Close,
        states: Mapping[str, State],
        backfills: Backfills,
    ) -> None:
        self.monitor = Monitor(settings, opening, lambda condition: shard_of(condition) == shard)
        self.last = stored
        self.token = ""  # of the claim under which `last` was stored
        self.series_sources: list[SeriesSource] = []
        self.backfill = Backfill(backfills)
        self._settings = settings
        self._shard = shard
        self._fingerprints = {
            each: detector_fingerprint(each.options, settings, backfills) for each in self.monitor.detectors
        }
        self._warm = {each for each, fingerprint in self._fingerprints.items() if fingerprint in states}
        for detector in self._warm:
            detector.method.state = states[self._fingerprints[detector]]

    @property
    def cold(self) -> list[str]:
        """The detectors that have no stored state, and so must be stepped through the history."""
        return [detector.options.label for detector in self.monitor.detectors if detector not in self._warm]

    def add_series_sources(self, series_sources: Iterable[SeriesSource]) -> None:
        self.series_sources += self.shortened(series_sources)

    def shortened(self, series_sources: Iterable[SeriesSource]) -> Iterator[SeriesSource]:
        """Of other shards' accounts, only the condition and the source are kept."""
        foreign: dict[tuple[str, str], SeriesSource | None] = {}
        for series_source in series_sources:
            if (pair := (series_source.series.condition, series_source.source)) not in foreign:
                own = shard_of(pair[0]) == self._shard
                foreign[pair] = None if own else SeriesSource(SeriesKey(pair[0], ""), series_source.source)
            yield foreign[pair] or series_source

    def forget_before(self, period: int) -> None:
        """Give up the history that is past the horizon when this period closes."""
        self.monitor.count_matrix.forget_through(period - 1 - history_periods(self._settings))

    def recall(self, bucket: StoredBucket) -> None:
        """Take in a page that was closed before. It raises no alarm."""
        results = self.monitor.close(self._open(bucket), self.series_sources, self._warm)
        ran = {block.method for block in results if (block.status != NOT_ASSESSED).any()}
        # A method that has run and kept nothing has no memory to warm up.
        labels = Counter(detector.options.label for detector in self.monitor.detectors)
        self._warm |= {
            detector
            for detector in self.monitor.detectors
            if detector.options.label in ran and labels[detector.options.label] == 1 and not detector.method.state
        }

    def close(self, bucket: StoredBucket, history: Mapping[str, int]) -> Closed:
        """Conditions for which the page is `history` raise no alarm."""
        results = self.monitor.close(opened := self._open(bucket), self.series_sources)
        checksum = self.last.checksum
        for block in results:
            checksum = zlib.crc32(block.status.tobytes(), checksum)
            for array in block.figures.values():
                checksum = zlib.crc32(np.nan_to_num(array, nan=-1).tobytes(), checksum)
        outcomes = [_outcome(block) for block in results]
        if bucket.period >= self.monitor.first_assessed:
            idle = {each.options.label for each in self.monitor.detectors} - {block.method for block in results}
            outcomes += [Outcome(label, 0, 0, 0, None) for label in sorted(idle)]
        self.last = Close(bucket.period, outcomes, checksum, *self._recent_cases(opened))
        alarms = (alarm for block in results for alarm in block.alarms(self._settings.calendar, self._settings.strata))
        silenced = {condition for condition, through in history.items() if bucket.period <= through}
        findings = gather_signals(results, bucket.period, self._settings, silenced=silenced)
        feed_events = self.monitor.feed_events if self._shard == SOURCES_SHARD and not silenced else []
        return Closed([alarm for alarm in alarms if alarm["condition"] not in silenced], findings, feed_events)

    def packed_states(self) -> dict[str, bytes]:
        return {fingerprint: pack_state(each.method.state) for each, fingerprint in self._fingerprints.items()}

    def _open(self, bucket: StoredBucket) -> PeriodBucket:
        self.forget_before(bucket.period)
        return self.backfill.arranged(bucket.open(), self.series_sources)

    def _recent_cases(self, bucket: PeriodBucket) -> tuple[float, float]:
        rows = self.monitor.count_matrix.series_index.rows(
            bucket.entries["series_source"].astype(np.int64), self.series_sources
        )
        entries = bucket.entries[rows[:, 0] >= 0]
        delayed = entries["period"] < bucket.period
        in_time, after = (max(0, int(entries["count"][part].sum())) for part in (~delayed, delayed))
        return _MEMORY * self.last.cases + in_time + after, _MEMORY * self.last.delayed_cases + after


def _outcome(block: Assessments) -> Outcome:
    ok, alarm, not_assessed = np.bincount(block.status, minlength=len(STATUSES)).tolist()
    reasons = Counter(block.reason[block.status == NOT_ASSESSED].tolist()).most_common(1)
    return Outcome(block.method, ok, alarm, not_assessed, reasons[0][0] if reasons else None)
