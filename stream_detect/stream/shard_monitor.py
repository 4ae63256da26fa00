"""One shard's monitor as a worker holds it in memory. It can always be rebuilt from Redis."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from stream_detect.methods.interface import State
from stream_detect.model.assessment import NOT_ASSESSED, STATUSES, Assessments
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.page import Page
from stream_detect.model.series import Account, SeriesKey
from stream_detect.model.setup import Setup
from stream_detect.monitor.backfill import Backfill
from stream_detect.monitor.close import Monitor
from stream_detect.monitor.episodes.signals import Findings, gather
from stream_detect.store.identity import detector_fingerprint
from stream_detect.store.overview import Close, Outcome
from stream_detect.store.pages import StoredPage
from stream_detect.store.shards import Backfills, pack_state, shard_of
from stream_detect.store.upkeep import history_periods

SOURCES_SHARD = 0  # every shard watches all sources, and this one tells of them
_MEMORY = 0.75  # the weight that earlier pages keep in the share of delayed cases


class Closed(NamedTuple):
    """What one period's close has to tell."""

    alarms: list[dict[str, Any]]
    findings: Findings
    feed_events: list[FeedEvent]


class ShardMonitor:
    """Give it the pages up to `stored` to `recall`, and then each later page to `close`."""

    def __init__(
        self, setup: Setup, shard: int, opening: int, stored: Close, states: Mapping[str, State], backfills: Backfills
    ) -> None:
        self.monitor = Monitor(setup, opening, lambda condition: shard_of(condition) == shard)
        self.last = stored
        self.token = ""  # of the claim under which `last` was stored
        self.accounts: list[Account] = []
        self.backfill = Backfill(backfills)
        self._setup = setup
        self._shard = shard
        self._fingerprints = {
            each: detector_fingerprint(each.options, setup, backfills) for each in self.monitor.detectors
        }
        self._warm = {each for each, fingerprint in self._fingerprints.items() if fingerprint in states}
        for detector in self._warm:
            detector.method.state = states[self._fingerprints[detector]]

    @property
    def cold(self) -> list[str]:
        """The detectors that have no stored state, and so must be stepped through the history."""
        return [detector.options.label for detector in self.monitor.detectors if detector not in self._warm]

    def add_accounts(self, accounts: Iterable[Account]) -> None:
        self.accounts += self.shortened(accounts)

    def shortened(self, accounts: Iterable[Account]) -> Iterator[Account]:
        """Of other shards' accounts, only the condition and the source are kept."""
        foreign: dict[tuple[str, str], Account | None] = {}
        for account in accounts:
            if (pair := (account.series.condition, account.source)) not in foreign:
                own = shard_of(pair[0]) == self._shard
                foreign[pair] = None if own else Account(SeriesKey(pair[0], ""), account.source)
            yield foreign[pair] or account

    def forget_before(self, period: int) -> None:
        """Give up the history that is past the horizon when this period closes."""
        self.monitor.tally.forget_through(period - 1 - history_periods(self._setup))

    def recall(self, page: StoredPage) -> None:
        """Take in a page that was closed before. It raises no alarm."""
        results = self.monitor.close(self._open(page), self.accounts, self._warm)
        ran = {block.method for block in results if (block.status != NOT_ASSESSED).any()}
        # A method that has run and kept nothing has no memory to warm up.
        labels = Counter(detector.options.label for detector in self.monitor.detectors)
        self._warm |= {
            detector
            for detector in self.monitor.detectors
            if detector.options.label in ran and labels[detector.options.label] == 1 and not detector.method.state
        }

    def close(self, page: StoredPage, history: Mapping[str, int]) -> Closed:
        """Conditions for which the page is `history` raise no alarm."""
        results = self.monitor.close(opened := self._open(page), self.accounts)
        checksum = self.last.checksum
        for block in results:
            checksum = zlib.crc32(block.status.tobytes(), checksum)
            for array in block.figures.values():
                checksum = zlib.crc32(np.nan_to_num(array, nan=-1).tobytes(), checksum)
        outcomes = [_outcome(block) for block in results]
        if page.period >= self.monitor.first_assessed:
            idle = {each.options.label for each in self.monitor.detectors} - {block.method for block in results}
            outcomes += [Outcome(label, 0, 0, 0, None) for label in sorted(idle)]
        self.last = Close(page.period, outcomes, checksum, *self._recent_cases(opened))
        alarms = (alarm for block in results for alarm in block.alarms(self._setup.calendar, self._setup.strata))
        silenced = {condition for condition, through in history.items() if page.period <= through}
        findings = gather(results, page.period, self._setup, silenced=silenced)
        feed_events = self.monitor.feed_events if self._shard == SOURCES_SHARD and not silenced else []
        return Closed([alarm for alarm in alarms if alarm["condition"] not in silenced], findings, feed_events)

    def packed_states(self) -> dict[str, bytes]:
        return {fingerprint: pack_state(each.method.state) for each, fingerprint in self._fingerprints.items()}

    def _open(self, page: StoredPage) -> Page:
        self.forget_before(page.period)
        return self.backfill.arranged(page.open(), self.accounts)

    def _recent_cases(self, page: Page) -> tuple[float, float]:
        rows = self.monitor.tally.catalogue.rows(page.entries["account"].astype(np.int64), self.accounts)
        entries = page.entries[rows[:, 0] >= 0]
        delayed = entries["period"] < page.period
        in_time, after = (max(0, int(entries["count"][part].sum())) for part in (~delayed, delayed))
        return _MEMORY * self.last.cases + in_time + after, _MEMORY * self.last.delayed_cases + after


def _outcome(block: Assessments) -> Outcome:
    ok, alarm, not_assessed = np.bincount(block.status, minlength=len(STATUSES)).tolist()
    reasons = Counter(block.reason[block.status == NOT_ASSESSED].tolist()).most_common(1)
    return Outcome(block.method, ok, alarm, not_assessed, reasons[0][0] if reasons else None)
