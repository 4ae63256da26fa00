"""Count how often two detectors alarm on the same series in the same period."""

from collections.abc import Iterable, Sequence
from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.evaluate.series_columns import SeriesColumns
from stream_detect.methods.base import Ints
from stream_detect.model.assessment import ALARM, NOT_ASSESSED, OK, STATUSES, Assessments
from stream_detect.model.series import SeriesKey


class Agreement(NamedTuple):
    """The numbers of assessments, by which of the two detectors alarmed."""

    first: str
    second: str
    both: int
    only_first: int
    only_second: int
    neither: int
    left_out: int  # Only one of the two detectors could make these assessments.

    @property
    def compared(self) -> int:
        return self.both + self.only_first + self.only_second + self.neither

    @property
    def share(self) -> float | None:
        """The share of the compared assessments on which the two agree, or None if there is none."""
        return (self.both + self.neither) / self.compared if self.compared else None


def agreements(blocks: Iterable[Assessments], names: Sequence[str]) -> list[Agreement]:
    """Return the agreement of each pair of the named detectors. The blocks must come in order of period."""
    tables = {pair: np.zeros(len(STATUSES) ** 2, dtype=np.int64) for pair in combinations(names, 2)}
    numbers: dict[SeriesKey, int] = {}
    series_columns = SeriesColumns(lambda key: numbers.setdefault(key, len(numbers)))
    for _, period_blocks in groupby(blocks, key=lambda block: block.period):
        placed = series_columns.of_period(period_blocks)
        status: dict[str, NDArray[np.int8]] = {name: np.full(len(numbers), NOT_ASSESSED, np.int8) for name in names}
        for block, columns in placed:
            status[block.method][columns] = block.status
        for (first, second), table in tables.items():
            table += np.bincount(status[first] * len(STATUSES) + status[second], minlength=len(table))
    return [_agreement(*pair, table.reshape(len(STATUSES), -1)) for pair, table in tables.items()]


def _agreement(first: str, second: str, table: Ints) -> Agreement:
    (both, only_first), (only_second, neither) = table[np.ix_([ALARM, OK], [ALARM, OK])].tolist()
    left_out = int(table[NOT_ASSESSED, [ALARM, OK]].sum() + table[[ALARM, OK], NOT_ASSESSED].sum())
    return Agreement(first, second, both, only_first, only_second, neither, left_out)
