"""One configured method, applied to the series that it watches."""

from dataclasses import replace

import numpy as np

from stream_detect.methods.base import (
    Decision,
    Flags,
    Floats,
    Forecast,
    History,
    Ints,
    Observed,
    Reasons,
    has_reason,
)
from stream_detect.methods.delay.reassessment import Reassessment, learn_delays, reassess_weeks
from stream_detect.methods.registry import build_method
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.rolling_weeks import MethodPeriods, state_of_weekday

MISSING = "the count is missing"
INCOMPLETE = "incomplete: part of the count is missing"
ROLLING = "the count is the total of the 7 days that end with this one"
SILENT = "no report at all came for this period"


class Detector:
    def __init__(self, options: DetectorSettings, settings: ResolvedSettings, count_matrix: CountMatrix) -> None:
        self.options = options
        self.method = build_method(options)
        self._settings = settings
        self._count_matrix = count_matrix
        self._considered = 0
        self._series: list[SeriesKey] = []
        self._rows = self._since = self._places = self._totals = np.empty(0, dtype=np.int64)
        self.span = 7 // settings.calendar.period_days if self.method.weekly_only else 1  # the periods in one count
        if self.method.reassessed:
            count_matrix.keep_reporting_triangle(self.span, self.method.reassessed)

    def history(self, period: int) -> History:
        """What the method may know before the period. A weekly method on days gets weeks that end on this weekday."""
        self._take_in_new_series()
        count_matrix, population, rows, places = self._count_matrix, self._settings.population, self._rows, self._places
        calendar, span = self._settings.calendar, self.span
        steps, first = MethodPeriods.at(period, span, calendar), np.maximum(self._since, count_matrix.start) + span - 1

        def reported(periods: Ints, columns: Ints) -> Floats:
            lasts = steps.last_periods(periods)
            result = count_matrix.complete_counts(lasts, rows[columns], span)
            if lasts.size and columns.size and lasts.min() < first[columns].max():
                result[lasts[:, None] < first[columns]] = np.nan
            return result

        def counts(periods: Ints, columns: Ints) -> Floats:
            result, lasts = reported(periods, columns), steps.last_periods(periods)
            for first_day, last_day in self.options.exclude:
                begin, end = calendar.period_holding(first_day), calendar.period_holding(last_day)
                result[(begin <= lasts) & (lasts < end + span)] = np.nan
            if self.method.reassessed:
                result[periods >= steps.now - self.method.reassessed] = np.nan  # they are still filling up
            return result

        return History(
            calendar=steps.calendar,
            period=steps.now,
            series=self._series,
            held=np.maximum((period - first) // span, 0),
            counts=counts,
            reported=reported,
            population=lambda periods, columns: population.at(steps.last_periods(periods), places[columns]),
            regions=self._settings.regions,
        )

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        """Advance the method by one period. None while it has no series to watch."""
        history = self.history(period)
        if not history.series:
            return None
        steps = MethodPeriods.at(period, self.span, self._settings.calendar)
        earlier: list[Assessments] = []
        observed, count, missing = self._observe(period, current)
        with state_of_weekday(self.method, steps):
            forecast = self._forecast(history)
            if self.method.reassessed:
                latest, earlier = self._reassess(history, steps, forecast, observed, current)
                forecast, decision = latest.forecast, latest.decision
            else:
                decision = self.method.assess(forecast, observed)

        reason = forecast.reason.copy()
        ran = ~has_reason(reason) & ~np.isnan(observed.count)
        _add_reason(reason, missing, MISSING)
        _add_reason(reason, observed.incomplete, INCOMPLETE)
        _add_reason(reason, np.full(len(count), current.silent), SILENT)
        # A partial count over the threshold is an alarm. Under it, it proves nothing.
        status = np.where(ran & decision.alarm, ALARM, np.where(has_reason(reason), NOT_ASSESSED, OK)).astype(np.int8)
        figures = _figures(np.where(missing, np.nan, count), forecast, decision, status != NOT_ASSESSED)
        block = Assessments(self.options.label, period, self._series, figures, status, reason, span=self.span)
        if self.method.reassessed:
            for index in np.flatnonzero(status == ALARM):
                reason[index] = "; ".join(filter(None, [_usually_known(latest.share[index]), reason[index]]))
        if self.span > 1:
            _add_reason(reason, status == ALARM, ROLLING)
        return replace(block, earlier=earlier)

    def _forecast(self, history: History) -> Forecast:
        forecast: Forecast = self.method.forecast(history)
        return forecast

    def _observe(self, period: int, current: PeriodCounts) -> tuple[Observed, Floats, Flags]:
        """Also the count to show, and where there is none."""
        rows, span, (least, steps) = self._rows, self.span, self.options.min_cases
        count, missing, incomplete = current.count[rows], current.missing[rows], current.incomplete[rows]
        before = range(max(period + 1 - steps * span, self._count_matrix.start), period)
        if span > 1:
            rest, gaps = self._count_matrix.so_far(range(period + 1 - span, period), rows, current)
            recent_cases = self._count_matrix.so_far(before, rows, current)[0] + count
            count, missing, incomplete = count + rest, missing & (rest == 0), incomplete | gaps
        else:
            recent_cases = self._count_matrix.known_counts(np.array(before, dtype=np.int64), rows).sum(axis=0) + count
        usable = np.where(missing | current.silent, np.nan, count)
        return Observed(usable, incomplete & ~missing, recent_cases, recent_cases >= least), count, missing

    def _observe_again(self, last: int, current: PeriodCounts) -> Observed:
        """The week that ends with an earlier period, as it is known with the current page."""
        (least, steps), end = self.options.min_cases, last + 1
        count, incomplete = self._count_matrix.so_far(range(end - self.span, end), self._rows, current)
        recent_cases = self._count_matrix.so_far(range(end - steps * self.span, end), self._rows, current)[0]
        return Observed(count, incomplete, recent_cases, recent_cases >= least)

    def _reassess(
        self, history: History, steps: MethodPeriods, forecast: Forecast, observed: Observed, current: PeriodCounts
    ) -> tuple[Reassessment, list[Assessments]]:
        """The look at the new week, and the alarms of earlier ones, oldest first."""
        reporting_triangle, lags, rows = self._count_matrix.reporting_triangle, self.method.reassessed, self._rows
        assert reporting_triangle

        def known(weeks: Ints, columns: Ints) -> Floats:
            return reporting_triangle.known(steps.last_periods(weeks), rows[columns], lags)

        delays = learn_delays(history, known, lags, self._totals)
        lasts = steps.last_periods(steps.now - np.arange(lags + 1)).tolist()
        seen = [observed, *(self._observe_again(last, current) for last in lasts[1:])]
        looks, blocks = reassess_weeks(self.method, forecast, delays, seen), []
        close = f"reassessed at the close of {self._settings.calendar.label(steps.period)}"
        for last, look, counts in reversed(list(zip(lasts, looks, seen, strict=True))[1:]):
            if (alarms := np.flatnonzero(look.decision.alarm)).size:
                figures = _figures(counts.count, look.forecast, look.decision, look.decision.alarm)
                reason = np.array([f"{close}: {_usually_known(share)}" for share in look.share[alarms]], dtype=object)
                _add_reason(reason, counts.incomplete[alarms], INCOMPLETE)
                _add_reason(reason, np.full(len(alarms), self.span > 1), ROLLING)
                series, status = [self._series[index] for index in alarms], np.full(len(alarms), ALARM, dtype=np.int8)
                figures = {name: values[alarms] for name, values in figures.items()}
                blocks.append(Assessments(self.options.label, last, series, figures, status, reason, span=self.span))
        return looks[0], blocks

    def _take_in_new_series(self) -> None:
        series_index, conditions = self._count_matrix.series_index, self.options.conditions
        fresh, self._considered = series_index.watched[self._considered :], len(series_index.watched)
        rows = [row for row in fresh if conditions is None or series_index.keys[row].condition in conditions]
        if not rows:
            return
        series = [series_index.keys[row] for row in rows]
        since = {name: self._settings.calendar.period_holding(day) for name, day in self._settings.series.since.items()}
        self._series = [*self._series, *series]  # a new list: earlier assessments keep the old one
        self._rows = np.concatenate([self._rows, rows])
        self._since = np.concatenate([self._since, [since.get(key.condition, 0) for key in series]])
        self._places = np.concatenate([self._places, self._settings.population.columns(series)])
        if self.method.reassessed:
            whole = (TOTAL, (TOTAL,) * len(self._settings.strata))
            total = {key.condition: column for column, key in enumerate(self._series) if key[1:] == whole}
            self._totals = np.array([total[key.condition] for key in self._series])


def _usually_known(share: float) -> str:
    return f"expected and upper are for the {share:.0%} of cases that are usually known by now"


def _add_reason(reason: Reasons, where: Flags, text: str) -> None:
    for index in np.flatnonzero(where):
        reason[index] = f"{text}; {reason[index]}" if reason[index] else text


def _figures(count: Floats, forecast: Forecast, decision: Decision, assessed: Flags) -> dict[str, Floats]:
    known = {
        "expected": forecast.expected,
        "upper": forecast.upper,
        "excess": count - forecast.expected,
        **vars(decision),
    }
    empty = np.full(len(count), np.nan)
    figures = {name: empty if known.get(name) is None else np.where(assessed, known[name], np.nan) for name in FIGURES}
    return figures | {"count": count}
