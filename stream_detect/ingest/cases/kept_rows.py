"""Keep every cell of the files that are read, so that the rows behind an episode can be written afterwards."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.hl7.identifiers import Identifiers, hashed_part
from stream_detect.ingest.messages import Ints
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.ingest.spill import SpilledBatch, SpillFile

BLOCK_SHIFT = 32  # A row's number is its block's number shifted by this many bits, plus its position in the block.

RowKeeper = Callable[[Block], Ints]


class KeptBlock(NamedTuple):
    """Some rows of one file. `columns` gives the position of each of their cells in `KeptRows.names`."""

    file: str
    columns: Sequence[int]
    cells: SpilledBatch


class KeptRows:
    """Holds the rows in a temporary file with no name, since a pipe cannot be read twice and memory must not grow.

    Attributes:
        reports: The reports that were made from the rows. Their batches have the number of each one's `row`.
    """

    def __init__(self) -> None:
        self.blocks: list[KeptBlock] = []
        self.reports: Sequence[ReportRows] = ()
        self._spill = SpillFile()
        self._columns: dict[tuple[str, int], int] = {}  # A file may have several columns of one name.
        self._identifiers: dict[str | None, Identifiers] = {}

    @property
    def names(self) -> list[str]:
        """The names of the columns of all files. Files share a column that has the same name."""
        return [name for name, _ in self._columns]

    def note_identifiers(self, hashed: str, identifiers: Identifiers) -> None:
        self._identifiers[hashed] = identifiers

    def keeper(self, grid: CellGrid, of_messages: bool = False) -> RowKeeper:
        """Return a function that keeps a block of the grid, and returns the numbers of its rows.

        If the grid holds the reports of HL7 messages, their hashed ids give way to the messages' own numbers.
        """
        own = [pos for pos, name in enumerate(grid.names) if not (of_messages and name in ("id", "revision"))]
        added = Identifiers._fields if of_messages else ()
        columns = self._positions([*added, *(grid.names[pos] for pos in own)])

        @lru_cache(1)  # A block of visits is passed once for each syndrome.
        def keep(block: Block) -> Ints:
            cells = [block.text(pos) for pos in own]
            if of_messages:
                found = (
                    self._identifiers[hashed_part(each)] for each in block.text(grid.names.index("id")).to_pylist()
                )
                cells[:0] = [pa.array(column, pa.string()) for column in zip(*found, strict=True)]
            batch = pa.record_batch(cells, names=list(map(str, columns)))
            self.blocks.append(KeptBlock(grid.name, columns, self._spill.put(batch)))
            return np.arange(len(batch), dtype=np.int64) + ((len(self.blocks) - 1) << BLOCK_SHIFT)

        return keep

    def _positions(self, names: Sequence[str]) -> list[int]:
        seen, positions = Counter[str](), []
        for name in names:
            seen[name] += 1
            positions.append(self._columns.setdefault((name, seen[name]), len(self._columns)))
        return positions
