"""Build the views that need a monitor's history: one series, one period, the alarm grid and the unassessed series."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.assessment import STATUSES
from stream_detect.model.errors import InputError, quote
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.engine import Engine
from stream_detect.web import schemas
from stream_detect.web.views.assessment_history import (
    FIGURES_DROPPED,
    KEPT_FIGURES,
    AssessmentHistory,
    DetectorHistory,
    LateAlarmLocation,
)
from stream_detect.web.views.breakdowns import USUAL_PERIODS, breakdowns
from stream_detect.web.views.entry_index import EntryIndex, IndexedEntries
from stream_detect.web.views.episodes import detectors_watching, named_strata
from stream_detect.web.views.nowcasts import nowcast_estimates
from stream_detect.web.views.return_levels import return_levels

_GRID_ROWS = 100
_UNASSESSED_SHOWN = 200
# After this many periods, an alarm does half as much to earn its series a place in the grid.
_ALARM_HALF_LIFE = 13
_OF_MAPS = ("scan", "pooled")


class NotFoundError(InputError):
    """There is no such series, period or episode."""


class MonitorViews:
    """This answers questions about the periods that a monitor has closed, for both `serve` and the bulletin.

    After each close, the owner adds the assessments to `assessment_history` and the bucket to `entry_index`, and sets
    `last` to the period that was closed. It adds to `unscanned` each period whose scans it has skipped.
    """

    def __init__(self, settings: ResolvedSettings, engine: Engine, series_sources: Sequence[SeriesSource]) -> None:
        self.assessment_history = AssessmentHistory()
        self.entry_index = EntryIndex(engine.count_matrix.series_index, series_sources, settings.regions)
        self.unscanned: set[int] = set()
        self.last = 0
        self.settings = settings
        self._engine = engine
        self._counts = engine.count_matrix
        self._series_sources = series_sources
        self._rows: dict[SeriesKey, int] = {}

    @property
    def rows(self) -> dict[SeriesKey, int]:
        """Map each series that exists to its row in the monitor's count matrix."""
        series_index = self._counts.series_index
        self._rows.update((series_index.keys[row], row) for row in series_index.watched[len(self._rows) :])
        return self._rows

    @property
    def periods(self) -> range:
        """Return the closed periods whose counts the monitor still holds."""
        return range(self._counts.start, self.last + 1)

    @property
    def known_periods(self) -> range:
        """Return the closed periods, and after them the open ones up to the last that has a report."""
        return range(self._counts.start, int(self.entry_index.open_entries["period"].max(initial=self.last)) + 1)

    @property
    def feed_events(self) -> list[FeedEvent]:
        """Return the drops and recoveries of sources that the last close found."""
        return self._engine.feed_events

    def totals(self, keys: Sequence[SeriesKey], periods: range) -> tuple[Floats, Flags]:
        """Return the cases that are known now of each of a condition's series, and whether a count is missing."""
        counts, missing = self.entry_index.known_counts(keys, periods).sum(axis=1)
        return counts, missing > 0

    def counts_over_time(self, keys: Sequence[SeriesKey], periods: range) -> Floats:
        """Return the cases that are known now of some series together. A period of which nothing is known is NaN."""
        counts, missing = self.entry_index.known_counts(keys, periods).sum(axis=2)
        unknown = (counts == 0) & ((missing > 0) | np.isin(periods, list(self.entry_index.silent)))
        return np.where(unknown | (np.array(periods) < self._first_period(keys[0])), np.nan, counts)

    def expected(self, keys: Sequence[SeriesKey], periods: range) -> Floats:
        """Return the expected counts by period and series. An open period takes them from the last closed week."""
        week = 7 // self.settings.calendar.period_days
        closed = [min(period, self.last - (self.last - period) % week) for period in periods]
        # A detector of a whole map expects a share of all cases, which rises with an outbreak. So it comes last.
        watching = detectors_watching(keys[0].condition, self.settings)
        methods = [each.label for each in sorted(watching, key=lambda each: each.__struct_config__.tag in _OF_MAPS)]
        return self.assessment_history.expected(keys, closed, methods)

    def shortest_span(self, condition: str) -> int:
        """Return the fewest periods whose total a detector of the condition's total assesses."""
        total = SeriesKey(condition, TOTAL, (TOTAL,) * len(self.settings.strata))
        return min((detector.span for detector in self.assessment_history.detectors_of(total)), default=1)

    def splits(
        self, keys: Sequence[SeriesKey], periods: range, in_alarm: Callable[[SeriesKey], bool]
    ) -> list[schemas.Breakdown]:
        """Break down the cases that are known now. The arguments are those of `breakdowns`."""
        start = min(max(periods.start - USUAL_PERIODS, self._first_period(keys[0])), periods.start)
        entries = self.entry_index.known_entries(keys, range(start, periods.stop))
        usual = range(start, periods.start)
        splits = list(breakdowns(keys, entries, periods, usual, self._series_sources, self.settings, in_alarm))
        if keys[0].region == TOTAL and keys[0]._replace(region=UNKNOWN) not in self.rows:
            has_regions = any(part.value != UNKNOWN for part in splits[0].parts)
            return splits if has_regions else splits[1:]  # The first breakdown is by region.
        return splits

    def too_old(self, period: int) -> NotFoundError:
        return NotFoundError(f"the monitor no longer holds the counts of {self.settings.calendar.label(period)}")

    def series(self, key: SeriesKey) -> schemas.SeriesView:
        """Return a series' counts, assessments and nowcast over time. Raise NotFoundError if it does not exist."""
        entries, total = self._entries(key), SeriesKey(key.condition, TOTAL, (TOTAL,) * len(key.strata))
        total_entries = None if key == total else self._entries(total)
        nowcast, reason = nowcast_estimates(entries, total_entries, self.last, self.settings.calendar)
        calendar, open_periods = self.settings.calendar, range(self.last + 1, self.known_periods.stop)
        so_far = json_figures(self.counts_over_time([key], open_periods))
        since_close = self.entry_index.known_counts([key], self.periods, only_open=True)[0, :, 0]
        return schemas.SeriesView(
            *self._series_fields(key),
            **self.time_axis(self.periods),
            count=json_figures(self._timely_counts(key, entries)),
            known=json_figures(self._known_counts(key, np.array(self.periods, dtype=np.int64)) + since_close),
            open_periods=[
                schemas.OpenPeriod(calendar.label(period), calendar.first_date(period), count)
                for period, count in zip(open_periods, so_far, strict=True)
            ],
            tracks=[self._assessments(detector, key) for detector in self.assessment_history.detectors_of(key)],
            nowcast=nowcast,
            nowcast_reason=reason,
        )

    def period(self, key: SeriesKey, period: int) -> schemas.PeriodView:
        """Return the breakdowns and the return levels of one closed period of a series."""
        self._check_exists(key)
        label = self.settings.calendar.label(period)
        if period not in self.periods:
            raise NotFoundError(f"{label} is not among the closed periods")
        in_alarm = partial(self.assessment_history.in_alarm, period=period)
        splits = self.splits([key], range(period, period + 1), in_alarm)
        levels = return_levels(key.condition, period, partial(self._known_counts, key), self.settings)
        return schemas.PeriodView(*self._series_fields(key), period=label, splits=splits, return_levels=levels)

    def grid(self, condition: str | None) -> schemas.AlarmGrid:
        """Return the alarms over time of the series with the most recent alarms. None stands for all conditions."""
        keys = [key for key in self.by_recent_alarms() if condition in (None, key.condition)]
        shown = sorted(keys[:_GRID_ROWS], key=self._reading_order)
        periods = range(max(self._engine.first_assessed, self._counts.start), self.last + 1)
        rows = [
            schemas.AlarmGridRow(*self._series_fields(key), cells=cells)
            for key, cells in zip(shown, self.assessment_history.grid_cells(shown, periods), strict=True)
        ]
        return schemas.AlarmGrid(condition=condition, **self.time_axis(periods), rows=rows, series_count=len(keys))

    def unassessed(self, condition: str | None) -> schemas.UnassessedList:
        """Return the series that were not fully assessed at the last close. None stands for all conditions."""
        found = self.assessment_history.unassessed(
            (key for key in self.rows if condition in (None, key.condition)), self.last
        )
        keys = sorted(found, key=lambda key: (not all(found[key].values()), self._reading_order(key)))
        series = [
            schemas.UnassessedSeries(
                *self._series_fields(key),
                reasons={method: reason for method, reason in found[key].items() if reason},
                assessed_by=[method for method, reason in found[key].items() if not reason],
            )
            for key in keys[:_UNASSESSED_SHOWN]
        ]
        label = self.settings.calendar.label(self.last)
        return schemas.UnassessedList(condition=condition, period=label, series=series, series_count=len(found))

    def by_recent_alarms(self) -> list[SeriesKey]:
        """Return all series, those with many recent alarms first. Among equals, a total comes before its parts."""
        alarms = self.assessment_history.recent_alarms(self.last, _ALARM_HALF_LIFE)
        return sorted(self.rows, key=lambda key: (-alarms[key], -(key.region, *key.strata).count(TOTAL), key))

    def time_axis(self, periods: range) -> dict[str, Any]:
        """Return the fields `periods` and `dates` of a view."""
        calendar = self.settings.calendar
        return {"periods": list(map(calendar.label, periods)), "dates": list(map(calendar.first_date, periods))}

    def _assessments(self, detector: DetectorHistory, key: SeriesKey) -> schemas.DetectorAssessments:
        periods, column = self.periods, detector.columns[key]
        fields: dict[str, Any] = {name: [None] * len(periods) for name in ("status", "reason", "backlog")}
        figures = np.full((len(KEPT_FIGURES), len(periods)), np.nan)
        # A period that was assessed shows the denominator of its close, and any other shows what is known now.
        denominators = self._counts.denominators.at(np.array(periods), np.array([self.rows[key]]), detector.span)[:, 0]
        for period, results in detector.periods.items():
            # A period from before the series existed has no column for it.
            if (index := period - periods.start) >= 0 and column < len(results.status):
                fields["status"][index] = STATUSES[results.status[column]]
                fields["reason"][index] = FIGURES_DROPPED if results.reason is None else results.reason[column]
                fields["backlog"][index] = results.backlogs.get(column)
                if results.figures is not None:
                    figures[:, index] = results.figures[:, column]
                if results.denominators is not None:
                    denominators[index] = results.denominators[column]
        fields.update(zip(KEPT_FIGURES, map(json_figures, figures), strict=True))
        watching = detectors_watching(key.condition, self.settings)
        options = next(each for each in watching if each.label == detector.method)
        return schemas.DetectorAssessments(
            method=detector.method,
            kind=str(options.__struct_config__.tag),
            span=detector.span,
            min_cases=options.min_cases,
            late_alarms=list(map(self._late_alarm, detector.late_alarms.get(key, ()))),
            denominator=json_figures(denominators) if options.watches_share else None,
            **fields,
        )

    def _late_alarm(self, late: LateAlarmLocation) -> schemas.LateAlarm:
        label, block = self.settings.calendar.label, late.block
        figures = {name: block.figure(name, late.column) for name in KEPT_FIGURES}
        figures["denominator"] = block.denominator(late.column)
        return schemas.LateAlarm(label(block.period), label(late.raised), reason=block.reason[late.column], **figures)

    def _timely_counts(self, key: SeriesKey, entries: IndexedEntries) -> Floats:
        """Return the cases of each period that were reported by its deadline, with NaN where the count is missing."""
        start, size = self.periods.start, len(self.periods)
        timely = entries[(entries["bucket"] == entries["period"]) & (entries["period"] >= start)]
        counts, missing = (np.bincount(timely["period"] - start, timely[name], size) for name in ("count", "missing"))
        is_before_start = np.array(self.periods) < self._first_period(key)
        return np.where(is_before_start | ((counts == 0) & (missing > 0)), np.nan, counts)

    def _known_counts(self, key: SeriesKey, periods: Ints) -> Floats:
        """Return the cases as they are known now, with late reports and corrections."""
        counts = self._counts.complete_counts(periods, np.array([self.rows[key]]))[:, 0]
        return np.where(periods < self._first_period(key), np.nan, counts)

    def _first_period(self, key: SeriesKey) -> int:
        since = self.settings.series.since.get(key.condition)
        return max(self._counts.start, self.settings.calendar.period_holding(since) if since else 0)

    def _check_exists(self, key: SeriesKey) -> None:
        if key not in self.rows:
            name = " ".join([key.condition, key.region, *key.strata])
            raise NotFoundError(f"no closed period has the series {quote(name)}")

    def _entries(self, key: SeriesKey) -> IndexedEntries:
        self._check_exists(key)
        return self.entry_index.entries_of(key, self.rows[key])

    def _series_fields(self, key: SeriesKey) -> tuple[str, str, dict[str, str]]:
        return key.condition, key.region, named_strata(key.strata, self.settings)

    def _reading_order(self, key: SeriesKey) -> tuple[object, ...]:
        """Return a sort key that orders series by condition and by the name of their region, with totals first."""
        region = self.settings.regions.get(key.region)
        strata = [(value != TOTAL, value) for value in key.strata]
        return key.condition, key.region != TOTAL, (region and region.name) or key.region, key.region, strata


def json_figures(values: Floats) -> schemas.Figures:
    return [value if math.isfinite(value) else None for value in values.tolist()]
