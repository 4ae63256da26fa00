"""A file's first rows, by which its columns are judged."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from stream_detect.ingest.formats.grid import Block, Grid, distinct
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.table import MISSING_MARKS, filled_blocks

_NUMBER = re.compile(r"[-+−]?\d[\d.,'’\s]*([eE][-+]?\d+)?")


class Sample:
    """Read when first needed. `names` are loosely spelt, and `taken` holds the places of the fields found by then."""

    def __init__(self, grid: Grid, names: Sequence[str], taken: Mapping[str, int]) -> None:
        self._grid, self._names, self._taken = grid, names, taken

    @cached_property
    def _block(self) -> Block:
        dated = (place for place, name in enumerate(self._names) if name in (*usual.DATE, *usual.REPORT_DATE))
        return next(filled_blocks(self._grid, next(dated, min(self._taken.values(), default=0))))

    @cached_property
    def first_rows(self) -> Block:
        return self._block.only(np.arange(len(self._block.rows)) < 1000)

    def first(self, place: int) -> list[str]:
        return list(self.first_rows.text(place).to_pylist())

    def cells(self, place: int) -> set[str]:
        return set(distinct(self._block.cells(place)).cells)

    def is_filled(self, place: int) -> bool:
        return not (MISSING_MARKS.issuperset(self.first(place)) and MISSING_MARKS.issuperset(self.cells(place)))

    def is_numeric(self, place: int, or_empty: bool = False) -> bool:
        """Mostly: a few bad cells are faults of their rows."""
        cells = [cell for cell in self.first(place) if cell not in MISSING_MARKS]
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells) if cells else or_empty

    def is_ever_above_one(self, place: int) -> bool:
        return not all(cell in MISSING_MARKS or re.fullmatch(r"[01](\.0+)?", cell) for cell in self.first(place))

    def numbers_the_rows(self, place: int) -> bool:
        cells = self.first(place)
        return len(cells) > 3 and cells in ([str(first + row) for row in range(len(cells))] for first in (0, 1))
