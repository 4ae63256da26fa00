"""A detector: one method with its options, applied to the series that it watches.

The detector prepares the method's input from the count matrix, and turns its output into assessments.
"""

from typing import Any

import numpy as np

from stream_detect.methods.base import Floats, Forecast, History, Ints, Method, Observed, State, has_reason
from stream_detect.methods.registry import method_of
from stream_detect.methods.rule import Rule
from stream_detect.methods.validation import validate_decision, validate_forecast, validate_state
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.late.reassessment import Outcome, reassess
from stream_detect.monitor.level_changes import LevelChanges
from stream_detect.monitor.method_failure import UnbuiltMethod, report_failure
from stream_detect.monitor.results import (
    MISSING,
    NO_FORECAST,
    ROLLING,
    SILENT,
    add_gap_reasons,
    figures_of,
    prefix_reason,
)
from stream_detect.monitor.rolling_weeks import MethodPeriods
from stream_detect.monitor.rules import assess_rule

__all__ = ["MISSING", "SILENT", "Detector", "copy_state"]


class Detector:
    """Runs the method of one `[[detector]]` table. A failure of the method never reaches the caller.

    Attributes:
        method: The instance of the method. A worker saves and restores its `state`.
        span: The number of periods in each count that the method sees: 7 for a weekly method on days, and else 1.
        reassessments: The number of later closes at which each week is assessed again.
        raises_early_alarms: Whether the method can be applied to a period that is still open.
    """

    def __init__(
        self, options: DetectorSettings, settings: ResolvedSettings, count_matrix: CountMatrix, levels: LevelChanges
    ) -> None:
        self.options = options
        self.levels = levels
        self._settings = settings
        self._count_matrix = count_matrix
        self._series_considered = 0
        self._series: list[SeriesKey] = []
        # These have one element for each series. The last gives the index of its condition's overall total.
        self._rows = self._first_periods = self._population_columns = self._totals = np.empty(0, dtype=np.int64)
        self.span = 7 // settings.calendar.period_days if method_of(options).weekly_only else 1
        self.reassessments, self.raises_early_alarms = 0, False
        self.method = self._build_method()
        self._initial_state = self.method.state
        if self.reassessments:
            count_matrix.keep_reporting_triangle(self.span, self.reassessments)

    @property
    def state(self) -> State:
        """All that the detector carries from one close to the next. A worker saves and restores it."""
        return self.method.state

    @state.setter
    def state(self, state: State) -> None:
        self.method.state = state

    def history(self, period: int) -> History:
        """Return what the method may know before the period."""
        self._take_in_new_series()
        count_matrix, population, calendar = self._count_matrix, self._settings.population, self._settings.calendar
        rows, places, span = self._rows, self._population_columns, self.span
        steps = MethodPeriods.at(period, span, calendar)
        first = np.maximum(self._first_periods, count_matrix.start) + span - 1

        def reported(periods: Ints, columns: Ints) -> Floats:
            lasts = steps.last_periods(periods)
            result = count_matrix.complete_counts(lasts, rows[columns], span)
            if lasts.size and columns.size and lasts.min() < first[columns].max():
                result[lasts[:, None] < first[columns]] = np.nan
            return result

        def counts(periods: Ints, columns: Ints) -> Floats:
            result, lasts = reported(periods, columns), steps.last_periods(periods)
            count_matrix.confirmed_excess.remove(result, lasts, rows[columns], span)
            for first_day, last_day in self.options.exclude:
                begin, end = calendar.period_holding(first_day), calendar.period_holding(last_day)
                result[(begin <= lasts) & (lasts < end + span)] = np.nan
            if self.reassessments:
                result[periods >= steps.now - self.reassessments] = np.nan  # Their reports are still arriving.
            return result

        history = History(
            calendar=steps.calendar,
            period=steps.now,
            series=self._series,
            held=np.maximum((period - first) // span, 0),
            counts=counts,
            reported=reported,
            population=lambda periods, columns: population.at(steps.last_periods(periods), places[columns]),
            regions=self._settings.regions,
        )
        return self.levels.adjust(history, rows, steps)

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        """Assess every series in the period, and advance the method's state. Return None if it watches no series.

        If the method fails, every series is `not_assessed` with the reason, and the state stays as it was.
        """
        history = self.history(period)
        if not history.series:
            return None
        if isinstance(self.method, Rule):
            return assess_rule(self.method, history, self._rows, self._count_matrix, current)
        steps = MethodPeriods.at(period, self.span, self._settings.calendar)
        observed, count = self._observe(period, current)
        state = self.method.state
        try:
            # The method works on a copy, so that a failure cannot leave the state half advanced.
            self.method.state = copy_state(steps.own_state(state) or self._initial_state)
            forecast, decision, caveats, earlier = self._decide(history, steps, observed, current)
            validate_decision(decision, len(count))
            validate_state(self.method.state)
            state = steps.with_own_state(state, self.method.state)
        except Exception as error:
            self.method = self._build_method()  # The failure may also have spoilt what the instance caches.
            return self._failed(period, count, error)
        finally:
            self.method.state = state

        reason = forecast.reason.copy()
        unknown = np.isnan(forecast.expected) & np.isnan(forecast.upper) & ~decision.alarm
        reason[unknown & ~(has_own_reason := has_reason(reason))] = NO_FORECAST
        alarm = decision.alarm & ~has_own_reason & ~np.isnan(observed.count)
        add_gap_reasons(reason, count, observed.incomplete, current.silent)
        # A partial count over the threshold is an alarm. Under it, it proves nothing.
        status = np.where(alarm, ALARM, np.where(has_reason(reason), NOT_ASSESSED, OK)).astype(np.int8)
        figures = figures_of(count, forecast, decision, status != NOT_ASSESSED)
        for index, caveat in caveats.items():
            if alarm[index]:
                reason[index] = "; ".join(filter(None, [caveat, reason[index]]))
        if self.span > 1:
            prefix_reason(reason, alarm, ROLLING)
        name, kind = self.options.label, self.method.alarm_kind
        return Assessments(
            name, period, self._series, figures, status, reason, span=self.span, earlier=earlier, kind=kind
        )

    def _build_method(self) -> Method[Any, Any]:
        try:
            method = method_of(self.options)(self.options)
            validate_state(method.state)
            self.reassessments, self.raises_early_alarms = method.reassessed, method.raises_early_alarms
        except Exception as error:
            return UnbuiltMethod(self.options, error)
        return method

    def _failed(self, period: int, count: Floats, error: Exception) -> Assessments:
        name, size = self.options.label, len(count)
        reason = np.full(size, report_failure(name, self._settings.calendar.label(period), error), dtype=object)
        figures = dict.fromkeys(FIGURES, np.full(size, np.nan)) | {"count": count}
        status = np.full(size, NOT_ASSESSED, dtype=np.int8)
        return Assessments(name, period, self._series, figures, status, reason, span=self.span)

    def _forecast(self, history: History) -> Forecast:
        forecast: Forecast = self.method.forecast(history)
        validate_forecast(forecast, len(history.series))
        return forecast

    def _observe(self, period: int, current: PeriodCounts) -> tuple[Observed, Floats]:
        """Return the period's counts as the method sees them, and as people are shown them.

        The two differ if no report at all came: people are shown a 0, and the method sees a missing count.
        """
        rows, span, (least, periods) = self._rows, self.span, self.options.min_cases
        count, missing, incomplete = current.count[rows], current.missing[rows], current.incomplete[rows]
        before = range(max(period + 1 - periods * span, self._count_matrix.start), period)
        if span > 1:
            rest, gaps = self._count_matrix.so_far(range(period + 1 - span, period), rows, current)
            recent_cases = self._count_matrix.so_far(before, rows, current)[0] + count
            count, missing, incomplete = count + rest, missing & (rest == 0), incomplete | gaps
        else:
            recent_cases = self._count_matrix.known_counts(np.array(before, dtype=np.int64), rows).sum(axis=0) + count
        usable, shown = np.where(missing | current.silent, np.nan, count), np.where(missing, np.nan, count)
        return Observed(usable, incomplete & ~missing, recent_cases, recent_cases >= least), shown

    def _observe_again(self, last: int, current: PeriodCounts) -> Observed:
        """Return the counts of the week that ends with the earlier period `last`, with the delayed reports so far."""
        (least, periods), end = self.options.min_cases, last + 1
        count, incomplete = self._count_matrix.so_far(range(end - self.span, end), self._rows, current)
        recent_cases = self._count_matrix.so_far(range(end - periods * self.span, end), self._rows, current)[0]
        return Observed(count, incomplete, recent_cases, recent_cases >= least)

    def _decide(self, history: History, steps: MethodPeriods, observed: Observed, current: PeriodCounts) -> Outcome:
        forecast = self._forecast(history)
        if not (lags := self.reassessments):
            return Outcome(forecast, self.method.assess(forecast, observed), {}, [])
        reporting_triangle, calendar = self._count_matrix.reporting_triangle, self._settings.calendar
        assert reporting_triangle

        def known(weeks: Ints, columns: Ints) -> Floats:
            return reporting_triangle.known(steps.last_periods(weeks), self._rows[columns], lags)

        lasts = steps.last_periods(steps.now - np.arange(1, lags + 1)).tolist()
        weeks = [observed, *(self._observe_again(last, current) for last in lasts)]
        return reassess(self.method, history, steps, calendar, forecast, weeks=weeks, known=known, totals=self._totals)

    def _take_in_new_series(self) -> None:
        series_index, conditions = self._count_matrix.series_index, self.options.conditions
        new, self._series_considered = series_index.watched[self._series_considered :], len(series_index.watched)
        rows = [row for row in new if conditions is None or series_index.keys[row].condition in conditions]
        if self.method.alarm_kind == "rule":  # A rule counts all strata of a region together.
            rows = [row for row in rows if set(series_index.keys[row].strata) <= {TOTAL}]
        if not rows:
            return
        series = [series_index.keys[row] for row in rows]
        since = {name: self._settings.calendar.period_holding(day) for name, day in self._settings.series.since.items()}
        self._series = [*self._series, *series]  # This is a new list, because earlier assessments keep the old one.
        self._rows = np.concatenate([self._rows, rows])
        self._first_periods = np.concatenate([self._first_periods, [since.get(key.condition, 0) for key in series]])
        self._population_columns = np.concatenate([self._population_columns, self._settings.population.columns(series)])
        if self.reassessments:
            whole = (TOTAL, (TOTAL,) * len(self._settings.strata))
            total = {key.condition: column for column, key in enumerate(self._series) if key[1:] == whole}
            self._totals = np.array([total[key.condition] for key in self._series])


def copy_state(state: State) -> State:
    """Return a copy that shares no array with the original. Each array keeps its layout in memory."""
    return {name: array.copy(order="K") for name, array in state.items()}
