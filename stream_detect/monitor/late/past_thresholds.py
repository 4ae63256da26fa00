"""Keep a detector's thresholds of the last few closes, and alarm when late cases take a count over one of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Decision, Flags, Floats, Forecast, Ints, Observed, State, no_reasons
from stream_detect.model.assessment import ALARM, Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.count_matrix import CountMatrix
from stream_detect.monitor.detectors.results import INCOMPLETE, ROLLING, figures_of, plural, prefix_reason
from stream_detect.monitor.late.arrivals import LateEntries

PREFIX = "late cases: "  # The names of these arrays in a detector's state begin with this.

_LOOKED_AT_AGAIN = {"week": 6, "day": 28}
_LONGEST_SILENCE_WEEKS = 26
_PERIOD, _LIMITS, _SILENCE, _BEFORE_SILENCE = (PREFIX + name for name in ("period", "limits", "silence", "before"))
_EXPECTED, _UPPER = 0, 1
_LEAST_DEVIATIONS = 2.5  # These are Poisson standard deviations.


class PastThresholds:
    """The expected counts and thresholds that each series had at the last closes.

    A threshold is dropped once its period has alarmed, so a period alarms at most once. While a series gets no case at
    all, its zeros may be false and may lower its thresholds. So it keeps the highest that it has had in that silence.

    Attributes:
        periods: The number of closed periods that are looked at again.
        warm_up_periods: The state depends on only so many of the latest closes.
        state: The arrays to save. They are replaced at each close, and never changed.
    """

    def __init__(self, calendar: Calendar, count_matrix: CountMatrix) -> None:
        self._calendar, self._count_matrix = calendar, count_matrix
        self._longest_silence = _LONGEST_SILENCE_WEEKS * 7 // calendar.period_days
        self.periods = _LOOKED_AT_AGAIN[calendar.period]
        self.warm_up_periods = self.periods + self._longest_silence + 1
        self.state: State = {}

    def close(
        self,
        block: Assessments,
        limits: Floats,
        rows: Ints,
        late: LateEntries | None,
        observe_again: Callable[[int, Ints], Observed],
        growth: Floats | None = None,
    ) -> list[Assessments]:
        """Return the late alarms of earlier periods, oldest first, and keep the thresholds of the block's period.

        Args:
            block: The detector's assessments of the period that closes.
            limits: Two lines, with each series' expected count and threshold. They are NaN if the method gave none.
            rows: The row of each series in the count matrix.
            observe_again: Returns the counts of an earlier period for some of the series, with the late cases.
            growth: If the share is watched, the factor by which late reports have changed the denominator of each
                earlier period and series. The thresholds change by the same factor.
        """
        now, earlier = block.period, []
        past, silence, before = self._recall(now, limits, rows)
        if growth is not None:
            past *= growth[:, None]
        has_cases = block.figures["count"] > 0
        if late is not None:
            covered = range(now - self.periods + 1 - block.span, now)
            came, loaded = (late.by_period(covered, rows, each) for each in (~late.is_history, late.is_history))
            has_cases |= (came + loaded > 0).any(axis=0)
            for line, period in enumerate(range(now - self.periods, now)):
                within = slice(line, line + block.span)
                past[line][:, loaded[within].any(axis=0)] = np.nan
                gained = came[within].sum(axis=0)
                if (columns := np.flatnonzero((gained > 0) & np.isfinite(past[line, _UPPER]))).size:
                    observed = observe_again(period, columns)
                    if (over := (observed.count > past[line, _UPPER, columns]) & observed.may_alarm).any():
                        earlier.append(self._alarms(block, period, past, columns, observed, over, gained))
                        past[line][:, columns[over]] = np.nan

        lowered = (silence > 0) & (silence <= self._longest_silence) & ~(limits[_UPPER] >= before[_UPPER])
        kept = np.where(lowered & np.isfinite(before[_UPPER]), before, limits).astype(np.float32)
        self.state = {
            _PERIOD: np.array([now]),
            _LIMITS: np.concatenate([past[1:], np.where(block.status == ALARM, np.float32(np.nan), kept)[None]]),
            _SILENCE: np.where(has_cases, 0, np.minimum(silence, self._longest_silence) + 1).astype(np.int16),
            _BEFORE_SILENCE: kept,
        }
        return earlier

    def _recall(self, now: int, limits: Floats, rows: Ints) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return copies of the stored limits, lengths of silence and limits before it, with the new series added."""
        size, known = len(rows), 0
        past = np.full((self.periods, 2, size), np.nan, dtype=np.float32)
        silence, before = np.zeros(size, dtype=np.int16), np.full((2, size), np.nan, dtype=np.float32)
        if self.state and self.state[_PERIOD][0] == now - 1 and len(self.state[_SILENCE]) <= size:
            known = len(self.state[_SILENCE])
            past[..., :known], silence[:known] = self.state[_LIMITS], self.state[_SILENCE]
            before[:, :known] = self.state[_BEFORE_SILENCE]
        if known < size:
            # A series that begins with late cases had only zeros before, so its present threshold held then too.
            periods, first = np.arange(now - self.periods, now), self._calendar.monitor_from
            empty = known + np.flatnonzero(~self._count_matrix.known_counts(periods, rows[known:]).any(axis=0))
            past[..., empty] = limits[:, empty]
            if first is not None:
                past[periods < self._calendar.period_holding(first)] = np.nan
        return past, silence, before

    def _alarms(
        self,
        block: Assessments,
        period: int,
        past: NDArray[Any],
        columns: Ints,
        observed: Observed,
        over: Flags,
        gained: Floats,
    ) -> Assessments:
        """Return the block of an earlier period, for those of the `columns` that are now `over` their threshold."""
        columns, count = columns[over], observed.count[over]
        expected, upper = past[period - block.period][:, columns].astype(np.float64)
        # A sum or a chart can bring one threshold close to the expected count, which would overrate the excess.
        widest = np.fmax.reduce(past[:, _UPPER, columns] - past[:, _EXPECTED, columns])
        unit = np.fmax(widest, np.fmax(_LEAST_DEVIATIONS * np.sqrt(expected.clip(0)), 0.5))
        decision, reason = Decision(over[over], score=1 + (count - upper) / unit), no_reasons(len(columns))
        close = self._calendar.label(block.period)
        reason[:] = [f"{plural(int(cases), 'case')} came late, at the close of {close}" for cases in gained[columns]]
        prefix_reason(reason, observed.incomplete[over], INCOMPLETE)
        prefix_reason(reason, np.full(len(columns), block.span > 1), ROLLING)
        figures = figures_of(count, Forecast(expected, upper, reason), decision, decision.alarm)
        series, status = [block.series[each] for each in columns.tolist()], np.full(len(columns), ALARM, dtype=np.int8)
        return Assessments(block.method, period, series, figures, status, reason, span=block.span, late=True)
