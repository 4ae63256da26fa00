"""Find the regions that have just come back from a gap in their own reports of a condition.

A region that shares its source with many others can fall silent without a mark on that source's volume. Each condition
is judged alone, because a worker knows the regions only of the conditions of its own shard.
"""

from collections import deque
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.feed_quality.source_volume import GAP_DEVIATIONS, LowRun, dispersion_of, most_missed

_LONGEST_GAP_WEEKS, _LEAST_WEEKS, _USUAL_WEEKS, _KEPT_WEEKS = 8, 4, 8, 26
_NEXT_TO_NOTHING = 0.1  # In a gap, a region sends at most this share of its level.
# There are far more regions than sources, and their counts are smaller, so a gap needs stronger evidence.
_GAP_CHANCE = 0.001
_LEAST_MISSED = 7  # So many cases are all absent with a probability of about `_GAP_CHANCE`, even if they are Poisson.


class RegionBacklog(NamedTuple):
    """The cases of one series that may belong to gaps of its region, or of regions within it.

    Attributes:
        regions: The regions that had a gap, with the largest backlog first.
        sent: All of those regions' cases in the series and period.
        gap: The length of the first region's gap, in periods.
    """

    regions: tuple[str, ...]
    cases: float
    sent: int
    gap: int


class RegionGaps:
    """Keeps the recent *volume* of each row of the count matrix: its cases in one bucket, whatever their dates."""

    def __init__(self, calendar: Calendar) -> None:
        self._week = 7 // calendar.period_days
        self._volumes: deque[Floats] = deque(maxlen=_KEPT_WEEKS * self._week)
        self._period = 0

    def __deepcopy__(self, memo: object) -> "RegionGaps":
        """Return a copy that shares the stored arrays, which never change."""
        twin = copy(self)
        twin._volumes = copy(self._volumes)
        return twin

    def add(self, period: int, volume: Floats) -> None:
        """Take in the volumes of a closed period. A period that was skipped counts as empty."""
        skipped = min(period - self._period - 1, _KEPT_WEEKS * self._week) if self._period else 0
        self._volumes.extend([*[volume[:0]] * skipped, volume.astype(np.float32)])
        self._period = period

    def backlogs(
        self, keys: Sequence[SeriesKey], rows: Ints, cases: Ints, volume: Floats, *, is_open: bool
    ) -> dict[int, RegionBacklog]:
        """Return the backlog of each row that has one in the next bucket.

        Args:
            keys: The series of each row.
            rows: For each entry of the bucket's own period, the rows that it adds to, from the smallest to the total.
            cases: The cases of each of those entries.
            volume: Each row's volume in the bucket.
            is_open: The bucket is still open, so all that a region has sent may belong to its gap.
        """
        if len(self._volumes) <= _LEAST_WEEKS * self._week:
            return {}
        own = np.bincount(rows.ravel(), cases.repeat(rows.shape[1]), len(volume))
        # A backlog is several times the volume of a period in its gap. This test spares most rows the others.
        last = self._volumes[-1]
        jumped = np.flatnonzero((own[: len(last)] > 2) & (_NEXT_TO_NOTHING * own[: len(last)] >= last))
        if not jumped.size:
            return {}
        table, found = self._table(jumped), {}
        gaps, levels = self._gaps(table)
        for column in np.flatnonzero(gaps * levels >= _LEAST_MISSED).tolist():
            key = keys[row := int(jumped[column])]
            is_region = key.condition and set(key.strata) <= {TOTAL}
            if is_region and (run := self._unlikely(table[:, column], int(gaps[column]), levels[column])):
                dated_earlier, usual = volume[row] - own[row], self._usual(table[:, column], run.periods)[-1]
                lacking = run.usual - run.sent - dated_earlier
                missed = min(lacking + GAP_DEVIATIONS * run.deviation, own[row] - (0 if is_open else usual))
                # A region that has sent most of the gap's cases under their own dates has no backlog left.
                if missed > 0 and lacking > dated_earlier:
                    found[row] = run.periods, missed / own[row]
        return self._share_out(found, keys, rows, cases) if found else {}

    def _gaps(self, table: Floats) -> tuple[Ints, Floats]:
        """Return the length of the gap in which each column ends, or 0, and its mean over the two weeks before that."""
        longest = min(_LONGEST_GAP_WEEKS * self._week, len(table) - _LEAST_WEEKS * self._week)
        recent = table[::-1][: (_USUAL_WEEKS + _LONGEST_GAP_WEEKS) * self._week]
        gaps = (recent <= _NEXT_TO_NOTHING * recent.mean(axis=0)).argmin(axis=0)
        gaps[gaps > longest] = 0
        return gaps, np.take_along_axis(recent, gaps + np.arange(2 * self._week)[:, None], axis=0).mean(axis=0)

    def _unlikely(self, volumes: Floats, periods: int, level: float) -> LowRun | None:
        """Return the last periods of the volumes as a run, or None if so few cases may be chance."""
        before, usual = volumes[:-periods], self._usual(volumes, periods)[:-1]
        if usual.sum() < _LEAST_MISSED:
            return None
        # The level follows the last two weeks down, so that the end of a season is not a gap.
        fading = min(1, level * periods / usual.sum())
        run = LowRun(0, dispersion_of(before, self._week))
        for sent, each in zip(volumes[-periods:].tolist(), usual.tolist(), strict=True):
            run.extend(sent, each, max(fading * each, 1e-9))
        return run if run.chance < _GAP_CHANCE else None

    def _usual(self, volumes: Floats, gap: int) -> Floats:
        """Return the usual volume of each period of a gap and of the period after it, by its day of the week."""
        weeks = min(_USUAL_WEEKS, (len(volumes) - gap) // self._week)
        ordered = np.sort(volumes[:-gap][-weeks * self._week :].reshape(weeks, self._week), axis=0)
        median = (ordered[(weeks - 1) // 2] + ordered[weeks // 2]) / 2
        return np.asarray(median[np.arange(gap + 1) % self._week])

    def _share_out(
        self, found: dict[int, tuple[int, float]], keys: Sequence[SeriesKey], rows: Ints, cases: Ints
    ) -> dict[int, RegionBacklog]:
        """Pass each region's backlog on to the rows that its cases add to: its strata, its parts and its totals.

        `found` has the length of each gap, and the share of the region's cases that may belong to it.
        """
        sent: dict[int, dict[int, int]] = {}
        touched = np.isin(rows, list(found)).any(axis=1)
        for its_rows, count in zip(rows[touched].tolist(), cases[touched].tolist(), strict=True):
            region = next(row for row in reversed(its_rows) if row in found)  # The largest gap holds the smaller ones.
            for row in set(its_rows):
                by_region = sent.setdefault(row, {})
                by_region[region] = by_region.get(region, 0) + count
        backlogs, table = {}, self._table(np.array(list(sent)))
        for (row, by_region), volumes in zip(sent.items(), table.T, strict=True):
            parts = {region: found[region][1] * count for region, count in by_region.items()}
            order = sorted(parts, key=lambda region: (-parts[region], keys[region]))
            # An outbreak in one part of the region must not pass for that part's share of the backlog.
            gap = found[order[0]][0]
            most = most_missed(gap * float(volumes[:-gap][-_USUAL_WEEKS * self._week :].mean()))
            names = tuple(keys[region].region for region in order)
            backlogs[row] = RegionBacklog(names, min(sum(parts.values()), most), sum(by_region.values()), gap)
        return backlogs

    def _table(self, rows: Ints) -> Floats:
        """Return the volumes with one line for each period, oldest first. A row is 0 before it existed."""
        table = np.zeros((len(self._volumes), len(rows)))
        for line, volume in zip(table, self._volumes, strict=True):
            existed = rows < len(volume)
            line[existed] = volume[rows[existed]]
        return table
