"""Turn a table with one column for each date or week into a table with one row for each count."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.grid import Block, CellGrid, Header
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.header_row import DATES_ACROSS, WEEK_ALONE, WEEKS_ACROSS
from stream_detect.ingest.parse.dates import looks_like_a_date


def unpivot(grid: CellGrid) -> CellGrid:
    """Return the grid in long form, or unchanged if its columns are not dates or weeks.

    Each count becomes a row that keeps the number of the row it came from. Rows of totals are left out.
    """
    if grid.header.column_dimension not in (DATES_ACROSS, WEEKS_ACROSS):
        return grid
    is_dated = looks_like_a_date if grid.header.column_dimension == DATES_ACROSS else WEEK_ALONE.fullmatch
    dated = [pos for pos, name in enumerate(grid.names) if is_dated(name)]
    keys = grid.names[: dated[0]]
    if normalize_name(keys[0]) not in usual.NOT_DATES and set(map(normalize_name, keys)).isdisjoint(usual.REGION):
        keys[0] = "region"
    dates = pa.array([grid.names[pos] for pos in dated])

    def unpivot_block(block: Block) -> Block:
        # Each row's cells stay together.
        rows, columns = (each.ravel() for each in np.indices((len(block.rows), len(dated))))

        def cells(pos: int) -> pa.Array:
            if pos < len(keys):
                return block.text(pos).take(rows)
            if pos == len(keys):
                return dates.take(columns)
            return pa.concat_arrays([block.text(each) for each in dated]).take(columns * len(block.rows) + rows)

        return Block(cells, block.rows[rows], block.broken)

    def blocks() -> Iterator[Block]:
        for block in grid.blocks():
            filled = np.any([block.encoded(pos).where(bool) for pos in range(dated[-1] + 1)], axis=0)
            totals, unnamed = np.zeros(len(block.rows), dtype=bool), np.ones(len(block.rows), dtype=bool)
            for key in map(block.encoded, range(len(keys))):
                totals |= unnamed & key.where(usual.says_total)
                unnamed &= ~key.where(bool)
            if (keep := filled & ~totals).any():
                yield unpivot_block(block.filter(keep))

    return replace(grid, header=Header(grid.header.pos, [*keys, grid.header.column_dimension, "count"]), blocks=blocks)
