"""A table of text cells with named columns, from a delimited file or a DataFrame.

Each column is held as its distinct cells and one index a row, so that a cell is parsed once however often it occurs.
"""

import csv
import io
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stream_detect.model.errors import InputError, nearest, quote

MISSING_MARKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"})

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 30  # lines
_PROBLEMS_SHOWN = 10

Value = TypeVar("Value")


@dataclass(frozen=True)
class Column:
    cells: list[str]  # trimmed
    index: NDArray[np.int64]


@dataclass
class Table:
    name: str
    columns: dict[str, Column]
    rows: NDArray[Any]  # what an error calls each row: its number as a spreadsheet shows it, or a DataFrame's label
    unread: list[str]  # the other columns' names
    decimal_comma: bool = False
    _problems: list[tuple[int, str]] = field(default_factory=list)
    _problem_count: int = 0

    def parse(
        self, name: str, read: Callable[[str], Value], placeholder: Value
    ) -> tuple[list[Value], NDArray[np.int64]]:
        """Read each distinct cell of a column; an absent column is empty. A ValueError is noted for `check`."""
        column = self.columns.get(name) or Column([""], np.zeros(len(self.rows), dtype=np.int64))
        values, causes = [], {}
        for number, cell in enumerate(column.cells):
            try:
                values.append(read(cell))
            except ValueError as error:
                values.append(placeholder)
                causes[number] = f"{name} {quote(cell)} {error}" if cell else f"{name} is empty"
        if causes:
            faulty = np.flatnonzero(np.isin(column.index, list(causes)))
            self._problem_count += len(faulty)
            self._problems += [(row, causes[column.index[row]]) for row in faulty[:_PROBLEMS_SHOWN].tolist()]
        return values, column.index

    def values(self, name: str, read: Callable[[str], Value], placeholder: Value, dtype: type = object) -> NDArray[Any]:
        """As `parse`, with one value a row."""
        values, index = self.parse(name, read, placeholder)
        return np.fromiter(values, dtype=dtype, count=len(values))[index]

    def check(self) -> None:
        """Raise one error that lists the first bad cells."""
        if self._problems:
            lines = [
                f"{self.name}, row {self.rows[row]}: {cause}" for row, cause in sorted(self._problems)[:_PROBLEMS_SHOWN]
            ]
            more = self._problem_count - len(lines)
            raise InputError("\n".join([*lines, f"... and {more:,} more"] if more else lines))


def table_from_text(content: bytes, name: str, wanted: Sequence[str], required: str) -> Table:
    """Read the wanted columns of UTF-8 text. The header is the first line that names the required one."""
    above, begin, separator, header = _find_header(content, name, required)
    stream = io.BytesIO(content)
    stream.seek(begin)
    try:
        frame = pd.read_csv(
            stream,
            sep=separator,
            header=None,
            names=range(len(header) + 1),  # one more, to catch a cell past the last column
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise InputError(_explain(str(error), name, above, len(header))) from None
    frame.index = pd.RangeIndex(above + 1, above + 1 + len(frame))
    table = _build(name, [*header, ""], frame.iloc[1:], wanted, required)
    table.decimal_comma = separator == ";"
    if len(overflow := [row for row, cell in frame[len(header)][frame[len(header)] != ""].items() if cell.strip()]):
        raise InputError(_too_many_cells(name, overflow[0], len(header)))
    return table


def table_from_frame(frame: pd.DataFrame, name: str, wanted: Sequence[str], required: str) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    header = [str(column) for column in frame.columns]
    if required not in map(_spelling, header):
        raise InputError(f"{name}: has no column {required!r}; {nearest(required, header)}")
    return _build(name, header, frame, wanted, required)


def _spelling(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\"'").lower())


def _find_header(content: bytes, name: str, required: str) -> tuple[int, int, str, list[str]]:
    """The lines above the header, its place in the content, its separator and its cells."""
    begin, candidates = 0, []
    for above, line in enumerate(content[: 2**20].split(b"\n")[:_HEADER_WITHIN]):
        text = line.decode(errors="replace")[: csv.field_size_limit()]
        splits = [(next(csv.reader([text], delimiter=mark, skipinitialspace=True), []), mark) for mark in _SEPARATORS]
        splits.sort(key=lambda split: -len(split[0]))
        for cells, separator in splits:
            if required in map(_spelling, cells):
                return above, begin, separator, cells
        candidates.append([cell.strip()[:40] for cell in splits[0][0] if cell.strip()])
        begin += len(line) + 1
    if not any(candidates):
        raise InputError(f"{name}: is empty")
    found = ", ".join(map(repr, max(candidates[:5], key=len)[:12]))
    raise InputError(f"{name}: no header row names a column {required!r}; found {found}")


def _too_many_cells(name: str, row: object, columns: int) -> str:
    return (
        f"{name}, row {row}: has more cells than the header's {columns}. A cell that holds the separator needs quotes."
    )


def _explain(error: str, name: str, above: int, columns: int) -> str:
    if match := re.search(r"fields in line (\d+)", error):
        return _too_many_cells(name, above + int(match[1]), columns)
    if match := re.search(r"inside string starting at row (\d+)", error):
        return f"{name}, row {above + int(match[1]) + 1}: a quote is opened and never closed"
    return f"{name}: {error.strip()}"


def _build(name: str, header: list[str], frame: pd.DataFrame, wanted: Sequence[str], required: str) -> Table:
    spellings = [_spelling(cell) for cell in header]
    columns = {}
    for column in wanted:
        if spellings.count(_spelling(column)) > 1:
            raise InputError(f"{name}: has more than one column {column!r}")
        if _spelling(column) in spellings:
            columns[column] = _distinct(frame.iloc[:, spellings.index(_spelling(column))])

    # Empty rows, and the header again where files were joined, can only be among the rows with no required value.
    key = columns[required]
    idle = [number for number, cell in enumerate(key.cells) if not cell or _spelling(cell) == required]
    suspects = np.flatnonzero(np.isin(key.index, idle))
    keep = np.ones(len(frame), dtype=bool)
    for row, cells in zip(suspects, frame.iloc[suspects].itertuples(index=False), strict=True):
        texts = [_spelling(_text(cell)) for cell in cells]
        keep[row] = any(texts) and texts != spellings
    if not keep.all():
        columns = {label: _subset(column, keep) for label, column in columns.items()}
    unread = [cell.strip() for cell in header if _spelling(cell) not in {"", *map(_spelling, wanted)}]
    return Table(name, columns, frame.index.to_numpy()[keep], unread)


def _distinct(cells: "pd.Series[Any]") -> Column:
    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    return Column([_text(cell) for cell in distinct.tolist()], index.astype(np.int64))


def _subset(column: Column, keep: NDArray[np.bool_]) -> Column:
    used, index = np.unique(column.index[keep], return_inverse=True)
    return Column([column.cells[number] for number in used], index)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip().lstrip("\ufeff")
    if isinstance(cell, pd.Period):
        return str(cell.start_time)
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, float) and not pd.isna(cell):
        return f"{cell:.17e}"  # which cannot be taken for thousands, as 1.234 could
    return "" if pd.isna(cell) is True else str(cell)


def unless_missing(cell: str, listed: Collection[str] = ()) -> str:
    """The cell, or nothing if it is a mark such as NA. A listed code is never a mark: NA is also Namibia."""
    return "" if cell in MISSING_MARKS and cell not in listed else cell
