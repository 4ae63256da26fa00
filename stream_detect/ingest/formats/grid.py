"""A file as a header and blocks of rows, so that no more than one block is in memory."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.model.errors import InputError

HEADER_WITHIN = 30  # rows
MAX_COLUMNS = 20_000
CELLS_A_BLOCK = 500_000

_WRAPPED = re.compile('["\ufeff]')  # what `cell_text` may take off, beside spaces


class Header(NamedTuple):
    place: int  # among the first rows; -1 in a file with no header
    names: list[str]
    rank: int = 1  # of two ways to read a file, the one that recognises more columns wins
    across: str | None = None  # what the names are values of, where a title says so


HeaderFinder = Callable[[Sequence[list[str]]], Header | None]


class NoHeaderError(InputError):
    def __init__(self, name: str, rows: Sequence[list[str]]) -> None:
        filled = [cells for row in rows if (cells := [cell.strip()[:40] for cell in row if cell.strip()])]
        self.found = ", ".join(map(repr, max(filled[:5], key=len, default=[])[:12]))
        super().__init__(f"{name}: is empty")

    def naming(self, name: str, column: str, advice: str = "") -> InputError:
        if not self.found:
            return self
        return InputError(f"{name}: no header row names a column {column!r}; found {self.found}{advice}")


class BrokenRow(NamedTuple):
    """A row that does not fit the header."""

    cause: str
    cells: list[str]


@dataclass(frozen=True)
class Block:
    cells: Callable[[int], pa.Array]  # a column by its place: text, typed, or a dictionary of texts that all occur
    rows: NDArray[Any]  # what an error calls each row: its number as a spreadsheet shows it, or a DataFrame's label
    broken: Mapping[int, BrokenRow] = field(default_factory=dict)  # by the row's number

    def only(self, keep: NDArray[np.bool_]) -> "Block":
        if keep.all():
            return self
        mask = pa.array(keep)
        return Block(cache(lambda place: _filtered(self.cells(place), mask)), self.rows[keep], self.broken)

    def wordy(self, place: int) -> NDArray[np.bool_]:
        """Where a cell is empty or does not start with a digit. That is quick to tell, and rare among dates."""
        cells = self.cells(place)
        if pa.types.is_dictionary(cells.type):
            found = _wordy(cells.dictionary)
            return found.take(cells.indices.to_numpy()) if found.any() else np.zeros(len(cells), dtype=bool)
        return _wordy(cells)

    def text(self, place: int) -> pa.Array:
        """A column as trimmed text, with no nulls."""
        cells = self.cells(place)
        if pa.types.is_string(cells.type):
            return pc.utf8_trim_whitespace(cells.fill_null(""))
        if pa.types.is_dictionary(cells.type):
            return pc.utf8_trim_whitespace(cells.dictionary).take(cells.indices)
        if pa.types.is_integer(cells.type):
            return cells.cast(pa.string()).fill_null("")
        column = distinct(cells)
        return pa.array(column.cells, pa.string()).take(column.index)


def _filtered(cells: pa.Array, mask: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(cells.type):
        return cells.filter(mask)
    kept = cells.indices.filter(mask).dictionary_encode()
    return pa.DictionaryArray.from_arrays(kept.indices, cells.dictionary.take(kept.dictionary), safe=False)


def _wordy(cells: pa.Array) -> NDArray[np.bool_]:
    if not pa.types.is_string(cells.type):
        return np.array(cells.is_null(nan_is_null=True))
    _, offsets, letters = cells.buffers()
    starts = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    first = np.frombuffer(letters or b" ", np.uint8).take(starts[:-1], mode="clip")
    return np.asarray((first < ord("0")) | (first > ord("9")) | (starts[1:] == starts[:-1]))


@dataclass(frozen=True)
class Grid:
    name: str
    header: Header
    blocks: Callable[[], Iterator[Block]]  # each call starts again
    content: Callable[[], Iterable[bytes]]  # the same for the same file, whatever its encoding or packing
    decimal_comma: bool = False
    typed: bool = False  # a code that was taken for a number has lost its leading zeros

    def __post_init__(self) -> None:
        if len(self.header.names) > MAX_COLUMNS:
            raise InputError(f"{self.name}: has more than the limit of {MAX_COLUMNS:,} columns")

    def fingerprint(self, suffix: bytes) -> str:
        digest = hashlib.blake2b(digest_size=10)
        for part in self.content():
            digest.update(part)
        digest.update(suffix)
        return digest.hexdigest()


@dataclass(frozen=True)
class Column:
    """Distinct cells and one index a row, so that a cell is parsed once however often it occurs."""

    cells: list[str]  # trimmed
    index: NDArray[np.int32]

    def where(self, holds: Callable[[str], bool]) -> NDArray[np.bool_]:
        found = np.fromiter(map(holds, self.cells), bool, len(self.cells))
        return found[self.index] if found.any() else np.zeros(len(self.index), dtype=bool)


def distinct(cells: pa.Array) -> Column:
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type) or isinstance(cells.type, pa.BaseExtensionType):
        cells = array_of(cells.to_pandas().tolist())
    encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode(null_encoding="encode")
    values = (known := encoded.dictionary).to_pylist()
    plain = pa.types.is_string(known.type) and not known.null_count and not _WRAPPED.search("".join(values))
    return Column(list(map(str.strip if plain else cell_text, values)), encoded.indices.to_numpy())


def joined(columns: Sequence[Column], join: Callable[..., str]) -> Column:
    """One cell from each row's cells in the columns."""
    shape = [len(column.cells) for column in columns]
    index, places = pd.factorize(np.ravel_multi_index([column.index for column in columns], shape))
    parts = ([each.cells[at] for at in ats] for each, ats in zip(columns, np.unravel_index(places, shape), strict=True))
    return Column(list(map(join, *parts)), index.astype(np.int32))


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        if cell.startswith('="') and cell.endswith('"'):  # how an export keeps a spreadsheet from dropping zeros
            return cell[2:-1].strip()
        return cell.strip().lstrip("\ufeff")
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    if isinstance(cell, pd.Period):
        return str(cell.start_time)
    if isinstance(cell, Decimal) and cell.is_finite():
        return str(int(cell)) if cell == cell.to_integral_value() and cell.adjusted() < 40 else cell_text(float(cell))
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, float) and not pd.isna(cell):
        text = repr(float(cell))
        return f"{text}0" if text[-4:-3] == "." else text  # 1.234 could be taken for thousands
    return "" if pd.isna(cell) is True else str(cell)


def array_of(cells: Sequence[Any]) -> pa.Array:
    """Python's values, which may be of mixed types."""
    kinds = set(map(type, cells)) - {type(None)}
    try:
        if kinds <= {str} or kinds == {int}:
            return pa.array(cells, pa.int64() if int in kinds else pa.string())
    except (OverflowError, UnicodeError):
        pass
    return pa.array([cell_text(cell).encode(errors="backslashreplace") for cell in cells], pa.string())


def blocks_of_rows(
    rows: Sequence[Sequence[Any]], numbers: Sequence[int], width: int, broken: Mapping[int, BrokenRow]
) -> Iterator[Block]:
    """Short rows are filled with empty cells."""
    step = max(1, CELLS_A_BLOCK // width)
    for begin in range(0, len(rows), step):
        columns = list(zip_longest(*(row[:width] if len(row) > width else row for row in rows[begin : begin + step])))
        labels = np.array(numbers[begin : begin + step])
        yield _block(columns + [(None,) * len(labels)] * (width - len(columns)), labels, broken)


def _block(columns: Sequence[Sequence[Any]], rows: NDArray[Any], broken: Mapping[int, BrokenRow]) -> Block:
    return Block(cache(lambda place: array_of(columns[place])), rows, broken)
