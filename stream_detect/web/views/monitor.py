"""What a monitor's closes show of one series, of one period and of all alarms. The server and the report share it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.assessment import STATUSES
from stream_detect.model.errors import InputError, quote
from stream_detect.model.series import TOTAL, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.engine import Monitor
from stream_detect.web.schemas import Figures, Gap, Gaps, Grid, GridRow, LateAlarm, PeriodView, SeriesView, Track
from stream_detect.web.views.assessment_history import FORGOTTEN, KEPT_FIGURES, Lane, Late, Trace
from stream_detect.web.views.breakdowns import splits
from stream_detect.web.views.entry_index import Journal, Lines
from stream_detect.web.views.nowcasts import estimates
from stream_detect.web.views.return_levels import return_levels

_GRID_ROWS = 100
_GAPS_SHOWN = 200
_RECENT_PERIODS = 13  # after which an alarm does half as much for its series' place in the grid


class NotFoundError(InputError):
    """There is no such series, period or episode."""


class Views:
    """Give each page that the monitor closes to `journal` and its assessments to `trace`, and move `last` on."""

    def __init__(self, settings: ResolvedSettings, monitor: Monitor, series_sources: Sequence[SeriesSource]) -> None:
        self.trace = Trace()
        self.journal = Journal(monitor.count_matrix.series_index, series_sources)
        self.last = 0
        self._settings = settings
        self._monitor = monitor
        self._series_sources = series_sources
        self._rows: dict[SeriesKey, int] = {}

    @property
    def rows(self) -> dict[SeriesKey, int]:
        """The series that exist, each with its row in the monitor's tally."""
        series_index = self._monitor.count_matrix.series_index
        self._rows.update((series_index.keys[row], row) for row in series_index.watched[len(self._rows) :])
        return self._rows

    def series(self, key: SeriesKey) -> SeriesView:
        lines, periods = self._lines(key), range(self._monitor.count_matrix.start, self.last + 1)
        total = SeriesKey(key.condition, TOTAL, (TOTAL,) * len(key.strata))
        pool = None if key == total else self._lines(total)
        nowcast, reason = estimates(lines, pool, self.last, self._settings.calendar)
        return SeriesView(
            *self._names(key),
            **self._axis(periods),
            count=_figures(self._timely_counts(key, lines, periods)),
            known=_figures(self._known_counts(key, np.array(periods, dtype=np.int64))),
            tracks=[self._track(lane, key, periods) for lane in self.trace.lanes(key)],
            nowcast=nowcast,
            nowcast_reason=reason,
        )

    def period(self, key: SeriesKey, period: int) -> PeriodView:
        lines, label = self._lines(key), self._settings.calendar.label(period)
        if not self._monitor.count_matrix.start <= period <= self.last:
            raise NotFoundError(f"{label} is not among the closed periods")
        history = range(min(self._start(key), period), period + 1)
        parts = splits(
            key, lines, history, self._series_sources, self._settings, lambda k: self.trace.in_alarm(k, period)
        )
        if key.region == TOTAL and not any(key._replace(region=part.value) in self.rows for part in parts[0].parts):
            del parts[0]  # by region, of which the condition has none
        return PeriodView(
            *self._names(key),
            period=label,
            splits=parts,
            return_levels=return_levels(key.condition, period, lambda at: self._known_counts(key, at), self._settings),
        )

    def grid(self, condition: str | None) -> Grid:
        keys = [key for key in self.notable() if condition in (None, key.condition)]
        shown = sorted(keys[:_GRID_ROWS], key=self._reading_order)
        periods = range(max(self._monitor.first_assessed, self._monitor.count_matrix.start), self.last + 1)
        cells = self.trace.cells(shown, periods)
        rows = [GridRow(*self._names(key), cells=each) for key, each in zip(shown, cells, strict=True)]
        return Grid(condition=condition, **self._axis(periods), rows=rows, series_count=len(keys))

    def gaps(self, condition: str | None) -> Gaps:
        found = self.trace.gaps((key for key in self.rows if condition in (None, key.condition)), self.last)
        shown = sorted(found, key=lambda key: (not all(found[key].values()), self._reading_order(key)))[:_GAPS_SHOWN]
        series = [
            Gap(
                *self._names(key),
                reasons={method: reason for method, reason in found[key].items() if reason},
                assessed_by=[method for method, reason in found[key].items() if not reason],
            )
            for key in shown
        ]
        label = self._settings.calendar.label(self.last)
        return Gaps(condition=condition, period=label, series=series, series_count=len(found))

    def notable(self) -> list[SeriesKey]:
        """All series, those with many recent alarms first, and then totals before their parts."""
        alarms = self.trace.recent_alarms(self.last, _RECENT_PERIODS)
        return sorted(self.rows, key=lambda key: (-alarms.get(key, 0), -(key.region, *key.strata).count(TOTAL), key))

    def _track(self, lane: Lane, key: SeriesKey, periods: range) -> Track:
        texts: dict[str, list[Any]] = {name: [None] * len(periods) for name in ("status", "reason", "backlog")}
        figures = np.full((len(KEPT_FIGURES), len(periods)), np.nan)
        for period, kept, column in lane.of(key):
            if (place := period - periods.start) >= 0:
                texts["status"][place] = STATUSES[kept.status[column]]
                texts["reason"][place] = FORGOTTEN if kept.reason is None else kept.reason[column]
                texts["backlog"][place] = kept.backlogs.get(column)
                if kept.figures is not None:
                    figures[:, place] = kept.figures[:, column]
        options = next(
            each
            for each in self._settings.detector
            if each.label == lane.method and key.condition in (each.conditions or [key.condition])
        )
        numbers: dict[str, Any] = dict(zip(KEPT_FIGURES, map(_figures, figures), strict=True))
        kind, late = str(options.__struct_config__.tag), list(map(self._late, lane.late_alarms.get(key, ())))
        return Track(
            method=lane.method,
            kind=kind,
            span=lane.span,
            min_cases=options.min_cases,
            late_alarms=late,
            **texts,
            **numbers,
        )

    def _late(self, late: Late) -> LateAlarm:
        label, block = self._settings.calendar.label, late.block
        figures = {name: block.figure(name, late.column) for name in KEPT_FIGURES}
        return LateAlarm(label(block.period), label(late.raised), reason=block.reason[late.column], **figures)

    def _timely_counts(self, key: SeriesKey, lines: Lines, periods: range) -> Floats:
        own = lines[(lines["bucket"] == lines["period"]) & (lines["period"] >= periods.start)]
        counts = np.bincount(own["period"] - periods.start, own["count"], len(periods)).astype(np.float64)
        counts[: max(self._start(key) - periods.start, 0)] = np.nan
        counts[(counts == 0) & (np.bincount(own["period"] - periods.start, own["missing"], len(periods)) > 0)] = np.nan
        return counts

    def _known_counts(self, key: SeriesKey, periods: Ints) -> Floats:
        counts = self._monitor.count_matrix.complete_counts(periods, np.array([self.rows[key]]))[:, 0]
        return np.where(periods < self._start(key), np.nan, counts)

    def _start(self, key: SeriesKey) -> int:
        since = self._settings.series.since.get(key.condition)
        return max(self._monitor.count_matrix.start, self._settings.calendar.period_holding(since) if since else 0)

    def _lines(self, key: SeriesKey) -> Lines:
        if key not in self.rows:
            name = " ".join([key.condition, key.region, *key.strata])
            raise NotFoundError(f"no closed period has the series {quote(name)}")
        return self.journal.lines(key, self.rows[key])

    def _names(self, key: SeriesKey) -> tuple[str, str, dict[str, str]]:
        return key.condition, key.region, dict(zip(self._settings.strata, key.strata, strict=True))

    def _axis(self, periods: range) -> dict[str, Any]:
        calendar = self._settings.calendar
        return {"periods": list(map(calendar.label, periods)), "dates": list(map(calendar.first_date, periods))}

    def _reading_order(self, key: SeriesKey) -> tuple[object, ...]:
        region = self._settings.regions.get(key.region)
        strata = [(value != TOTAL, value) for value in key.strata]
        return key.condition, key.region != TOTAL, (region and region.name) or key.region, key.region, strata


def _figures(values: Floats) -> Figures:
    return [value if math.isfinite(value) else None for value in values.tolist()]
