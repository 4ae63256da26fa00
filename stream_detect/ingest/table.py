"""Parse the named columns of a block of rows, and collect what is wrong with each row.

This module also drops the rows that hold no data, such as footnotes.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, BrokenRows, CellGrid, EncodedColumn, encode_column, rows_among
from stream_detect.model.errors import InputError, quote

MISSING_MARKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"})
# `#N/A` is not among these, because people write it on purpose for a value that is missing.
ERROR_CELLS = frozenset(
    [
        "#REF!",
        "#DIV/0!",
        "#VALUE!",
        "#NAME?",
        "#NUM!",
        "#NULL!",
        "#SPILL!",
        "#CALC!",
        "#FIELD!",
        "#ERROR!",
        "#BEZUG!",
        "#WERT!",
        "#ZAHL!",
        "#VALEUR!",
        "#NOM?",
        "#NOMBRE!",
        "#¡REF!",
        "#¡VALOR!",
        "#¡DIV/0!",
        "#¿NOMBRE?",
    ]
)
IS_AN_ERROR_CELL = "is a spreadsheet's error"
PROBLEMS_SHOWN = 10

_HORIZONTAL_RULE = re.compile(r"[-=:+ ]{3,}")
_FOOTNOTE = re.compile(
    r"#+ |\*+ ?[^\W\d]|©|\(\d+ rows?( affected)?\)$|end of (report|file|data)\b"
    r"|\d+ rows? (in set|selected)\b|completion time:"
    r"|((data )?sources?|(foot)?notes?|quelle|hinweis|(daten)?stand|fuente|fonte|bron) ?:"
    r"|(data |report )?(as of|generated|exported|extracted|downloaded|printed|(last )?updated)\b",
    re.IGNORECASE,
)

Value = TypeVar("Value")


@dataclass
class FieldTable:
    """A table holds some rows' cells under the names of their fields, and the errors found in them so far.

    Attributes:
        name: The file's name, for messages.
        rows: The number or label by which an error names each row.
        labels: The file's own name for each column whose name differs from its field's.
        broken: The rows that do not fit the header, by row number.
    """

    name: str
    columns: dict[str, EncodedColumn]
    rows: NDArray[Any]
    decimal_comma: bool = False
    labels: dict[str, str] = field(default_factory=dict)
    broken: BrokenRows = field(default_factory=dict)
    _errors: list[tuple[NDArray[np.bool_], Callable[[int], str]]] = field(default_factory=list)

    def values(self, name: str, read: Callable[[str], Value], placeholder: Value, dtype: type = object) -> NDArray[Any]:
        """Apply `read` to each distinct cell of a column. Return one value for each row.

        A column that the table lacks is taken to be empty. If `read` raises `ValueError`, the cell gets the placeholder
        and its rows get an error.
        """
        column = self.columns.get(name) or EncodedColumn([""], np.zeros(len(self.rows), dtype=np.int32))
        with suppress(ValueError):  # Most columns have no error, and are read faster in one go.
            return np.fromiter(map(read, column.cells), dtype, len(column.cells)).take(column.index)
        values, causes, label = [], {}, self.labels.get(name, name)
        for number, cell in enumerate(column.cells):
            try:
                values.append(read(cell))
            except ValueError as error:
                values.append(placeholder)
                causes[number] = f"{label} {quote(cell)} {error}" if cell else f"{label} is empty"
        self.add_error(np.isin(column.index, list(causes)), lambda pos: causes[column.index[pos]])
        return np.fromiter(values, dtype, len(values)).take(column.index)

    def add_error(self, rows: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
        """Mark some rows as bad. `cause` returns the message for a row's position, and is called only if needed."""
        if rows.any():
            self._errors.append((rows, cause))

    def bad(self) -> NDArray[np.bool_]:
        """Return a mask of the rows that are broken or have an error."""
        bad = rows_among(self.rows, self.broken)
        for rows, _ in self._errors:
            bad |= rows
        return bad

    def cause(self, pos: int) -> str:
        """Say what is wrong with the row at a position."""
        if self.broken and (broken := self.broken.get(self.rows[pos])):
            return broken.cause
        return "; ".join([cause(pos) for rows, cause in self._errors if rows[pos]][:3])

    def problems(self, positions: NDArray[np.intp]) -> list[str]:
        """Return a message with the file, row and cause for the first few of these rows."""
        return [f"{self.name}, row {self.rows[pos]}: {self.cause(pos)}" for pos in positions[:PROBLEMS_SHOWN]]

    def check(self) -> None:
        """Raise one error that lists the first bad rows."""
        if len(bad := np.flatnonzero(self.bad())):
            raise InputError(list_problems(self.problems(bad), len(bad)))


def list_problems(problems: Sequence[str], total: int) -> str:
    """Join the first few messages into one, and say how many more of `total` there are."""
    shown = problems[:PROBLEMS_SHOWN]
    return "\n".join([*shown, f"... and {total - len(shown):,} more"] if total > len(shown) else shown)


def snake_case(name: str) -> str:
    """Return a column's name in lower case, unquoted, and with underscores between its words."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\"'").lower())


def position_of(column: str, grid: CellGrid) -> int | None:
    """Return the position of the column with this name, or None. Raise `InputError` if there are several."""
    positions = [pos for pos, name in enumerate(grid.names) if snake_case(name) == snake_case(column)]
    if len(positions) > 1:
        raise InputError(f"{grid.name}: has more than one column {column!r}")
    return positions[0] if positions else None


def data_blocks(grid: CellGrid, key: int) -> Iterator[Block]:
    """Yield a file's blocks without empty rows, horizontal rules, footnotes and repeats of the header.

    `key` is the position of a column that is filled in nearly every row of data, such as the date. Only rows that look
    odd in that column are examined further. Raise `InputError` if no row is left.
    """
    names, filled = [snake_case(name) for name in grid.names], False
    heading = re.escape(names[key]).replace("_", r"[\s_-]+")
    pattern = rf"""["']*(?:{heading})?["']*$|{_HORIZONTAL_RULE.pattern}$|{_FOOTNOTE.pattern}"""
    may_not_be_data = re.compile(pattern, re.IGNORECASE).match

    for block in grid.blocks():
        keep, unusual = np.ones(len(block.rows), dtype=bool), block.lacks_digit(key)
        if len(unusual) and _FOOTNOTE.match(str(block.dates(key)[-1]).strip()):  # A footer may start with a digit.
            unusual[-1] = True
        if unusual.any():
            keep[unusual] = ~block.filter(unusual).encoded(key).where(may_not_be_data)
        if not keep.all():
            keep[~keep] = ~_hold_no_data(block.filter(~keep), names, key)
        if keep.any():
            filled = True
            yield block.filter(keep)
    if not filled:
        raise InputError(f"{grid.name}: has a header but no rows")


def _hold_no_data(block: Block, names: Sequence[str], key: int) -> NDArray[np.bool_]:
    """Return a mask of the rows that are empty, a horizontal rule, the header again or a footnote.

    A footnote is the first text in its row. It must also be the only one, unless it stands in the column `key`.
    """
    is_header, is_rule = np.ones((2, len(block.rows)), dtype=bool)
    texts, footnote_at = np.zeros(len(block.rows), dtype=int), np.full(len(block.rows), -1)
    for pos, name in enumerate(names):
        column = block.encoded(pos)
        footnote_at[(texts == 0) & column.where(_FOOTNOTE.match)] = pos
        texts += (filled := column.where(snake_case))
        is_header &= column.where(lambda cell: snake_case(cell) == name)  # noqa: B023
        is_rule &= ~filled | column.where(_HORIZONTAL_RULE.fullmatch)
    is_footnote = (footnote_at == key) | ((footnote_at >= 0) & (texts == 1))
    return np.asarray(((is_rule | is_header) & ~block.is_broken()) | is_footnote)


def read_whole(grid: CellGrid, positions: Mapping[str, int], key: str) -> FieldTable:
    """Read the given columns of a small file into one table. `key` names a column that few rows leave empty."""
    blocks = list(data_blocks(grid, positions[key]))
    columns = {
        column: encode_column(pa.concat_arrays([block.text(pos) for block in blocks]))
        for column, pos in positions.items()
    }
    broken = {row: each for block in blocks for row, each in block.broken.items()}
    rows = np.concatenate([block.rows for block in blocks])
    return FieldTable(grid.name, columns, rows, grid.decimal_comma, labels_of(grid, positions), broken)


def labels_of(grid: CellGrid, positions: Mapping[str, int]) -> dict[str, str]:
    """Return the file's own name for each field's column, where that is not just the field's name."""
    return {name: grid.names[pos] for name, pos in positions.items() if snake_case(grid.names[pos]) != name}


def unless_missing(cell: str, listed: Collection[str] = ()) -> str:
    """Return the cell, or "" if it is a mark such as NA. A listed code is never a mark, since NA is also Namibia."""
    return "" if cell in MISSING_MARKS and cell not in listed else cell
