"""Named columns of text cells, and what is wrong with each row."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.feeds.formats.delimited import delimited_grid
from stream_detect.feeds.formats.grid import Block, BrokenRow, Column, Grid, Header, NoHeaderError, distinct
from stream_detect.model.errors import InputError, quote

MISSING_MARKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"})
PROBLEMS_SHOWN = 10

Value = TypeVar("Value")


@dataclass
class Table:
    name: str
    columns: dict[str, Column]
    rows: NDArray[Any]  # what an error calls each row
    decimal_comma: bool = False
    labels: dict[str, str] = field(default_factory=dict)  # the file's own names of the columns
    broken: Mapping[int, BrokenRow] = field(default_factory=dict)
    _faults: list[tuple[NDArray[np.bool_], Callable[[int], str]]] = field(default_factory=list)

    def parse(
        self, name: str, read: Callable[[str], Value], placeholder: Value
    ) -> tuple[list[Value], NDArray[np.int32]]:
        """Read each distinct cell of a column; an absent column is empty. A ValueError is a fault of its rows."""
        column = self.columns.get(name) or Column([""], np.zeros(len(self.rows), dtype=np.int32))
        values, causes, label = [], {}, self.labels.get(name, name)
        for number, cell in enumerate(column.cells):
            try:
                values.append(read(cell))
            except ValueError as error:
                values.append(placeholder)
                causes[number] = f"{label} {quote(cell)} {error}" if cell else f"{label} is empty"
        if causes:
            self.fault(np.isin(column.index, list(causes)), lambda place: causes[column.index[place]])
        return values, column.index

    def values(self, name: str, read: Callable[[str], Value], placeholder: Value, dtype: type = object) -> NDArray[Any]:
        """As `parse`, with one value a row."""
        values, index = self.parse(name, read, placeholder)
        return np.fromiter(values, dtype=dtype, count=len(values)).take(index)

    def fault(self, rows: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
        if rows.any():
            self._faults.append((rows, cause))

    def bad(self) -> NDArray[np.bool_]:
        bad = np.isin(self.rows, list(self.broken)) if self.broken else np.zeros(len(self.rows), dtype=bool)
        for rows, _ in self._faults:
            bad |= rows
        return bad

    def cause(self, place: int) -> str:
        if self.broken and (broken := self.broken.get(self.rows[place])):
            return broken.cause
        return "; ".join([cause(place) for rows, cause in self._faults if rows[place]][:3])

    def problems(self, places: NDArray[np.intp]) -> list[str]:
        return [f"{self.name}, row {self.rows[place]}: {self.cause(place)}" for place in places[:PROBLEMS_SHOWN]]

    def check(self) -> None:
        """Raise one error that lists the first bad rows."""
        if len(bad := np.flatnonzero(self.bad())):
            raise InputError(listed(self.problems(bad), len(bad)))


def listed(problems: Sequence[str], total: int) -> str:
    shown = problems[:PROBLEMS_SHOWN]
    return "\n".join([*shown, f"... and {total - len(shown):,} more"] if total > len(shown) else shown)


def spelling(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\"'").lower())


def place_of(column: str, grid: Grid) -> int | None:
    places = [place for place, name in enumerate(grid.header.names) if spelling(name) == spelling(column)]
    if len(places) > 1:
        raise InputError(f"{grid.name}: has more than one column {column!r}")
    return places[0] if places else None


def filled_blocks(grid: Grid, key: int) -> Iterator[Block]:
    """Without empty rows, and without the header again where files were joined. `key` is seldom empty otherwise."""
    names, filled = [spelling(name) for name in grid.header.names], False
    for block in grid.blocks():
        keep = ~block.wordy(key)
        keep[~keep] = distinct(block.cells(key).filter(~keep)).where(
            lambda cell: spelling(cell) not in ("", names[key])
        )
        if not keep.all():
            few = block.only(~keep)
            empty = ~np.isin(few.rows, list(block.broken)) if block.broken else np.ones(len(few.rows), dtype=bool)
            repeated = empty.copy()
            for place, name in enumerate(names):
                column = distinct(few.cells(place))
                spelt = np.array([spelling(cell) for cell in column.cells], dtype=object)
                empty &= (spelt == "")[column.index]
                repeated &= (spelt == name)[column.index]
            keep[~keep] = ~(empty | repeated)
        if keep.any():
            filled = True
            yield block.only(keep)
    if not filled:
        raise InputError(f"{grid.name}: has a header but no rows")


def table_from_text(content: bytes, name: str, wanted: Sequence[str], required: str) -> Table:
    """Read the wanted columns of UTF-8 text whole. The header is the first line that names the required one."""

    def find(rows: Sequence[list[str]]) -> Header | None:
        return next((Header(place, row) for place, row in enumerate(rows) if required in map(spelling, row)), None)

    try:
        grid = delimited_grid(lambda: iter([content]), name, find)
    except NoHeaderError as error:
        raise error.naming(name, required) from None
    places = {column: place for column in wanted if (place := place_of(column, grid)) is not None}
    blocks = list(filled_blocks(grid, places[required]))
    columns = {
        column: distinct(pa.concat_arrays([block.text(place) for block in blocks])) for column, place in places.items()
    }
    broken = {row: each for block in blocks for row, each in block.broken.items()}
    return Table(name, columns, np.concatenate([block.rows for block in blocks]), grid.decimal_comma, broken=broken)


def unless_missing(cell: str, listed: Collection[str] = ()) -> str:
    """The cell, or nothing if it is a mark such as NA. A listed code is never a mark: NA is also Namibia."""
    return "" if cell in MISSING_MARKS and cell not in listed else cell
