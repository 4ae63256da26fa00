"""A detector: one method with its options, applied to the series that it watches.

The detector prepares the method's input from the count matrix, and turns its output into assessments.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stream_detect.methods.base import Floats, Forecast, History, Ints, Method, Observed, State, has_reason
from stream_detect.methods.multiscale.method import Multiscale, MultiscaleForecast
from stream_detect.methods.registry import method_of
from stream_detect.methods.rule import Rule
from stream_detect.methods.validation import validate_decision, validate_forecast, validate_state
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.series import TOTAL, SeriesList
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.alarms_only import FEWEST_SERIES, decide_alarms_only
from stream_detect.monitor.detectors.method_failure import UnbuiltMethod, report_failure
from stream_detect.monitor.detectors.method_input import PastCounts, observe, observe_again
from stream_detect.monitor.detectors.results import (
    MISSING,
    NO_FORECAST,
    ROLLING,
    SILENT,
    Outcome,
    add_gap_reasons,
    figures_of,
    prefix_reason,
)
from stream_detect.monitor.detectors.rolling_weeks import MethodPeriods
from stream_detect.monitor.detectors.rules import assess_rule
from stream_detect.monitor.detectors.shares import with_denominators
from stream_detect.monitor.late.arrivals import LateEntries, late_entries
from stream_detect.monitor.late.past_thresholds import PREFIX, PastThresholds
from stream_detect.monitor.late.reassessment import reassess
from stream_detect.monitor.late.sums import threshold_for_late_cases, with_late_sums
from stream_detect.monitor.level_changes import LevelChanges

__all__ = ["MISSING", "SILENT", "Detector", "copy_state"]


class Detector:
    """Runs the method of one `[[detector]]` table. A failure of the method never reaches the caller.

    Attributes:
        method: The instance of the method.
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
        self._series = SeriesList()
        # These have one element for each series. The last gives the index of its condition's overall total.
        self._rows = self._first_periods = self._population_columns = self._totals = np.empty(0, dtype=np.int64)
        self.span = 7 // settings.calendar.period_days if method_of(options).weekly_only else 1
        self.reassessments, self.raises_early_alarms, self._has_threshold = 0, False, False
        self.method = self._build_method()
        self._initial_state = self.method.state
        if self.reassessments:
            count_matrix.keep_reporting_triangle(self.span, self.reassessments)
        assesses_late_cases = self._has_threshold and not self.reassessments and self.method.alarm_kind == "outbreak"
        self._past = PastThresholds(settings.calendar, count_matrix) if assesses_late_cases else None
        self._has_run = self._alarms_only = False

    def give_alarms_only(self) -> None:
        """Let the figures of a series that is not in alarm be empty. No bucket may then have late entries."""
        # A limit on false discoveries and a reassessment both need every series.
        self._alarms_only, self._past = self._has_threshold and not self.reassessments, None

    @property
    def state(self) -> State:
        """All that the detector carries from one close to the next. A worker saves and restores it."""
        return self.method.state | self._past.state if self._past else self.method.state

    @state.setter
    def state(self, state: State) -> None:
        self.method.state = {name: array for name, array in state.items() if not name.startswith(PREFIX)}
        if self._past:
            self._past.state = {name: array for name, array in state.items() if name.startswith(PREFIX)}

    @property
    def warm_up_periods(self) -> int | None:
        """The number of latest closes that suffice to rebuild `state`, or None if all are needed.

        It is None until the method has assessed some series, because only that shows whether it remembers anything.
        """
        if not self._has_run or not all(name.startswith(PREFIX) for name in self.state):
            return None
        return self._past.warm_up_periods if self._past else 0

    def history(self, period: int) -> History:
        """Return what the method may know before the period."""
        return self._history(period)

    def _history(self, period: int, current: PeriodCounts | None = None) -> History:
        self._take_in_new_series()
        steps = MethodPeriods.at(period, self.span, calendar := self._settings.calendar)
        first = np.maximum(self._first_periods, self._count_matrix.start) + self.span - 1
        excluded = [
            (calendar.period_holding(begin), calendar.period_holding(end)) for begin, end in self.options.exclude
        ]
        past = PastCounts(self._count_matrix, steps, self._rows, first, excluded, self.reassessments, current)
        return History(
            calendar=steps.calendar,
            period=steps.now,
            series=self._series,
            held=np.maximum((period - first) // self.span, 0),
            counts=past.counts,
            reported=past.reported,
            population=lambda periods, columns: self._population(steps.last_periods(periods), columns),
            regions=self._settings.regions,
            level_steps=self.levels.steps_for(self._rows, steps),
        )

    def _population(self, lasts: Ints, columns: Ints) -> Floats:
        if self.options.watches_share:
            return self._count_matrix.denominators.at(lasts, self._rows[columns], self.span)
        return self._settings.population.at(lasts, self._population_columns[columns])

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        """Assess every series in the period, and advance the method's state. Return None if it watches no series.

        If the method fails, every series is `not_assessed` with the reason, and the state stays as it was.
        """
        history = self.history(period)
        if not history.series:
            return None
        if isinstance(self.method, Rule):
            self._has_run = True
            return assess_rule(self.method, history, self._rows, self._count_matrix, current)
        late = late_entries(current.entries, self._count_matrix, self._settings.calendar) if self._past else None
        block, limits = self._run_method(period, history, current, late)
        self._has_run = self._has_run or bool((block.status != NOT_ASSESSED).any())
        if self.options.watches_share:
            block = with_denominators(block, self._population(np.array([period]), np.arange(len(self._rows)))[0])
        if self._past is None:
            return block

        def again(last: int, columns: Ints) -> Observed:
            return self._observe_again(last, current, self._rows[columns])

        if self.options.watches_share and late is not None:
            lasts, denominators = np.arange(period - self._past.periods, period), self._count_matrix.denominators
            now, before = (denominators.at(lasts, self._rows, self.span, with_late=each) for each in (True, False))
            column = {key: at for at, key in enumerate(block.series)}
            earlier = [
                with_denominators(each, now[each.period - period, [column[key] for key in each.series]])
                for each in self._past.close(block, limits, self._rows, late, again, growth=now / before)
            ]
        else:
            earlier = self._past.close(block, limits, self._rows, late, again)
        return replace(block, earlier=earlier) if earlier else block

    def _run_method(
        self, period: int, history: History, current: PeriodCounts, late: LateEntries | None
    ) -> tuple[Assessments, Floats]:
        """Return the period's assessments, and the expected counts and thresholds, also where a count is missing."""
        steps = MethodPeriods.at(period, self.span, self._settings.calendar)
        observed, count = self._observe(period, current)
        state = self.method.state
        try:
            # The method works on a copy, so that a failure cannot leave the state half advanced.
            self.method.state = copy_state(steps.own_state(state) or self._initial_state)
            forecast, decision, caveats, earlier = self._decide(history, steps, observed, current, late)
            validate_decision(decision, len(count))
            validate_state(self.method.state)
            state = steps.with_own_state(state, self.method.state)
        except Exception as error:
            self.method = self._build_method()  # The failure may also have spoilt what the instance caches.
            return self._failed(period, count, error), np.full((2, len(count)), np.nan)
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
        block = Assessments(name, period, self._series, figures, status, reason, {}, self.span, earlier, kind=kind)
        upper = forecast.upper
        if self._past and isinstance(forecast, MultiscaleForecast):
            upper = threshold_for_late_cases(forecast)
        return block, np.where(has_own_reason, np.nan, [forecast.expected, upper])

    def _build_method(self) -> Method[Any, Any]:
        try:
            method = method_of(self.options)(self.options)
            validate_state(method.state)
            self.reassessments, self._has_threshold = method.reassessed, method.raises_early_alarms
            # The denominator of an open period is still growing, so a high share may yet fall.
            self.raises_early_alarms = self._has_threshold and not self.options.watches_share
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
        return observe(self._count_matrix, current, self._rows, self.span, self.options.min_cases)

    def _observe_again(self, last: int, current: PeriodCounts, rows: Ints) -> Observed:
        return observe_again(self._count_matrix, current, rows, self.span, self.options.min_cases, last)

    def _decide(
        self,
        history: History,
        steps: MethodPeriods,
        observed: Observed,
        current: PeriodCounts,
        late: LateEntries | None,
    ) -> Outcome:
        if self._alarms_only and type(self.method) is Multiscale and len(history.series) >= FEWEST_SERIES:
            return decide_alarms_only(self.method, history, observed)
        forecast = self._forecast(history)
        if not (lags := self.reassessments):
            outcome = Outcome(forecast, self.method.assess(forecast, observed), {}, [])
            if late is None or self.options.watches_share or not isinstance(self.method, Multiscale):
                return outcome
            again = self._history(steps.period, current)
            return with_late_sums(self.method, outcome, observed, late, self._rows, steps, again)
        reporting_triangle, calendar = self._count_matrix.reporting_triangle, self._settings.calendar
        assert reporting_triangle

        def known(weeks: Ints, columns: Ints) -> Floats:
            return reporting_triangle.known(steps.last_periods(weeks), self._rows[columns], lags)

        lasts = steps.last_periods(steps.now - np.arange(1, lags + 1)).tolist()
        weeks = [observed, *(self._observe_again(last, current, self._rows) for last in lasts)]
        return reassess(self.method, history, steps, calendar, forecast, weeks=weeks, known=known, totals=self._totals)

    def _take_in_new_series(self) -> None:
        series_index, conditions = self._count_matrix.series_index, self.options.conditions
        new, self._series_considered = series_index.watched[self._series_considered :], len(series_index.watched)
        rows = [row for row in new if conditions is None or series_index.keys[row].condition in conditions]
        if self.method.alarm_kind == "rule":  # A rule counts all strata of a region together.
            rows = [row for row in rows if set(series_index.keys[row].strata) <= {TOTAL}]
        self._watch(rows)

    def _watch_same_series(self, other: "Detector") -> None:
        """Start from the series that a detector with the same options has taken in. Neither changes them in place."""
        self._series, self._series_considered, self._rows = other._series, other._series_considered, other._rows
        self._first_periods, self._population_columns = other._first_periods, other._population_columns
        self._totals = other._totals

    def _watch(self, rows: list[int]) -> None:
        """Add the series with these rows of the count matrix to those that the detector watches."""
        if not rows:
            return
        series = [self._count_matrix.series_index.keys[row] for row in rows]
        since = {name: self._settings.calendar.period_holding(day) for name, day in self._settings.series.since.items()}
        self._series = self._series.with_more(series)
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
