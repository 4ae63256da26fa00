"""Find the column that each series of a detector's assessments has in a wider array."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.assessment import Assessments
from stream_detect.model.series import SeriesKey


class SeriesColumns:
    """Looks the series up only when they change. A detector keeps the same list object until it gains a series."""

    def __init__(self, column_of: Callable[[SeriesKey], int]) -> None:
        self._column_of = column_of
        self._known: dict[int, tuple[Sequence[SeriesKey], Ints]] = {}

    def of_period(self, blocks: Iterable[Assessments]) -> list[tuple[Assessments, Ints]]:
        """Return each block of one period with the columns of its series."""
        before, self._known, found = self._known, {}, []
        for block in blocks:
            known = self._known[id(block.series)] = before.get(id(block.series)) or (block.series, self.of(block))
            found.append((block, known[1]))
        return found

    def of(self, block: Assessments) -> Ints:
        """Return the columns of one block's series, without remembering them."""
        return np.array([self._column_of(key) for key in block.series], dtype=np.int64)
