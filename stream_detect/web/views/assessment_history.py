"""Keep the assessments of many closes in memory, so that one series can be followed through them."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Reasons
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.series import SeriesKey

# The excess is not kept, because it follows from the count and the expected count.
KEPT_FIGURES = tuple(name for name in FIGURES if name != "excess")
# This many assessments keep their figures, at 64 bytes each. Older ones keep only their status.
MAX_ASSESSMENTS = 3_000_000
FIGURES_DROPPED = "its figures are too old to be shown; `detect --assessments` has them"


@dataclass
class PeriodResults:
    """This holds one detector's assessments of one period, with one column for each series.

    `figures` has one row for each of KEPT_FIGURES. It and `reason` become None when they are dropped to save memory.
    `expected` always stays, with fewer digits, so that an old episode still has its map and its curve.
    """

    status: NDArray[np.int8]
    expected: NDArray[np.float32]
    backlogs: Mapping[int, str]
    figures: Floats | None
    reason: Reasons | None
    denominators: Floats | None = None


class LateAlarmLocation(NamedTuple):
    """This points to an alarm that late reports raised at the close of a later period, `raised`."""

    raised: int
    block: Assessments
    column: int


@dataclass
class DetectorHistory:
    """This holds one detector's results by period. New series are added at the end, so each keeps its column."""

    method: str
    span: int
    columns: dict[SeriesKey, int] = field(default_factory=dict)
    periods: dict[int, PeriodResults] = field(default_factory=dict)
    late_alarms: dict[SeriesKey, list[LateAlarmLocation]] = field(default_factory=dict)

    def columns_of(self, keys: Sequence[SeriesKey]) -> NDArray[np.int64]:
        """Return the column of each series. One that the detector does not watch gets a column beyond the last."""
        return np.array([self.columns.get(key, len(self.columns)) for key in keys], dtype=np.int64)

    def late_alarm_periods(self, key: SeriesKey) -> set[int]:
        """Return the periods of the series that a later close put in alarm."""
        return {late.block.period for late in self.late_alarms.get(key, ())}

    def in_alarm(self, key: SeriesKey, period: int) -> bool:
        """Tell whether the period was in alarm, either at its own close or at a later one."""
        results, column = self.periods.get(period), self.columns[key]
        at_own_close = results is not None and column < len(results.status) and results.status[column] == ALARM
        return at_own_close or period in self.late_alarm_periods(key)


class AssessmentHistory:
    """This holds the assessments of all detectors.

    Attributes:
        size: The number of assessments that still have their figures.
        clusters: By condition and period, the description of each group of regions that raised an alarm together. Its
            key is the detector's name and the regions.
    """

    def __init__(self) -> None:
        self.size = 0
        self.clusters: dict[tuple[str, int], dict[tuple[str, tuple[str, ...]], str]] = {}
        # Detectors of different conditions may share a name, so the key also has the detector's first series.
        self._detectors: dict[tuple[str, SeriesKey], DetectorHistory] = {}
        self._with_figures: deque[tuple[int, PeriodResults]] = deque()

    def add(self, blocks: Sequence[Assessments]) -> None:
        """Add all detectors' assessments of the next period, and drop the oldest figures if there are too many."""
        for block in blocks:
            identity = block.method, block.series[0]
            detector = self._detectors.setdefault(identity, DetectorHistory(block.method, block.span))
            known = len(detector.columns)
            detector.columns.update((key, column) for column, key in enumerate(block.series[known:], known))
            figures = np.stack([block.figures[name] for name in KEPT_FIGURES])
            expected = block.figures["expected"].astype(np.float32)
            results = PeriodResults(block.status, expected, block.backlogs, figures, block.reason, block.denominators)
            detector.periods[block.period] = results
            self._add_clusters(block)
            for earlier in block.earlier:
                for column in np.flatnonzero(earlier.status == ALARM).tolist():
                    late = LateAlarmLocation(block.period, earlier, column)
                    detector.late_alarms.setdefault(earlier.series[column], []).append(late)
            self._with_figures.append((block.period, results))
            self.size += len(block.status)
        if blocks:
            self.drop_figures(self.size - MAX_ASSESSMENTS, blocks[0].period)

    def drop_figures(self, assessments: int, before: int) -> None:
        """Drop the figures of about so many of the oldest assessments, but only in the periods before `before`."""
        target = self.size - assessments
        while self.size > target and self._with_figures and self._with_figures[0][0] < before:
            _, oldest = self._with_figures.popleft()
            oldest.figures = oldest.reason = oldest.denominators = None
            self.size -= len(oldest.status)

    def figures_before(self, before: int) -> int:
        """Return how many assessments of the periods before `before` still have their figures."""
        return sum(len(results.status) for period, results in self._with_figures if period < before)

    def _add_clusters(self, block: Assessments) -> None:
        found = [(each.condition, each.regions, each.description) for each in block.clusters if each.status == "alarm"]
        if block.kind == "pooled":
            for index, rise in block.rises.items():
                if block.status[index] == ALARM and len(rise.regions) > 1:
                    text = f"{len(rise.regions)} regions had {rise.cases:,} cases against {rise.expected:,.1f} expected"
                    text += f" in {rise.span} periods" * (rise.span > 1)
                    found.append((block.series[index].condition, list(rise.regions), text))
        for condition, regions, text in found:
            self.clusters.setdefault((condition, block.period), {})[block.method, tuple(regions)] = text

    def expected(self, keys: Sequence[SeriesKey], periods: Sequence[int], methods: Sequence[str]) -> Floats:
        """Return the expected counts, with a line for each period and NaN where there is none.

        Each comes from the first of the named detectors that has one. A detector of single periods goes before one
        that assesses totals of several days, whose expected count is spread evenly over them.
        """
        table = np.full((len(periods), len(keys)), np.nan)
        detectors = [detector for detector in self._detectors.values() if detector.method in methods]
        for detector in sorted(detectors, key=lambda each: (each.span, methods.index(each.method))):
            columns = detector.columns_of(keys)
            for line, period in zip(table, periods, strict=True):
                if results := detector.periods.get(period):
                    wanted = np.isnan(line) & (columns < len(results.expected))
                    line[wanted] = results.expected[columns[wanted]] / detector.span
        return table

    def statuses(self, keys: Sequence[SeriesKey], periods: range) -> NDArray[np.int64]:
        """Return ALARM for a series with any alarm, or else NOT_ASSESSED if no detector assessed one of the periods."""
        watching, alarms, unassessed = self._count_detectors(keys, periods)
        return np.select([alarms.any(axis=0), (unassessed == watching).any(axis=0)], [ALARM, NOT_ASSESSED], OK)

    def detectors_of(self, key: SeriesKey) -> list[DetectorHistory]:
        """Return the histories of the detectors that watch the series."""
        return [detector for detector in self._detectors.values() if key in detector.columns]

    def in_alarm(self, key: SeriesKey, period: int) -> bool:
        """Tell whether any detector put the series in alarm for the period."""
        return any(detector.in_alarm(key, period) for detector in self.detectors_of(key))

    def unassessed(self, keys: Iterable[SeriesKey], period: int) -> dict[SeriesKey, dict[str, str | None]]:
        """Find those of the series that a detector could not assess in the period, or that no detector watched.

        Each maps the name of a detector to its reason, or to None if that detector did assess the series.
        """
        by_series: dict[SeriesKey, dict[str, str | None]] = {key: {} for key in keys}
        for detector in self._detectors.values():
            if (results := detector.periods.get(period)) and results.reason is not None:
                for key, status, reason in zip(detector.columns, results.status.tolist(), results.reason, strict=False):
                    if key in by_series:
                        by_series[key][detector.method] = reason if status == NOT_ASSESSED else None
        return {key: reasons for key, reasons in by_series.items() if not reasons or any(reasons.values())}

    def recent_alarms(self, last: int, half_life: float) -> defaultdict[SeriesKey, float]:
        """Count each series' alarms, with a weight that halves for every `half_life` periods before `last`."""
        totals = defaultdict[SeriesKey, float](float)
        for detector in self._detectors.values():
            sums = np.zeros(len(detector.columns))
            for period, results in detector.periods.items():
                sums[: len(results.status)] += (results.status == ALARM) * 0.5 ** ((last - period) / half_life)
            for key, late_alarms in detector.late_alarms.items():
                sums[detector.columns[key]] += sum(0.5 ** ((last - late.raised) / half_life) for late in late_alarms)
            for key, weight in zip(detector.columns, sums.tolist(), strict=True):
                totals[key] += weight
        return totals

    def grid_cells(self, keys: Sequence[SeriesKey], periods: range) -> list[str]:
        """Return a text for each series with one character for each period, as `AlarmGridRow` describes."""
        watching, alarms, unassessed = self._count_detectors(keys, periods)
        cases = [watching == 0, alarms > 0, unassessed == watching, unassessed > 0]
        characters = np.select(cases, [ord(" "), ord("0") + alarms.clip(max=9), ord("-"), ord("~")], ord("."))
        return [row.tobytes().decode() for row in characters.T.astype(np.uint8)]

    def _count_detectors(self, keys: Sequence[SeriesKey], periods: range) -> NDArray[np.int64]:
        """Count, by period and series, the detectors that watched it, that were in alarm, and that could not run."""
        watching, alarms, unassessed = tables = np.zeros((3, len(periods), len(keys)), dtype=np.int64)
        for detector in self._detectors.values():
            columns = detector.columns_of(keys)
            for index, period in enumerate(periods):
                if results := detector.periods.get(period):
                    watched = columns < len(results.status)
                    status = results.status[columns[watched]]
                    watching[index, watched] += 1
                    alarms[index, watched] += status == ALARM
                    unassessed[index, watched] += status == NOT_ASSESSED
            for index, key in enumerate(keys):
                for period in detector.late_alarm_periods(key).intersection(periods):
                    alarms[period - periods.start, index] += 1
        return tables
