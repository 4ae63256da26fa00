"""Totals that nobody declared, told by their figures: on each date they equal the sum of the rest."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, Column, Grid, distinct
from stream_detect.ingest.layout.column_names import MAYBE_TOTALS, loosely, mentions_total
from stream_detect.ingest.layout.column_roles import DATE_PARTS, Layout
from stream_detect.model.errors import quote, warn

_ROWS_SEEN = 100_000
_DATES_THAT_AGREE = 0.8  # some may be cut short, or have a count suppressed
_BY_CHANCE = 0.01

Counts = NDArray[np.int32]


def warn_of_total_column(file: str, field: str, names: Sequence[str], counts: Counts) -> None:
    """`counts` has one row for each of a wide table's columns."""
    counts = counts.clip(0)
    sums = counts.sum(axis=1)
    whole = counts[largest := int(sums.argmax())]
    if _is_total(names[largest], sums, whole, counts.sum(axis=0) - whole):
        warn(
            f"{file}: the column {quote(names[largest])} looks like the total of the others, whose cases then count "
            f"twice. If it is, give --total {quote(f'{field}={names[largest]}')}."
        )


def warn_of_total_rows(grid: Grid, layout: Layout, block: Block, days: Counts, counts: Counts) -> set[str]:
    """Returns the values named. Every column is tried, since rows are summed over those that are not read."""
    block = block.only(np.arange(len(days)) < _ROWS_SEEN)
    dates, counts = np.unique(days[:_ROWS_SEEN], return_inverse=True)[1], counts[:_ROWS_SEEN].clip(0)
    fields = {place: name for name, place in layout.columns.items()}
    named: list[tuple[str, NDArray[np.bool_]]] = []
    for place in _dimensions(grid, fields):
        column = _merged(distinct(block.cells(place)))
        sums = np.bincount(column.index, counts, len(column.cells))
        marked, mark = column.index == sums.argmax(), column.cells[sums.argmax()]
        whole, rest = (np.bincount(dates, counts * rows) for rows in (marked, ~marked))
        if _is_total(mark, sums, whole, rest) and not any(np.array_equal(marked, rows) for _, rows in named):
            named.append((mark, marked))
            name = fields.get(place) or grid.header.names[place].strip()
            warn(
                f"{grid.name}: the rows with {name} {quote(mark)} look like totals of the others, whose cases then "
                f"count twice. If they are, give --total {quote(f'{name}={mark}')}."
            )
    return {mark for mark, _ in named}


def _dimensions(grid: Grid, fields: dict[int, str]) -> Iterable[int]:
    """Those that are read come first, so that advice names one of them if it can."""
    others = {"count", "date", "report_date", *DATE_PARTS}
    places = [place for place, name in enumerate(grid.header.names) if name.strip() and fields.get(place) not in others]
    return sorted(places, key=lambda place: place not in fields)[:20]


def _merged(column: Column) -> Column:
    """Cells that differed only in their padding are one."""
    cells, index = np.unique(np.array(column.cells, dtype=object), return_inverse=True)
    return Column(cells.tolist(), index.astype(np.int32)[column.index])


def _is_total(name: str, sums: NDArray[np.number], whole: NDArray[np.number], rest: NDArray[np.number]) -> bool:
    """Of the largest of `sums`. `whole` is its count on each date, and `rest` that of all others."""
    if mentions_total(name) or loosely(name) in MAYBE_TOTALS:
        return bool(0 < rest.sum() <= 2 * whole.sum())
    if np.count_nonzero(sums) < 3 or np.count_nonzero(sums == sums.max()) > 1:
        return False
    for levels in (1, 2):  # a nation may stand above both its states and their counties
        agreeing = whole[(whole > 0) & (levels * whole == rest)]
        # Two Poisson counts of mean m are equal about once in sqrt(4 pi m) times.
        surprising = np.log(4 * np.pi * agreeing).sum() / 2 > -np.log(_BY_CHANCE)
        if surprising and len(agreeing) >= _DATES_THAT_AGREE * np.count_nonzero(whole + rest):
            return True
    return False
