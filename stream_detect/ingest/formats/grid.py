"""Every file format is read into a `CellGrid`: a header and blocks of rows, so that few rows are in memory at once."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, cached_property
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.factorize import factorize
from stream_detect.model.errors import InputError
from stream_detect.model.slow_imports import is_pandas_imported, pd

MAX_HEADER_ROW = 30  # The header must be among this many first rows.
MAX_COLUMNS = 20_000
CELLS_PER_BLOCK = 500_000

_WRAPPED = re.compile('["\ufeff]')  # Without these characters, `cell_text` would only trim spaces.


class Header(NamedTuple):
    """A header holds the names of a file's columns.

    Attributes:
        pos: The position of the header among the file's first rows, or -1 if the file has none.
        rank: The number of names that were recognised. Of two ways to read a file, the higher rank wins.
        column_dimension: What the names are values of, such as dates or counties, if the file is a pivot table.
    """

    pos: int
    names: list[str]
    rank: int = 1
    column_dimension: str | None = None


NumberedRow = tuple[int, Sequence[Any]]
HeaderFinder = Callable[[Sequence[list[str]]], Header | None]


class NoHeaderError(InputError):
    """None of a file's first rows is a header. `requiring_column` turns this into a message for the user."""

    def __init__(self, name: str, rows: Sequence[list[str]]) -> None:
        filled = [cells for row in rows if (cells := [cell.strip()[:40] for cell in row if cell.strip()])]
        self.found = ", ".join(map(repr, max(filled[:5], key=len, default=[])[:12]))
        super().__init__(f"{name}: is empty")


@contextmanager
def requiring_column(name: str, column: str, advice: str = "") -> Iterator[None]:
    """If the file `name` has no header, raise an error that names the column that was needed and those found."""
    try:
        yield
    except NoHeaderError as error:
        if not error.found:
            raise
        raise InputError(f"{name}: no header row names a column {column!r}; found {error.found}{advice}") from None


class BrokenRow(NamedTuple):
    """This row could not be split into the header's columns."""

    cause: str
    cells: list[str]


BrokenRows = Mapping[int, BrokenRow]  # The key is the row's number.
NONE_BROKEN: BrokenRows = {}


class Block:
    """A block holds consecutive rows of a file. Each column is made when it is first asked for, and then kept.

    Attributes:
        cells: A function from a column's position to its cells. They are strings, typed values, or a dictionary of
            strings in which every entry is used.
        rows: What an error calls each row. This is its number as a spreadsheet shows it, or a DataFrame's label.
        broken: The rows that do not fit the header, by row number.
    """

    def __init__(self, cells: Callable[[int], pa.Array], rows: NDArray[Any], broken: BrokenRows = NONE_BROKEN) -> None:
        self.cells, self.rows, self.broken = cache(cells), rows, broken

    def filter(self, keep: NDArray[np.bool_]) -> "Block":
        """Return a block of the rows for which `keep` is true."""
        if keep.all():
            return self
        mask = pa.array(keep)
        return Block(lambda pos: _filtered(self.cells(pos), mask), self.rows[keep], self.broken)

    def head(self, rows: int) -> "Block":
        return self.filter(np.arange(len(self.rows)) < rows)

    def is_broken(self) -> NDArray[np.bool_]:
        return rows_among(self.rows, self.broken)

    def encoded(self, pos: int) -> "EncodedColumn":
        """Return a column as its distinct cells and an index into them."""
        return encode_column(self.cells(pos))

    def dates(self, pos: int) -> pa.Array:
        """Return a column of dates. A format that can do so quickly leaves out the local times of its timestamps."""
        return self.cells(pos)

    def lacks_digit(self, pos: int) -> NDArray[np.bool_]:
        """Return a mask of the cells that do not start with a digit. This is a quick way to find non-dates."""
        return _lacks_digit(self.dates(pos))

    def text(self, pos: int) -> pa.Array:
        """Return a column as trimmed strings, with "" in place of nulls."""
        cells = self.cells(pos)
        if pa.types.is_string(cells.type):
            # `fill_null` imports the slow part of pyarrow.compute, so it is called only if there is a null.
            return _trimmed(cells.fill_null("") if cells.null_count else cells)
        if pa.types.is_dictionary(cells.type):
            return _compute("take", _compute("utf8_trim_whitespace", cells.dictionary), cells.indices)
        if pa.types.is_integer(cells.type):
            return cells.cast(pa.string()).fill_null("")
        column = encode_column(cells)
        return pa.array(column.cells, pa.string()).take(column.index)


def rows_among(rows: NDArray[Any], numbers: Collection[int]) -> NDArray[np.bool_]:
    """Return a mask of the rows that have one of the numbers."""
    return np.isin(rows, list(numbers)) if numbers else np.zeros(len(rows), dtype=bool)


def _compute(function: str, *arrays: pa.Array) -> pa.Array:
    """Call one of Arrow's functions by its name.

    An array's methods, such as `take`, would import the slow part of pyarrow.compute, which `detect` puts off.
    """
    return pc.call_function(function, arrays)


def _filtered(cells: pa.Array, mask: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(cells.type):
        return _compute("filter", cells, mask)
    kept = _filtered(cells.indices, mask).dictionary_encode()
    return pa.DictionaryArray.from_arrays(kept.indices, _compute("take", cells.dictionary, kept.dictionary), safe=False)


def _trimmed(cells: pa.Array) -> pa.Array:
    """Trim strings. Most columns have no space at all, and seeing that takes a tenth of the time of trimming."""
    chars, starts = string_buffers(cells)
    signed = chars[starts[0] : starts[-1]].view(np.int8)  # Bytes beyond ASCII, which may be spaces too, are negative.
    return cells if signed.min(initial=127) > ord(" ") else _compute("utf8_trim_whitespace", cells)


def _lacks_digit(cells: pa.Array) -> NDArray[np.bool_]:
    if pa.types.is_dictionary(cells.type):
        found = _lacks_digit(cells.dictionary)
        return found.take(cells.indices.to_numpy()) if found.any() else np.zeros(len(cells), dtype=bool)
    if not pa.types.is_string(cells.type):
        return np.array(cells.is_null(nan_is_null=True))
    chars, starts = string_buffers(cells)
    first = chars.take(starts[:-1], mode="clip")
    return np.asarray((first < ord("0")) | (first > ord("9")) | (starts[1:] == starts[:-1]))


def string_buffers(cells: pa.Array) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """Return the bytes of an Arrow array of strings, and the offsets at which the strings start and end."""
    _, offsets, chars = cells.buffers()
    starts = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    return np.frombuffer(chars or b" ", np.uint8), starts


@dataclass(frozen=True)
class CellGrid:
    """A grid is an open file of any format, seen as a header and blocks of rows.

    Attributes:
        name: The file's name, for messages.
        blocks: A function that yields the rows below the header. Each call starts again from the first.
        content: A function that yields bytes which identify the file, whatever its encoding or packing. The ids of a
            case list are made from them, so they must not change between releases.
        decimal_comma: Whether numbers are expected to have a decimal comma.
        typed: Whether cells have types. If so, a code that was taken for a number has lost its leading zeros.
    """

    name: str
    header: Header
    blocks: Callable[[], Iterator[Block]]
    content: Callable[[], Iterable[bytes]]
    decimal_comma: bool = False
    typed: bool = False

    def __post_init__(self) -> None:
        if len(self.header.names) > MAX_COLUMNS:
            raise InputError(f"{self.name}: has more than the limit of {MAX_COLUMNS:,} columns")

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns, without padding."""
        return [name.strip() for name in self.header.names]

    def fingerprint(self, suffix: bytes) -> str:
        """Return a hash of the file's content followed by `suffix`."""
        digest = hashlib.blake2b(digest_size=10)
        for part in self.content():
            digest.update(part)
        digest.update(suffix)
        return digest.hexdigest()


@dataclass(frozen=True)
class EncodedColumn:
    """This holds a column's distinct cells, trimmed, and each row's index into them. So a cell is parsed only once."""

    cells: list[str]
    index: NDArray[np.int32]

    def where(self, holds: Callable[[str], object]) -> NDArray[np.bool_]:
        """Return a mask of the rows for whose cell `holds` is true."""
        found = np.fromiter(map(holds, self.cells), bool, len(self.cells))
        return found[self.index] if found.any() else np.zeros(len(self.index), dtype=bool)


def encode_column(cells: pa.Array) -> EncodedColumn:
    """Find the distinct cells of a column of any type, and convert them to text."""
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type) or isinstance(cells.type, pa.BaseExtensionType):
        cells = array_of(cells.to_pandas().tolist())
    encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode(null_encoding="encode")
    values = (known := encoded.dictionary).to_pylist()
    plain = pa.types.is_string(known.type) and not known.null_count and not _WRAPPED.search("".join(values))
    return EncodedColumn(list(map(str.strip if plain else cell_text, values)), encoded.indices.to_numpy())


def combine_columns(columns: Sequence[EncodedColumn], join: Callable[..., str]) -> EncodedColumn:
    """Make one column of several. `join` is called once for each distinct combination of their cells."""
    shape = [len(column.cells) for column in columns]
    index, positions = factorize(np.ravel_multi_index([column.index for column in columns], shape))
    indexes = zip(columns, np.unravel_index(positions, shape), strict=True)
    parts = ([column.cells[pos] for pos in rows] for column, rows in indexes)
    return EncodedColumn(list(map(join, *parts)), index.astype(np.int32))


def cell_text(cell: Any) -> str:
    """Return a cell of any type as trimmed text that the parsers understand. A missing value gives ""."""
    if isinstance(cell, str):
        if cell.startswith('="') and cell.endswith('"'):  # Exports write ="01001" to protect leading zeros.
            return cell[2:-1].strip()
        return cell.strip().lstrip("\ufeff")
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    if is_pandas_imported() and isinstance(cell, pd.Period):
        return str(cell.start_time)
    if isinstance(cell, Decimal) and cell.is_finite():
        return str(int(cell)) if cell == cell.to_integral_value() and cell.adjusted() < 40 else cell_text(float(cell))
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, float) and not np.isnan(cell):
        text = repr(float(cell))
        return f"{text}0" if text[-4:-3] == "." else text  # 1.234 could be taken for thousands, but 1.2340 cannot.
    is_missing = pd.isna(cell) is True if is_pandas_imported() else cell is None or cell != cell
    return "" if is_missing else str(cell)


def array_of(cells: Sequence[Any]) -> pa.Array:
    """Convert Python values to an Arrow array. It holds integers if all values are integers, and else strings."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {str} or kinds == {int}:
        with suppress(OverflowError, UnicodeError):
            return pa.array(cells, pa.int64() if int in kinds else pa.string())
    return pa.array([cell_text(cell).encode(errors="backslashreplace") for cell in cells], pa.string())


def blocks_of_rows(rows: Iterable[NumberedRow], width: int, broken: BrokenRows) -> Iterator[Block]:
    """Gather rows into blocks of `width` columns. Short rows are filled with empty cells, and long ones are cut."""
    rows = iter(rows)
    while some := list(islice(rows, max(1, CELLS_PER_BLOCK // width))):
        columns = list(zip_longest(*(cells[:width] if len(cells) > width else cells for _, cells in some)))
        columns += [(None,) * len(some)] * (width - len(columns))
        yield _block(columns, np.array([number for number, _ in some]), broken)


def _block(columns: Sequence[Sequence[Any]], rows: NDArray[Any], broken: BrokenRows) -> Block:
    return Block(lambda pos: array_of(columns[pos]), rows, broken)
