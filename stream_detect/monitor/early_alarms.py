"""Assessing the open period as it stands, against thresholds that are worked out once."""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from stream_detect.methods.base import Flags, Floats, Forecast, History, Observed, State
from stream_detect.model.assessment import ALARM, Assessments
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket, summed_entries
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detector import Detector
from stream_detect.monitor.engine import Monitor

# A series that is new in the period has only zeros before, against which one case is seldom an alarm.
_CASES_OF_A_NEW_SERIES = 2
_ENTRIES_UNCONDENSED = 200_000


class _Rehearsal(Detector):
    """Assesses one period again and again, each time from the state that the last close left."""

    def __init__(self, original: Detector, settings: ResolvedSettings, count_matrix: CountMatrix) -> None:
        super().__init__(original.options, settings, count_matrix)
        self._at_close = original.method.state
        self._cached: tuple[Forecast, State] | None = None
        self._cases_lacking = np.empty(0)

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        self.method.state = deepcopy(self._at_close)
        return super().assess(period, current)

    def tighten(self, room: Floats, in_alarm: Flags, block: Assessments) -> None:
        """By row: lower the cases that can still come with no new alarm, and mark the series that have one."""
        own = np.maximum(block.figures["upper"] - block.figures["count"], self._cases_lacking - 0.5).clip(0)
        room[self._rows] = np.fmin(room[self._rows], np.where(block.status == ALARM, np.inf, own))
        in_alarm[self._rows[block.status == ALARM]] = True

    def _forecast(self, history: History) -> Forecast:
        if self._cached is None or len(self._cached[0].upper) != len(history.series):
            self._cached = super()._forecast(history), self.method.state
        self.method.state = deepcopy(self._cached[1])
        return self._cached[0]

    def _observe(self, period: int, current: PeriodCounts) -> tuple[Observed, Floats, Flags]:
        found = super()._observe(period, current)
        self._cases_lacking = self.options.min_cases[0] - found[0].recent_cases
        return found


class EarlyAlarmFinder:
    """Watches the period after the monitor's last. An alarm that it finds, the close finds too, unless counts fall.

    It shares the monitor's history, and changes no result of it. The monitor must close this same page next.
    """

    def __init__(self, monitor: Monitor, settings: ResolvedSettings, period: int) -> None:
        self.period = period
        self._count_matrix = count_matrix = copy(monitor.count_matrix)
        count_matrix.series_index = monitor.count_matrix.series_index.fork()
        self._backlogs = deepcopy(monitor.backlogs, {id(monitor.count_matrix.series_index): count_matrix.series_index})
        early = [detector for detector in monitor.detectors if detector.method.settled_by_upper]
        self._detectors = [_Rehearsal(detector, settings, count_matrix) for detector in early]
        self._span = max((detector.span for detector in early), default=1)
        self._entries, self._delays = [np.empty(0, dtype=LEDGER_ENTRY)], [np.empty(0, dtype=LEDGER_ENTRY)]
        self._newcomers: list[int] = []  # the rows of series that have no threshold yet
        # By row: the cases so far and at the last look, and what that look found.
        self._cases = self._looked_at = self._room = np.zeros(0)
        self._in_alarm = np.zeros(0, dtype=bool)

    def take(self, more: PeriodBucket, series_sources: Sequence[SeriesSource]) -> None:
        """Entries that were added to the page."""
        series_index = self._count_matrix.series_index
        known = len(series_index.watched)
        rows = series_index.rows(more.entries["series_source"].astype(np.int64), series_sources)
        self._newcomers += series_index.watched[known:]
        del series_index.watched[known:]
        self._entries.append(more.entries[own := rows[:, 0] >= 0])
        self._delays.append(more.delays)
        counted = own & (more.entries["period"] > self.period - self._span)
        cases = np.repeat(more.entries["count"][counted], rows.shape[1])
        new = np.bincount(rows[counted].ravel(), cases, len(series_index.keys))
        self._cases = np.pad(self._cases, (0, len(new) - len(self._cases))) + new
        if sum(map(len, self._entries[1:])) > _ENTRIES_UNCONDENSED:
            self._bucket()

    @property
    def crossed(self) -> bool:
        """Some count has passed a threshold since the last look."""
        return bool((self._since_look() > self._room).any())

    @property
    def grown(self) -> bool:
        """Some series in alarm has more cases than at the last look."""
        return bool((self._since_look()[self._in_alarm] > 0).any())

    @property
    def has_new_series(self) -> bool:
        """Some series that has no threshold yet could be in alarm."""
        return bool((self._cases[self._newcomers] >= _CASES_OF_A_NEW_SERIES).any())

    def admit_new_series(self) -> None:
        """The next look then works out all thresholds again."""
        self._count_matrix.series_index.watched += self._newcomers
        self._newcomers = []

    def look(self, series_sources: Sequence[SeriesSource]) -> list[Assessments]:
        bucket = self._bucket()
        current = self._count_matrix.current(self._count_matrix.read(bucket, series_sources))
        arrivals = self._backlogs.read(bucket, series_sources, is_open=True)
        self._looked_at = self._cases = np.pad(self._cases, (0, len(current.count) - len(self._cases)))
        self._room, self._in_alarm = np.full(len(current.count), np.inf), np.zeros(len(current.count), dtype=bool)
        blocks = []
        for detector in self._detectors:
            if block := detector.assess(self.period, current):
                detector.tighten(self._room, self._in_alarm, block)
                blocks.append(self._backlogs.explain(replace(block, earlier=()), arrivals))
        return blocks

    def _since_look(self) -> Floats:
        return self._cases[: len(self._looked_at)] - self._looked_at

    def _bucket(self) -> PeriodBucket:
        self._entries, self._delays = (
            [summed_entries(np.concatenate(parts))] for parts in (self._entries, self._delays)
        )
        return PeriodBucket(self.period, self._entries[0], delays=self._delays[0])
