"""Named columns of text cells, and what is wrong with each row."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, BrokenRow, Column, Grid, distinct
from stream_detect.model.errors import InputError, quote

MISSING_MARKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"})
PROBLEMS_SHOWN = 10

_RULE = re.compile(r"[-=:+ ]{3,}")
_FOOTNOTE = re.compile(
    r"#+ |\*+ ?[^\W\d]|©|\(\d+ rows?( affected)?\)$|end of (report|file|data)\b"
    r"|\d+ rows? (in set|selected)\b|completion time:"
    r"|((data )?sources?|(foot)?notes?|quelle|hinweis|(daten)?stand|fuente|fonte|bron) ?:"
    r"|(data |report )?(as of|generated|exported|extracted|downloaded|printed|(last )?updated)\b",
    re.IGNORECASE,
)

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
        with suppress(ValueError):
            return list(map(read, column.cells)), column.index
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
    """Without empty rows, rules, footnotes, and the header again where files were joined.

    `key` is a column that is seldom empty otherwise.
    """
    names, filled = [spelling(name) for name in grid.header.names], False

    heading = re.escape(names[key]).replace("_", r"[\s_-]+")
    doubtful = re.compile(rf"""["']*(?:{heading})?["']*$|{_RULE.pattern}$|{_FOOTNOTE.pattern}""", re.IGNORECASE).match

    for block in grid.blocks():
        keep, wordy = np.ones(len(block.rows), dtype=bool), block.wordy(key)
        if len(wordy) and _FOOTNOTE.match(str(block.cells(key)[-1]).strip()):  # a footer may start with a digit
            wordy[-1] = True
        if wordy.any():
            keep[wordy] = ~distinct(block.only(wordy).cells(key)).where(lambda cell: bool(doubtful(cell)))
        if not keep.all():
            keep[~keep] = ~_hold_no_data(block.only(~keep), names, key)
        if keep.any():
            filled = True
            yield block.only(keep)
    if not filled:
        raise InputError(f"{grid.name}: has a header but no rows")


def _hold_no_data(block: Block, names: Sequence[str], key: int) -> NDArray[np.bool_]:
    """A footnote is the first text in its row. It is also the only one, unless it stands in the place of `key`."""
    repeated, ruled = np.ones((2, len(block.rows)), dtype=bool)
    texts, noted = np.zeros(len(block.rows), dtype=int), np.full(len(block.rows), -1)
    for place, name in enumerate(names):
        column = distinct(block.cells(place))
        noted[(texts == 0) & column.where(lambda cell: bool(_FOOTNOTE.match(cell)))] = place
        texts += (filled := column.where(lambda cell: bool(spelling(cell))))
        repeated &= column.where(lambda cell: spelling(cell) == name)  # noqa: B023
        ruled &= ~filled | column.where(lambda cell: bool(_RULE.fullmatch(cell)))
    whole = ~np.isin(block.rows, list(block.broken))
    return np.asarray((ruled | repeated) & whole | (noted == key) | (noted >= 0) & (texts == 1))


def read_whole(grid: Grid, places: Mapping[str, int], key: str) -> Table:
    """The columns of a small file. `key` is the one that few rows lack."""
    blocks = list(filled_blocks(grid, places[key]))
    columns = {
        column: distinct(pa.concat_arrays([block.text(place) for block in blocks])) for column, place in places.items()
    }
    broken = {row: each for block in blocks for row, each in block.broken.items()}
    labels = {name: label for name, at in places.items() if spelling(label := grid.header.names[at].strip()) != name}
    rows = np.concatenate([block.rows for block in blocks])
    return Table(grid.name, columns, rows, grid.decimal_comma, labels, broken)


def unless_missing(cell: str, listed: Collection[str] = ()) -> str:
    """The cell, or nothing if it is a mark such as NA. A listed code is never a mark: NA is also Namibia."""
    return "" if cell in MISSING_MARKS and cell not in listed else cell
