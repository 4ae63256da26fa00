"""Hold one shard's history and detectors in a worker's memory, and run the detectors when a period closes."""

from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from stream_detect.methods.base import State
from stream_detect.model.assessment import NOT_ASSESSED, STATUSES, Assessments
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.detectors.detector import Detector
from stream_detect.monitor.episodes.signals import PeriodSignals, gather_signals
from stream_detect.monitor.level_changes import LevelChanges
from stream_detect.monitor.local_rises.finder import LocalRises
from stream_detect.store.database import Database
from stream_detect.store.fingerprints import detector_fingerprint, shared_state_fingerprint
from stream_detect.store.history import Backfills, RebuiltEngine
from stream_detect.store.ledger.period_buckets import StoredBucket, read_series_sources
from stream_detect.store.overview import CHECKSUM_MODULUS, DetectorOutcome, LastClose, Overview
from stream_detect.store.shards import pack_state

_SOURCES_SHARD = 0  # Every shard watches the volume of all sources, but only this one publishes their events.
_DECAY = 0.75  # At each close, earlier buckets keep this much of their weight in the share of delayed cases.


class CloseResult(NamedTuple):
    """The alarms, clusters, signals for episodes and feed events that come from closing one period."""

    alarms: list[dict[str, Any]]
    clusters: list[Cluster]
    signals: PeriodSignals
    feed_events: list[FeedEvent]


class ShardEngine(RebuiltEngine):
    """One shard's engine, which can always be rebuilt from Redis.

    Give it the buckets up to its `last` close with `add_past_period`, and each later one with `close_period`.

    Args:
        states: The detectors' stored states, by fingerprint. A detector that has none warms up on the past periods.
    """

    def __init__(
        self,
        settings: ResolvedSettings,
        shard: int,
        overview: Overview,
        backfills: Backfills,
        states: Mapping[str, State],
    ) -> None:
        self.publishes_feed_events = shard == _SOURCES_SHARD
        self.sharding = sharding = overview.sharding
        super().__init__(settings, overview, backfills, lambda condition: sharding.shard_of(condition) == shard)
        self.last = overview.closes[shard]
        self.first_needed = self.last.period + 1
        self.conditions: set[str] = set()  # These are the shard's own conditions among the series sources read so far.
        self.token = ""  # This is the token of the claim under which `last` was stored.
        self._fingerprints: dict[Detector | LevelChanges | LocalRises, str] = {
            **{each: detector_fingerprint(each.options, settings, backfills) for each in self.detectors},
            self.levels: shared_state_fingerprint("level changes", settings, backfills),
            self.rises: shared_state_fingerprint("local rises", settings, backfills),
        }
        self._warm = {each for each, fingerprint in self._fingerprints.items() if fingerprint in states}
        if len(self._warm) < len(self._fingerprints):  # A detector that warms up needs the levels as they were then.
            self._warm -= {self.levels, self.rises}
        for part in self._warm:
            part.state = states[self._fingerprints[part]]

    @property
    def cold_detectors(self) -> list[str]:
        """The detectors that have no stored state, and so must be stepped through the history."""
        return [detector.options.label for detector in self.detectors if detector not in self._warm]

    async def read_new_series_sources(self, database: Database, known: list[SeriesSource], total: int) -> None:
        """Extend the list `known` to `total` series sources.

        To save memory, a series source of another shard keeps only its condition and its source.
        """
        foreign: dict[tuple[str, str], SeriesSource | None] = {}
        for each in await read_series_sources(database, range(len(known), total)):
            condition, source = pair = each.series.condition, each.source
            if pair not in foreign:
                foreign[pair] = None if self.owns(condition) else SeriesSource(SeriesKey(condition, ""), source)
            known.append(foreign[pair] or each)
        self.conditions.update(condition for (condition, _), other in foreign.items() if other is None)

    def each_bucket(self, database: Database, after: int, through: int) -> AsyncIterator[StoredBucket]:
        """Yield the sealed buckets one by one, because closing a single one can take seconds."""
        return (bucket async for buckets in self.sealed_buckets(database, after, through) for bucket in buckets)

    def add_past_period(self, bucket: StoredBucket) -> None:
        """Add a period that was closed before to the history, and warm up the cold detectors. It raises no alarm."""
        left = self.last.period - bucket.period
        # A method that remembers nothing itself needs only the latest periods, for the cases that may come late.
        not_yet = {each for each in self.detectors if (needed := each.warm_up_periods) is not None and left >= needed}
        self.close(self.prepare(bucket), self.series_sources, {*self._warm, *not_yet, *self.pooled, *self.scans})

    def close_period(self, bucket: StoredBucket, history: Mapping[str, int]) -> CloseResult:
        """Run the detectors on a sealed bucket (step 5), and make it the `last` close.

        `history` gives, by condition, the last period that was loaded as history and so raises no alarm.
        """
        results = self.close(prepared := self.prepare(bucket), self.series_sources)
        checksum = (self.last.checksum + sum(map(_checksum, results))) % CHECKSUM_MODULUS
        outcomes = [_outcome(block) for block in results]
        if bucket.period >= self.first_assessed:
            listed = {each.options.label for each in self.all_detectors if not each.options.runs_where_needed}
            idle = listed - {block.method for block in results}
            outcomes += [DetectorOutcome(label, 0, 0, 0, None) for label in sorted(idle)]
        self.last = LastClose(bucket.period, outcomes, checksum, *self._recent_cases(prepared))
        silenced = {condition for condition, through in history.items() if bucket.period <= through}
        signals = gather_signals(results, bucket.period, self.settings, silenced=silenced)
        feed_events = self.feed_events if self.publishes_feed_events and not silenced else []
        clusters = [each for block in results for each in block.clusters if each.condition not in silenced]
        return CloseResult(self.alarms(results, silenced), clusters, signals, feed_events)

    def alarms(self, blocks: Iterable[Assessments], silenced: Collection[str]) -> list[dict[str, Any]]:
        """Return the alarms among these assessments, except those of the `silenced` conditions."""
        alarms = (alarm for block in blocks for alarm in block.alarms(self.settings.calendar, self.settings.strata))
        return [alarm for alarm in alarms if alarm["condition"] not in silenced]

    def packed_states(self) -> dict[str, bytes]:
        """Return the state of each detector, of the levels and of the local rises as it is stored, by fingerprint."""
        return {fingerprint: pack_state(each.state) for each, fingerprint in self._fingerprints.items()}

    def _recent_cases(self, bucket: PeriodBucket) -> tuple[float, float]:
        """Return the shard's recent cases, and those among them that missed their deadline, with this bucket added."""
        rows = self.count_matrix.series_index.rows(
            bucket.entries["series_source"].astype(np.int64), self.series_sources
        )
        entries = bucket.entries.compress(rows[:, 0] >= 0)
        delayed = entries["period"] < bucket.period
        in_time, after = (max(0, int(entries["count"][part].sum())) for part in (~delayed, delayed))
        return _DECAY * self.last.cases + in_time + after, _DECAY * self.last.delayed_cases + after


def _checksum(block: Assessments) -> int:
    """Sum each series' status and the bits of its figures, times an odd number that is taken from its key.

    So figures that went to the wrong series change the sum, but it does not depend on which series share a shard.
    """
    words = np.zeros(2 * len(block.status), dtype=np.uint32)
    for array in block.figures.values():
        words += np.where(np.isnan(array), -1.0, array).view(np.uint32)
    by_series = words[::2] + words[1::2] + block.status.astype(np.uint32)
    return int((by_series * (np.frombuffer(block.series_list.hashes, "<u4") | 1)).sum(dtype=np.uint32))


def _outcome(block: Assessments) -> DetectorOutcome:
    ok, alarm, not_assessed = np.bincount(block.status, minlength=len(STATUSES)).tolist()
    reasons = Counter(block.reason[block.status == NOT_ASSESSED].tolist()).most_common(1)
    return DetectorOutcome(block.method, ok, alarm, not_assessed, reasons[0][0] if reasons else None)
