"""Find lasting changes in the level of each series, so that baselines can follow them.

The search runs once a week, on weekly totals. A step that it finds at one close is used from the next close on, so the
early alarms of a period have the same thresholds as its close.
"""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import NO_STEPS, Flags, Floats, Ints, LevelSteps, State
from stream_detect.methods.levels import step_table
from stream_detect.methods.levels.screening import WEEKS_SCREENED, may_differ_from_last_year
from stream_detect.methods.levels.search import CASES, EXPECTED, FACTOR, FOUND, LEARNT, SERIES, SINCE, find_changes
from stream_detect.methods.levels.spans import WEEKS_READ
from stream_detect.methods.levels.step_table import NO_CHANGES
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.pooled.options import PooledOptions
from stream_detect.methods.registry import method_of
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.model.assessment import Assessments
from stream_detect.model.findings.level_change import LevelChange
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix
from stream_detect.monitor.counts.series_tree import SeriesTree
from stream_detect.monitor.detectors.rolling_weeks import MethodPeriods

_NEXT_WEEK = "next week"
_YEAR, _NORMAL_YEARS, _HALF_WINDOW = 52, 3, 4  # The earlier level is read from so many years, and weeks either side.


class _View(NamedTuple):
    """The options that decide which counts a detector sees. Detectors with the same view have the same steps."""

    exclude: tuple[tuple[dt.date, dt.date], ...]
    per_head: bool
    share: bool

    @classmethod
    def of(cls, options: DetectorSettings) -> "_View":
        return cls(tuple(options.exclude), options.needs_population, options.watches_share)


class _Reports(NamedTuple):
    """The changes that were reported from a table, and the period and the conditions for which they were asked."""

    table: Floats
    asked: object
    changes: list[LevelChange]


class LevelChanges:
    """Each close calls `advance`, then `steps_for` for each detector's history, and last `annotate` for its results.

    Attributes:
        state: All that is carried from one close to the next. It has the week of the next search, and a table of
            changes for each view of the counts. A table's series are rows of the count matrix, and its weeks are the
            numbers of periods, divided by 7 on a daily calendar.
    """

    def __init__(self, settings: ResolvedSettings, count_matrix: CountMatrix) -> None:
        self.state: State = {}
        self._settings, self._count_matrix = settings, count_matrix
        self._week = 7 // settings.calendar.period_days  # This is the number of periods in a week.
        self._tree = SeriesTree(count_matrix.series_index, settings.regions)
        self._followers = [
            options
            for options in settings.detector
            if not isinstance(options, PooledOptions | ScanOptions) and method_of(options).follows_levels(options)
        ]
        self._views = list(map(_View.of, self._followers))
        self._table_names = {view: f"changes {number}" for number, view in enumerate(dict.fromkeys(self._views))}
        self._last_reports = _Reports(NO_CHANGES, None, [])
        # These have one element for each row of the count matrix.
        self._first_periods = self._population_columns = np.empty(0, dtype=np.int64)
        self._watchers = np.empty((0, len(self._followers)), dtype=bool)

    def advance(self, period: int) -> None:
        """Look for changes in all periods before this one that have not been looked at yet."""
        if not self._followers:
            return
        self._take_in_new_series()
        now, first = period // self._week, self._count_matrix.start // self._week + _YEAR
        if _NEXT_WEEK in self.state:
            first = max(first, int(self.state[_NEXT_WEEK][0]))
        if first <= now:
            tables = {name: self._search(view, first, now) for view, name in self._table_names.items()}
            self.state = tables | {_NEXT_WEEK: np.array([now + 1])}

    def steps_for(self, rows: Ints, periods: MethodPeriods) -> Callable[[DetectorSettings], LevelSteps]:
        """Return the function `level_steps` of a `History` whose series have these rows in the count matrix."""
        of_view = cache(lambda view: self._level_steps(self._table(view), rows, periods))
        return lambda options: of_view(_View.of(options))

    def _level_steps(self, table: Floats, rows: Ints, periods: MethodPeriods) -> LevelSteps:
        if not len(table) or not len(rows):
            return NO_STEPS
        column_of = np.full(max(rows.max(), int(table[-1, SERIES])) + 1, -1)
        column_of[rows] = np.arange(len(rows))
        columns = column_of[table[:, SERIES].astype(np.int64)]
        if not (chosen := (self._is_in_use(table, periods.period) & (columns >= 0)).nonzero()[0]).size:
            return NO_STEPS
        since, found = (table[:, each][chosen].astype(np.int64) * self._week for each in (SINCE, FOUND))
        since, learnt = (periods.now - (periods.period - each) // periods.span for each in (since, found + 1))
        return LevelSteps(columns[chosen], since, learnt, table[:, FACTOR][chosen], self._week // periods.span)

    def annotate(self, block: Assessments) -> Assessments:
        """Return the block with `level_changes` and `earlier_levels` filled in."""
        if not any(len(self._table(view)) for view in self._table_names):  # No series has a change of level.
            return block
        # Detectors of different conditions may have the same name.
        condition = block.series[0].condition
        labels = [options.label if _watches(options, [condition])[0] else None for options in self._followers]
        if block.method not in labels:
            return block
        view = self._views[follower := labels.index(block.method)]
        if not len(table := self._table(view)):
            return block
        self._take_in_new_series()
        return replace(
            block,
            level_changes=() if block.late else self._reports_for(follower, table, block.period),
            earlier_levels=self._earlier_levels(view, block),
            earlier=[replace(each, earlier_levels=self._earlier_levels(view, each)) for each in block.earlier],
        )

    def _table(self, view: _View) -> Floats:
        return self.state.get(self._table_names.get(view, ""), NO_CHANGES)

    def _is_in_use(self, table: Floats, period: int) -> Flags:
        """Return True for each change that is a step, and that the baselines of this period allow for."""
        return (table[:, LEARNT] > 0) & (table[:, FOUND] * self._week < period)

    def _search(self, view: _View, first: int, last: int) -> Floats:
        """Return the view's table after the searches of these weeks. Totals go first, since parts take their steps."""
        table, start = self._table(view), self._count_matrix.start // self._week
        table = table.compress((table[:, LEARNT] > 0) & (table[:, SINCE] > start), axis=0)
        weeks = np.arange(max(first - WEEKS_READ, start), last)
        watchers = self._watchers[:, [each == view for each in self._views]]
        watched = np.asarray(watchers.any(axis=1))
        to_search = self._may_have_changed(view, table, watched, last) if first == last else watched
        under_way = []
        for rows in self._tree.by_depth if len(table) or to_search.any() else ():
            due = to_search[rows]
            if (stepped := table[table[:, FOUND] >= first, SERIES]).size:
                due |= watched[rows] & np.isin(self._tree.totals[rows], stepped.astype(np.int64))
            if due.any() and len(found := self._search_rows(view, table, rows[due], weeks, first)):
                learnt = found[:, LEARNT] > 0
                table = step_table.in_order(table, found[learnt]) if learnt.any() else table
                under_way.append(found[~learnt])
        return step_table.in_order(table, *under_way) if under_way else table

    def _may_have_changed(self, view: _View, steps: Floats, watched: Flags, week: int) -> Flags:
        """Return False for each row in which this week's search could find no change of the series' own."""
        result, weeks = np.zeros(len(watched), dtype=bool), np.arange(week - WEEKS_SCREENED, week)

        def work(chunk: Ints) -> None:
            result[chunk] = may_differ_from_last_year(*self._weekly_counts(view, weeks, chunk))

        in_chunks(work, np.flatnonzero(watched), in_a_millisecond=5000)
        result[steps[steps[:, SINCE] > weeks[0], SERIES].astype(np.int64)] = True
        return result & watched

    def _search_rows(self, view: _View, steps: Floats, rows: Ints, weeks: Ints, first: int) -> Floats:
        found, known = [NO_CHANGES], steps.copy()
        known[:, [SINCE, FOUND]] -= weeks[0]

        def work(chunk: Ints) -> None:
            own, of_total = (step_table.row_ranges(steps, each) for each in (chunk, self._tree.totals[chunk]))
            changes = find_changes(*self._weekly_counts(view, weeks, chunk), first - weeks[0], known, own, of_total)
            changes[:, SERIES] = chunk[changes[:, SERIES].astype(np.int64)]
            changes[:, [SINCE, FOUND]] += weeks[0]
            found.append(changes)

        in_chunks(work, rows, most=400)  # Six years of so many series fit in the processor's cache.
        return np.vstack(found)

    def _weekly_counts(self, view: _View, weeks: Ints, rows: Ints) -> tuple[Floats, Floats | None]:
        """Return the counts of these weeks, and the population or the denominator if the view has one."""
        lasts = (weeks + 1) * self._week - 1
        counts = self._counts(view, lasts, rows, self._week)
        if view.per_head:
            people = self._settings.population.at(lasts, self._population_columns[rows])
            return counts, np.where(people > 0, people, np.nan)
        return counts, self._count_matrix.denominators.at(lasts, rows, self._week) if view.share else None

    def _counts(self, view: _View, lasts: Ints, rows: Ints, span: int) -> Floats:
        """Return the totals of the `span` periods that end with each of `lasts`, as the view's baselines see them."""
        count_matrix, calendar = self._count_matrix, self._settings.calendar
        counts = count_matrix.complete_counts(lasts, rows, span)
        count_matrix.confirmed_excess.remove(counts, lasts, rows, span)
        first = np.maximum(self._first_periods[rows], count_matrix.start) + span - 1
        if lasts.min() < first.max():
            counts[lasts[:, None] < first] = np.nan
        for first_day, last_day in view.exclude:
            begin, end = calendar.period_holding(first_day), calendar.period_holding(last_day)
            counts[(begin <= lasts) & (lasts < end + span)] = np.nan
        return counts

    def _reports_for(self, follower: int, table: Floats, period: int) -> list[LevelChange]:
        """Return the reports of the series that a follower watches. The next follower usually needs the same ones."""
        asked = period, self._followers[follower].conditions
        if table is not self._last_reports.table or asked != self._last_reports.asked:
            watched = table[self._watchers[table[:, SERIES].astype(np.int64), follower]]
            self._last_reports = _Reports(table, asked, self._reports(watched, period))
        return list(self._last_reports.changes)

    def _reports(self, table: Floats, period: int) -> list[LevelChange]:
        """Return the steps that are used from this close on, and the rises that have not been learnt yet."""
        learnt, used_from = table[:, LEARNT] > 0, table[:, FOUND] * self._week + 1
        changes = table[(learnt & (used_from == period)) | ((table[:, FACTOR] > 1) & (~learnt | (used_from > period)))]
        return [
            LevelChange(
                series=self._count_matrix.series_index.keys[int(change[SERIES])],
                since=int(change[SINCE]) * self._week,
                through=int(change[FOUND]) * self._week - 1,
                cases=round(change[CASES]),
                expected=float(change[EXPECTED]),
                learnt=bool(change[LEARNT] and change[FOUND] * self._week < period),
                returns=step_table.is_return(table, change),
            )
            for change in changes[step_table.is_worth_a_report(table, changes, self._tree.totals)]
        ]

    def _earlier_levels(self, view: _View, block: Assessments) -> dict[int, float]:
        """Return how many times its expected count each alarm's series had before it fell, at this time of year.

        The steps alone would overstate this once a baseline has followed a gradual return, so the counts of the years
        before the fall limit it.
        """
        if not (alarms := block.alarm_indices()):
            return {}
        row_of, week = self._count_matrix.series_index.row_of, block.period // self._week
        rows = {index: row_of.get(block.series[index], -1) for index in alarms}
        steps = step_table.changes_of(self._table(view), rows.values())
        steps = steps[self._is_in_use(steps, block.period)]
        fell = set(steps[(steps[:, FACTOR] < 1) & (steps[:, SINCE] >= week - step_table.MEMORY_WEEKS), SERIES].tolist())
        if not (rows := {index: row for index, row in rows.items() if row in fell}):
            return {}
        years = np.arange(1, step_table.MEMORY_WEEKS // _YEAR + _NORMAL_YEARS + 2)
        back = _YEAR * years[:, None] + np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
        counts = self._counts(view, block.period - self._week * back.ravel(), np.array([*rows.values()]), block.span)
        result, ranges = {}, step_table.row_ranges(steps, np.array([*rows.values()])).tolist()
        for index, (first, end), by_year in zip(rows, ranges, counts.T.reshape(-1, *back.shape), strict=True):
            factor, left = step_table.normal_level(steps[first:end], week)
            if factor <= step_table.SAME_LEVEL:
                continue
            before = by_year[week - back[:, 0] < left][:_NORMAL_YEARS]
            if (known := before[~np.isnan(before)]).size and (expected := block.figure("expected", index)):
                factor = min(factor, float(known.sum()) / known.size / expected)
            if factor > step_table.SAME_LEVEL:
                result[index] = factor
        return result

    def _take_in_new_series(self) -> None:
        self._tree.update()
        if not (series := self._count_matrix.series_index.keys[len(self._first_periods) :]):
            return
        settings = self._settings
        since = {name: settings.calendar.period_holding(day) for name, day in settings.series.since.items()}
        self._first_periods = np.concatenate([self._first_periods, [since.get(key.condition, 0) for key in series]])
        if any(view.per_head for view in self._table_names):
            self._population_columns = np.concatenate([self._population_columns, settings.population.columns(series)])
        conditions = [key.condition for key in series]
        watchers = np.column_stack([_watches(options, conditions) for options in self._followers])
        self._watchers = np.vstack([self._watchers, watchers])


def _watches(options: DetectorSettings, conditions: Sequence[str]) -> list[bool]:
    return [options.conditions is None or condition in options.conditions for condition in conditions]
