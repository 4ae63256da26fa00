"""Look at a file's first rows, to judge what its columns hold."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

from stream_detect.ingest.checks.date_patterns import are_weekly
from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.table import MISSING_MARKS, data_blocks
from stream_detect.model.calendar import Calendar

SAMPLE_ROWS = 1000

_NUMBER = re.compile(r"[-+−]?\d[\d.,'’\s]*([eE][-+]?\d+)?")


class FirstRows:
    """This is a sample of a file's rows, which is read only when it is first needed.

    Args:
        names: The normalized names of the columns.
        taken: The columns that have been given to fields so far. It may still grow after this call.
        missing: The user's own marks for "no value".
    """

    def __init__(self, grid: CellGrid, names: Sequence[str], taken: Mapping[str, int], missing: Iterable[str]) -> None:
        self._missing = MISSING_MARKS.union(missing)
        self._grid, self._names, self._taken = grid, names, taken

    @cached_property
    def _block(self) -> Block:
        dated = (pos for pos, name in enumerate(self._names) if name in (*usual.DATE, *usual.REPORT_DATE))
        return next(data_blocks(self._grid, next(dated, min(self._taken.values(), default=0))))

    @cached_property
    def head(self) -> Block:
        return self._block.head(SAMPLE_ROWS)

    def texts(self, pos: int) -> list[str]:
        """Return a column's cells in the sample."""
        return list(self.head.text(pos).to_pylist())

    def rows(self, positions: Iterable[int]) -> Iterator[tuple[str, ...]]:
        """Return the sample's rows, with only these columns."""
        return zip(*map(self.texts, positions), strict=True)

    def count_distinct(self, positions: Iterable[int]) -> int:
        """Count the distinct combinations of cells that these columns have in the sample."""
        return len(set(self.rows(positions)))

    def distinct_cells(self, pos: int) -> set[str]:
        """Return a column's distinct cells in the whole first block, which may be longer than the sample."""
        return set(self._block.encoded(pos).cells)

    def is_filled(self, pos: int) -> bool:
        return not (self._missing.issuperset(self.texts(pos)) and self._missing.issuperset(self.distinct_cells(pos)))

    def is_numeric(self, pos: int, or_empty: bool = False) -> bool:
        """Say whether at least half of a column's filled cells are numbers. If none is filled, return `or_empty`."""
        cells = [cell for cell in self.texts(pos) if cell not in self._missing]
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells) if cells else or_empty

    def is_ever_above_one(self, pos: int) -> bool:
        """Say whether a column holds anything but 0 and 1, so that it is not just a flag."""
        return not all(cell in MISSING_MARKS or re.fullmatch(r"[01](\.0+)?", cell) for cell in self.texts(pos))

    def has_one_weekday(self, pos: int, calendar: Calendar) -> bool:
        """Say whether all dates of a column fall on the same day of the week."""
        return are_weekly(self.texts(pos), calendar)

    def holds_row_numbers(self, pos: int) -> bool:
        """Say whether a column counts up from 0 or 1."""
        cells = self.texts(pos)
        return len(cells) > 3 and cells in ([str(first + row) for row in range(len(cells))] for first in (0, 1))
