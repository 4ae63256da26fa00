"""The assessments of many closes, kept so that one series can be followed through them."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Reasons
from stream_detect.model.assessment import ALARM, NOT_ASSESSED, Assessments
from stream_detect.model.series import SeriesKey

KEPT_FIGURES = ("count", "expected", "upper", "score", "statistic", "p_value", "q_value")
MAX_ASSESSMENTS = 3_000_000  # with their figures, at 64 bytes each. Of older ones, only the status is kept.
FORGOTTEN = "its figures are too old to be shown; `detect --assessments` has them"


@dataclass
class Kept:
    """One detector's assessments of one period."""

    status: NDArray[np.int8]
    backlogs: Mapping[int, str]
    figures: Floats | None  # one row for each of KEPT_FIGURES
    reason: Reasons | None


class Late(NamedTuple):
    """An alarm that late reports raised at a later close than its period's own."""

    raised: int
    block: Assessments
    column: int


class Lane:
    """One detector's. Its series only grow at their end, so each keeps its column."""

    def __init__(self, method: str, span: int) -> None:
        self.method = method
        self.span = span
        self.late_alarms: dict[SeriesKey, list[Late]] = {}
        self.columns: dict[SeriesKey, int] = {}
        self.closes: dict[int, Kept] = {}

    def of(self, key: SeriesKey) -> Iterator[tuple[int, Kept, int]]:
        """Each period in which the series was watched, with that close and the series' column."""
        if (column := self.columns.get(key)) is not None:
            yield from ((period, kept, column) for period, kept in self.closes.items() if column < len(kept.status))

    def in_alarm(self, key: SeriesKey, period: int) -> bool:
        kept, column = self.closes.get(period), self.columns[key]
        at_its_close = kept is not None and column < len(kept.status) and kept.status[column] == ALARM
        return at_its_close or any(late.block.period == period for late in self.late_alarms.get(key, ()))


class Trace:
    def __init__(self) -> None:
        self.size = 0  # the assessments that have their figures
        # Detectors of different conditions may share a name, but not their first series.
        self._lanes: dict[tuple[str, SeriesKey], Lane] = {}
        self._whole: deque[Kept] = deque()

    def add(self, blocks: Sequence[Assessments]) -> None:
        """All detectors' assessments of the next period."""
        for block in blocks:
            lane = self._lanes.setdefault((block.method, block.series[0]), Lane(block.method, block.span))
            had = len(lane.columns)
            lane.columns.update((key, at) for at, key in enumerate(block.series[had:], had))
            figures = np.stack([block.figures[name] for name in KEPT_FIGURES])
            lane.closes[block.period] = kept = Kept(block.status, block.backlogs, figures, block.reason)
            for earlier in block.earlier:
                for index in np.flatnonzero(earlier.status == ALARM).tolist():
                    lane.late_alarms.setdefault(earlier.series[index], []).append(Late(block.period, earlier, index))
            self._whole.append(kept)
            self.size += len(block.status)
        while self.size > MAX_ASSESSMENTS and len(self._whole) > len(blocks):
            oldest = self._whole.popleft()
            oldest.figures = oldest.reason = None
            self.size -= len(oldest.status)

    def lanes(self, key: SeriesKey) -> list[Lane]:
        return [lane for lane in self._lanes.values() if key in lane.columns]

    def in_alarm(self, key: SeriesKey, period: int) -> bool:
        return any(lane.in_alarm(key, period) for lane in self.lanes(key))

    def gaps(self, keys: Iterable[SeriesKey], period: int) -> dict[SeriesKey, dict[str, str | None]]:
        """The series that some detector did not assess, or none did. Each detector has its reason, or None."""
        said: dict[SeriesKey, dict[str, str | None]] = {key: {} for key in keys}
        for lane in self._lanes.values():
            if (kept := lane.closes.get(period)) and kept.reason is not None:
                for key, status, reason in zip(lane.columns, kept.status.tolist(), kept.reason, strict=False):
                    if key in said:
                        said[key][lane.method] = reason if status == NOT_ASSESSED else None
        return {key: reasons for key, reasons in said.items() if not reasons or any(reasons.values())}

    def recent_alarms(self, last: int, half_life: float) -> dict[SeriesKey, float]:
        """By series, its alarms, of which older ones count for less."""
        weights: dict[SeriesKey, float] = {}
        for lane in self._lanes.values():
            sums = np.zeros(len(lane.columns))
            for period, kept in lane.closes.items():
                sums[: len(kept.status)] += (kept.status == ALARM) * 0.5 ** ((last - period) / half_life)
            for key, lates in lane.late_alarms.items():
                sums[lane.columns[key]] += sum(0.5 ** ((last - late.raised) / half_life) for late in lates)
            for key, weight in zip(lane.columns, sums.tolist(), strict=True):
                weights[key] = weights.get(key, 0.0) + weight
        return weights

    def cells(self, keys: Sequence[SeriesKey], periods: range) -> list[str]:
        """For each series, one character a period, as `GridRow` describes them."""
        watching, alarms, idle = np.zeros((3, len(periods), len(keys)), dtype=np.int64)
        for lane in self._lanes.values():
            columns = np.array([lane.columns.get(key, len(lane.columns)) for key in keys], dtype=np.int64)
            for place, period in enumerate(periods):
                if kept := lane.closes.get(period):
                    watched = columns < len(kept.status)
                    status = kept.status[columns[watched]]
                    watching[place, watched] += 1
                    alarms[place, watched] += status == ALARM
                    idle[place, watched] += status == NOT_ASSESSED
            for place, key in enumerate(keys):
                for period in {late.block.period for late in lane.late_alarms.get(key, ())}.intersection(periods):
                    alarms[period - periods.start, place] += 1
        cases = [watching == 0, alarms > 0, idle == watching, idle > 0]
        marks = np.select(cases, [ord(" "), ord("0") + alarms.clip(max=9), ord("-"), ord("~")], ord("."))
        return [row.tobytes().decode() for row in marks.T.astype(np.uint8)]
