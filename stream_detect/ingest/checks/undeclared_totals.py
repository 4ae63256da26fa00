"""Warn of totals that nobody declared. They show themselves by being the sum of the rest on nearly every date."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, CellGrid, EncodedColumn
from stream_detect.ingest.layout.column_names import DATE_PARTS, MAYBE_TOTALS, mentions_total, normalize_name
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.model.errors import quote, warn

_ROWS_CHECKED = 100_000
_MIN_MATCHING_SHARE = 0.8  # Some dates may be incomplete, or have a count suppressed.
_BY_CHANCE = 0.01

Counts = NDArray[np.int32]


def warn_of_total_column(file: str, field: str, names: Sequence[str], counts: Counts) -> None:
    """Warn if a column of a wide table is the total of the others. `counts` has one row for each of `names`."""
    counts = counts.clip(0)
    sums = counts.sum(axis=1)
    whole = counts[largest := int(sums.argmax())]
    if _is_total(names[largest], sums, whole, counts.sum(axis=0) - whole):
        warn(
            f"{file}: the column {quote(names[largest])} looks like the total of the others, whose cases then count "
            f"twice. If it is, give --total {quote(f'{field}={names[largest]}')}."
        )


def warn_of_total_rows(grid: CellGrid, layout: Layout, block: Block, days: Counts, counts: Counts) -> set[str]:
    """Warn of values that seem to mark rows of totals in a long table, and return those values.

    Columns that are not read are tried too, because rows that differ only in them are added up.
    """
    block = block.head(_ROWS_CHECKED)
    dates, counts = np.unique(days[:_ROWS_CHECKED], return_inverse=True)[1], counts[:_ROWS_CHECKED].clip(0)
    fields = {pos: name for name, pos in layout.columns.items()}
    named: list[tuple[str, NDArray[np.bool_]]] = []
    for pos in _dimensions(grid, fields):
        column = _merged(block.encoded(pos))
        sums = np.bincount(column.index, counts, len(column.cells))
        marked, mark = column.index == sums.argmax(), column.cells[sums.argmax()]
        whole, rest = (np.bincount(dates, counts * rows) for rows in (marked, ~marked))
        if _is_total(mark, sums, whole, rest) and not any(np.array_equal(marked, rows) for _, rows in named):
            named.append((mark, marked))
            name = fields.get(pos) or grid.names[pos]
            warn(
                f"{grid.name}: the rows with {name} {quote(mark)} look like totals of the others, whose cases then "
                f"count twice. If they are, give --total {quote(f'{name}={mark}')}."
            )
    return {mark for mark, _ in named}


def _dimensions(grid: CellGrid, fields: dict[int, str]) -> Iterable[int]:
    """Return the columns to try. Those that are read come first, so that the advice names one of them if it can."""
    others = {"count", "date", "report_date", *DATE_PARTS}
    positions = [pos for pos, name in enumerate(grid.names) if name and fields.get(pos) not in others]
    return sorted(positions, key=lambda pos: pos not in fields)[:20]


def _merged(column: EncodedColumn) -> EncodedColumn:
    """Merge the cells that differed only in their padding."""
    cells, index = np.unique(np.array(column.cells, dtype=object), return_inverse=True)
    return EncodedColumn(cells.tolist(), index.astype(np.int32)[column.index])


def _is_total(name: str, sums: NDArray[np.number], whole: NDArray[np.number], rest: NDArray[np.number]) -> bool:
    """Say whether `name`, the value with the largest of `sums`, is a total of the other values.

    `whole` is its count on each date, and `rest` is that of all the others.
    """
    if mentions_total(name) or normalize_name(name) in MAYBE_TOTALS:
        return bool(0 < rest.sum() <= 2 * whole.sum())
    if np.count_nonzero(sums) < 3 or np.count_nonzero(sums == sums.max()) > 1:
        return False
    for levels in (1, 2):  # A file may list a nation, its states and also their counties.
        agreeing = whole[(whole > 0) & (levels * whole == rest)]
        # Two Poisson counts of mean m are equal about once in sqrt(4 pi m) times.
        surprising = np.log(4 * np.pi * agreeing).sum() / 2 > -np.log(_BY_CHANCE)
        if surprising and len(agreeing) >= _MIN_MATCHING_SHARE * np.count_nonzero(whole + rest):
            return True
    return False
