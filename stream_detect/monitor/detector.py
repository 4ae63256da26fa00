"""One configured method, applied to the series that it watches."""

import numpy as np

from stream_detect.methods.interface import (
    Flags,
    Floats,
    Forecast,
    History,
    Ints,
    Observed,
    Reasons,
    Verdict,
    has_reason,
)
from stream_detect.methods.registry import build_method
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings import DetectorSettings
from stream_detect.model.setup import Setup
from stream_detect.monitor.tally import Current, Tally

MISSING = "the count is missing"
INCOMPLETE = "incomplete: part of the count is missing"
WEEKLY = "needs weekly periods"
SILENT = "no report at all came for this period"


class Detector:
    def __init__(self, options: DetectorSettings, setup: Setup, tally: Tally) -> None:
        self.options = options
        self.method = build_method(options)
        self._setup = setup
        self._tally = tally
        self._considered = 0
        self._series: list[SeriesKey] = []
        self._rows = self._since = self._places = np.empty(0, dtype=np.int64)

    def history(self, period: int) -> History:
        """What the method may know before the period."""
        self._take_in_new_series()
        tally, population, rows, places = self._tally, self._setup.population, self._rows, self._places
        calendar, first = self._setup.calendar, np.maximum(self._since, tally.start)

        def reported(periods: Ints, columns: Ints) -> Floats:
            result = tally.complete_counts(periods, rows[columns])
            if periods.size and columns.size and periods.min() < first[columns].max():
                result[periods[:, None] < first[columns]] = np.nan
            return result

        def counts(periods: Ints, columns: Ints) -> Floats:
            result = reported(periods, columns)
            for first_day, last_day in self.options.exclude:
                begin, end = calendar.period_holding(first_day), calendar.period_holding(last_day)
                result[(begin <= periods) & (periods <= end)] = np.nan
            return result

        return History(
            calendar=calendar,
            period=period,
            series=self._series,
            held=np.maximum(period - first, 0),
            counts=counts,
            reported=reported,
            population=lambda periods, columns: population.at(periods, places[columns]),
            regions=self._setup.regions,
        )

    def assess(self, period: int, current: Current) -> Assessments | None:
        """Advance the method by one period. None while it has no series to watch."""
        history = self.history(period)
        if not history.series:
            return None
        count, missing = current.count[self._rows], current.missing[self._rows]
        recent_cases = self._cases_before(period) + count
        observed = Observed(
            count=np.where(missing | current.silent, np.nan, count),
            incomplete=current.incomplete[self._rows] & ~missing,
            recent_cases=recent_cases,
            may_alarm=recent_cases >= self.options.min_cases[0],
        )
        if self.method.weekly_only and history.calendar.period != "week":
            empty = np.full(len(count), np.nan)
            forecast, verdict = Forecast(empty, empty, np.full(len(count), WEEKLY, object)), Verdict(empty > 0)
        else:
            forecast = self.method.forecast(history)
            verdict = self.method.assess(forecast, observed)

        reason = forecast.reason.copy()
        ran = ~has_reason(reason) & ~np.isnan(observed.count)
        _add_reason(reason, missing, MISSING)
        _add_reason(reason, observed.incomplete, INCOMPLETE)
        _add_reason(reason, np.full(len(count), current.silent), SILENT)
        # A partial count over the threshold is an alarm. Under it, it proves nothing.
        status = np.where(ran & verdict.alarm, ALARM, np.where(has_reason(reason), NOT_ASSESSED, OK)).astype(np.int8)
        figures = _figures(np.where(missing, np.nan, count), forecast, verdict, status != NOT_ASSESSED)
        return Assessments(self.options.label, period, self._series, figures, status, reason)

    def _cases_before(self, period: int) -> Floats:
        before = np.arange(max(period - self.options.min_cases[1] + 1, self._tally.start), period)
        return np.asarray(self._tally.known_counts(before, self._rows).sum(axis=0))

    def _take_in_new_series(self) -> None:
        catalogue, conditions = self._tally.catalogue, self.options.conditions
        fresh, self._considered = catalogue.watched[self._considered :], len(catalogue.watched)
        rows = [row for row in fresh if conditions is None or catalogue.keys[row].condition in conditions]
        if not rows:
            return
        series = [catalogue.keys[row] for row in rows]
        since = {
            name: self._setup.calendar.period_holding(day) for name, day in self._setup.settings.series.since.items()
        }
        self._series = [*self._series, *series]  # a new list: earlier assessments keep the old one
        self._rows = np.concatenate([self._rows, rows])
        self._since = np.concatenate([self._since, [since.get(key.condition, 0) for key in series]])
        self._places = np.concatenate([self._places, self._setup.population.columns(series)])


def _add_reason(reason: Reasons, where: Flags, text: str) -> None:
    for index in np.flatnonzero(where):
        reason[index] = f"{text}; {reason[index]}" if reason[index] else text


def _figures(count: Floats, forecast: Forecast, verdict: Verdict, assessed: Flags) -> dict[str, Floats]:
    known = {
        "expected": forecast.expected,
        "upper": forecast.upper,
        "excess": count - forecast.expected,
        **vars(verdict),
    }
    empty = np.full(len(count), np.nan)
    figures = {name: empty if known.get(name) is None else np.where(assessed, known[name], np.nan) for name in FIGURES}
    return figures | {"count": count}
