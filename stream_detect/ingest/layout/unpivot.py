"""A table with one column a date or week, as the long table that it stands for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.grid import Block, Grid, Header, distinct
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import loosely
from stream_detect.ingest.layout.header_row import DATES_ACROSS, WEEK_ALONE, WEEKS_ACROSS
from stream_detect.ingest.parse.dates import looks_like_a_date

_NAMED = {*usual.AGE, *usual.YEAR, *(name for names in (usual.FIELDS | usual.STRATA).values() for name in names)}


def upright(grid: Grid) -> Grid:
    """Each cell becomes a row, which keeps the number of the row that it was in. A row of totals is left out."""
    if grid.header.across not in (DATES_ACROSS, WEEKS_ACROSS):
        return grid
    names = [name.strip() for name in grid.header.names]
    is_dated = looks_like_a_date if grid.header.across == DATES_ACROSS else WEEK_ALONE.fullmatch
    dated = [place for place, name in enumerate(names) if is_dated(name)]
    keys = names[: dated[0]]
    if loosely(keys[0]) not in _NAMED and set(map(loosely, keys)).isdisjoint(usual.REGION):
        keys[0] = "region"
    dates = pa.array([names[place] for place in dated])

    def turned(block: Block) -> Block:
        # Each row's cells stay together.
        rows, columns = (each.ravel() for each in np.indices((len(block.rows), len(dated))))

        def cells(place: int) -> pa.Array:
            if place < len(keys):
                return block.text(place).take(rows)
            if place == len(keys):
                return dates.take(columns)
            return pa.concat_arrays([block.text(each) for each in dated]).take(columns * len(block.rows) + rows)

        return Block(cache(cells), block.rows[rows], block.broken)

    def blocks() -> Iterator[Block]:
        for block in grid.blocks():
            filled = np.any([distinct(block.cells(place)).where(bool) for place in range(dated[-1] + 1)], axis=0)
            totals, unnamed = np.zeros(len(block.rows), dtype=bool), np.ones(len(block.rows), dtype=bool)
            for key in map(distinct, map(block.cells, range(len(keys)))):
                totals |= unnamed & key.where(usual.says_total)
                unnamed &= ~key.where(bool)
            if (keep := filled & ~totals).any():
                yield turned(block.only(keep))

    return replace(grid, header=Header(grid.header.place, [*keys, grid.header.across, "count"]), blocks=blocks)
