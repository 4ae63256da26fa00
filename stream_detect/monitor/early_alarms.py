"""Find early alarms: assess the open period's running counts before it closes.

The thresholds depend only on closed periods, so they are worked out once for each period. After that, new reports
only have to be added up, until some count passes its threshold.
"""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from stream_detect.methods.base import Flags, Floats, Forecast, History, Observed, State
from stream_detect.model.assessment import ALARM, Assessments
from stream_detect.model.period_bucket import PeriodBucket, no_entries, sum_entries
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.detector import Detector, copy_state
from stream_detect.monitor.engine import Engine

# A series that is new in the period has only zeros before, against which one case is seldom an alarm. But one
# case may meet a rule.
_CASES_OF_A_NEW_SERIES = 2
_MOST_UNSUMMED_ENTRIES = 200_000


class _OpenPeriodDetector(Detector):
    """Assesses one period again and again, each time from the state that the last close left."""

    def __init__(self, original: Detector, settings: ResolvedSettings, count_matrix: CountMatrix) -> None:
        super().__init__(original.options, settings, count_matrix, original.levels)
        self._watch_same_series(original)
        self._past = None  # Earlier periods are looked at again only at the close.
        self._state_at_close = original.method.state
        self._cached: tuple[Forecast, State] | None = None
        self._short_of_min_cases = np.empty(0)

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        self.method.state = self._state_at_close
        return super().assess(period, current)

    def update_headroom(self, headroom: Floats, in_alarm: Flags, block: Assessments) -> None:
        """Lower each row's `headroom` to the cases that can come without a new alarm, and mark the rows in alarm."""
        if block.kind == "rule":  # Any case may complete a window, in its own period or in an earlier one.
            own = np.zeros(len(block.series))
        else:
            own = np.maximum(block.figures["upper"] - block.figures["count"], self._short_of_min_cases - 0.5).clip(0)
        headroom[self._rows] = np.fmin(headroom[self._rows], np.where(block.status == ALARM, np.inf, own))
        in_alarm[self._rows[block.status == ALARM]] = True

    def _forecast(self, history: History) -> Forecast:
        if self._cached is None or len(self._cached[0].upper) != len(history.series):
            self._cached = super()._forecast(history), self.method.state
        forecast, state = self._cached
        self.method.state = copy_state(state)
        return forecast

    def _observe(self, period: int, current: PeriodCounts) -> tuple[Observed, Floats]:
        observed, count = super()._observe(period, current)
        self._short_of_min_cases = self.options.min_cases[0] - observed.recent_cases
        return observed, count


class EarlyAlarmFinder:
    """Follows the open period, which is the one after the engine's last close.

    The close finds every alarm that this finds, unless corrections lower the counts. The finder shares the engine's
    history and changes none of its results, but the engine must close this same period next.
    """

    def __init__(self, engine: Engine, settings: ResolvedSettings, period: int) -> None:
        self.period, self._levels, self._rises = period, engine.levels, engine.rises
        self._count_matrix = count_matrix = copy(engine.count_matrix)
        count_matrix.series_index = engine.count_matrix.series_index.fork()
        self._backlogs = deepcopy(engine.backlogs, {id(engine.count_matrix.series_index): count_matrix.series_index})
        early = [detector for detector in engine.detectors if detector.raises_early_alarms]
        self._detectors = [_OpenPeriodDetector(detector, settings, count_matrix) for detector in early]
        self._span = max((detector.span for detector in early), default=1)
        self._rules = [detector.options for detector in early if detector.method.alarm_kind == "rule"]
        self._entries, self._delays = [no_entries()], [no_entries()]
        self._new_rows: list[int] = []  # These series have no threshold yet.
        self._new_cases_needed: list[int] = []
        # The arrays below have one element for each row of the count matrix.
        self._cases = self._cases_at_last_check = self._headroom = np.zeros(0)
        self._in_alarm = np.zeros(0, dtype=bool)

    def add_entries(self, more: PeriodBucket, series_sources: Sequence[SeriesSource]) -> None:
        """Add up the entries that have been written to the open bucket since the last call."""
        series_index = self._count_matrix.series_index
        known = len(series_index.watched)
        rows = series_index.rows(more.entries["series_source"].astype(np.int64), series_sources)
        self._new_rows += series_index.watched[known:]
        for row in series_index.watched[known:]:
            condition = series_index.keys[row].condition
            has_rule = any(rule.conditions is None or condition in rule.conditions for rule in self._rules)
            self._new_cases_needed.append(1 if has_rule else _CASES_OF_A_NEW_SERIES)
        del series_index.watched[known:]
        self._entries.append(more.entries[own := rows[:, 0] >= 0])
        self._delays.append(more.delays)
        counted = own if self._rules else own & (more.entries["period"] > self.period - self._span)
        cases = np.repeat(more.entries["count"][counted], rows.shape[1])
        new = np.bincount(rows[counted].ravel(), cases, len(series_index.keys))
        self._cases = np.pad(self._cases, (0, len(new) - len(self._cases))) + new
        if sum(map(len, self._entries[1:])) > _MOST_UNSUMMED_ENTRIES:
            self._sum_entries()

    @property
    def crossed(self) -> bool:
        """Whether some count has passed a threshold since the last check."""
        return bool((self._cases_since_check() > self._headroom).any())

    @property
    def grown(self) -> bool:
        """Whether some series in alarm has more cases than at the last check."""
        return bool((self._cases_since_check()[self._in_alarm] > 0).any())

    @property
    def has_new_series(self) -> bool:
        """Whether some series that has no threshold yet has enough cases to be in alarm."""
        return bool((self._cases[self._new_rows] >= self._new_cases_needed).any())

    def admit_new_series(self) -> None:
        """Start to watch the new series. This is costly, because the next check works out all thresholds again."""
        self._count_matrix.series_index.watched += self._new_rows
        self._new_rows, self._new_cases_needed = [], []

    def check(self, series_sources: Sequence[SeriesSource]) -> list[Assessments]:
        """Check the running counts against the thresholds, and return each detector's assessments."""
        bucket = self._sum_entries()
        current = self._count_matrix.current(self._count_matrix.read(bucket, series_sources))
        arrivals = self._backlogs.read(current.entries, series_sources, is_open=True)
        size = len(current.count)
        self._cases_at_last_check = self._cases = np.pad(self._cases, (0, size - len(self._cases)))
        self._headroom, self._in_alarm = np.full(size, np.inf), np.zeros(size, dtype=bool)
        blocks = []
        for detector in self._detectors:
            if block := detector.assess(self.period, current):
                detector.update_headroom(self._headroom, self._in_alarm, block)
                blocks.append(self._backlogs.explain(replace(block, earlier=()), arrivals))
        if any(block.alarm_indices() for block in blocks):
            rises = self._rises.find_early(self._count_matrix, current)
            blocks = [self._rises.annotate(self._levels.annotate(block), rises) for block in blocks]
        return blocks

    def _cases_since_check(self) -> Floats:
        return self._cases[: len(self._cases_at_last_check)] - self._cases_at_last_check

    def _sum_entries(self) -> PeriodBucket:
        """Merge the entries of each series and period into one, which bounds the memory, and return them all."""
        entries, delays = (sum_entries(np.concatenate(parts)) for parts in (self._entries, self._delays))
        self._entries, self._delays = [entries], [delays]
        return PeriodBucket(self.period, entries, delays=delays)
