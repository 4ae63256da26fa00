"""Read the columns of a regions file or a population file, whether it has a header or is in SaTScan's format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from stream_detect.ingest.formats.archives import open_unpacked, size_of, too_large
from stream_detect.ingest.formats.dataframes import frame_grid
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import (
    CellGrid,
    Header,
    HeaderFinder,
    NoHeaderError,
    encode_column,
    requiring_column,
)
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.geography.satscan import SatscanFormat
from stream_detect.ingest.geography.sources import InMemory, Source
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.parse.numbers import read_number
from stream_detect.ingest.table import FieldTable, position_of, read_whole
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.monitor import Settings

_USUAL_NAMES = {
    "region": usual.REGION,
    "date": (*usual.DATE, *usual.YEAR),
    "population": ("pop", "inhabitants", "einwohner", "bevolkerung", "bevoelkerung"),
    "neighbours": ("neighbors",),
    "neighbour_weights": ("neighborweights",),
    "parent": ("parentid", "parentcode", "parentregion"),
}
_CODE_COLUMNS = ("code", "id", "geoid")
_TOTAL_LABELS = usual.TOTALS - {"all", "overall"}


class FileKind(NamedTuple):
    """This describes what is read from one kind of file.

    Attributes:
        wanted: The fields to read. The header is the row that names most of them.
        required: The one field that a header must name.
        satscan: The format of SaTScan's file of this kind.
        extra: A function from the header's names to the positions of more fields. They play no part in finding it.
    """

    wanted: Sequence[str]
    required: str
    satscan: SatscanFormat
    extra: Callable[[Sequence[str]], dict[str, int]] = lambda names: {}


def read_table(path: Source, settings: Settings, kind: FileKind) -> tuple[FieldTable, bool]:
    """Return the file's fields, and whether it is in SaTScan's format."""
    name, encoding = str(path), settings.input.encoding
    if isinstance(path, InMemory):
        with requiring_column(name, kind.required):
            return _read_with_header(partial(frame_grid, path.content, name), settings, kind), False
    with open_unpacked(path, name) as file, requiring_column(name, kind.required):
        if size_of(file) > MAX_WHOLE_BYTES:
            raise too_large(name, MAX_WHOLE_BYTES)
        # If all lines fit, no header is looked for, because a code such as ID for Idaho would be taken for one.
        if (share := kind.satscan.share_of_fitting_lines(file)) < 1:
            open_grid = partial(grid_of, file, name, settings=InputSettings(encoding=encoding))
            try:
                return _read_with_header(open_grid, settings, kind), False
            except NoHeaderError:
                if share < 0.5:
                    raise
        return kind.satscan.read(file, name, encoding), True


def _read_with_header(open_grid: Callable[[HeaderFinder], CellGrid], settings: Settings, kind: FileKind) -> FieldTable:
    """Read the wanted columns from a table in any format that reports may have, under their own or usual names."""
    wanted, required = kind.wanted, kind.required
    mapped = {name: [normalize_name(column)] for name, column in settings.input.columns.items() if column}
    usual_names = (
        _USUAL_NAMES | usual.STRATA | ({"region": (*usual.REGION, *_CODE_COLUMNS)} if required == "region" else {})
    )
    names = {name: [normalize_name(name), *mapped.get(name, ()), *usual_names.get(name, ())] for name in wanted}

    def find(rows: Sequence[list[str]]) -> Header | None:
        """Among the rows that name the required column, return the first that names the most wanted columns."""
        headers = [
            Header(pos, row, sum(not normalized.isdisjoint(each) for each in names.values()))
            for pos, row in enumerate(rows)
            if not (normalized := set(map(normalize_name, row))).isdisjoint(names[required])
        ]
        return max(headers, key=lambda header: header.rank, default=None)

    grid = open_grid(find)
    normalized = [normalize_name(name) for name in grid.names]
    positions = {name: pos for name in wanted if (pos := position_of(name, grid)) is not None}
    for name in wanted:
        found = (normalized.index(each) for each in names[name] if each in normalized)
        if (pos := next((pos for pos in found if pos not in positions.values()), None)) is not None:
            positions.setdefault(name, pos)
    if required not in positions:
        raise NoHeaderError(grid.name, [grid.header.names])
    return _without_its_total(read_whole(grid, positions | kind.extra(grid.names), required))


def _without_its_total(table: FieldTable) -> FieldTable:
    """Drop a last row such as `Total`, unless another row uses that code too, for example as its parent."""
    last = (column.cells[column.index[-1]] for name in ("date", "region") if (column := table.columns.get(name)))
    total = next((cell for cell in last if normalize_name(cell) in _TOTAL_LABELS), None)
    if total is None or len(table.rows) == 1:
        return table
    columns = {name: encode_column(pa.array(each.cells).take(each.index[:-1])) for name, each in table.columns.items()}
    if any(total in column.cells for column in columns.values()):
        return table
    return replace(table, columns=columns, rows=table.rows[:-1])


def read_people(table: FieldTable, cell: str) -> float | None:
    """Return the number of people in a cell of the table, or None if it is missing."""
    people = read_number(cell, table.decimal_comma)
    if people is not None and people > 1e11:
        raise ValueError("is more people than there are")
    return people
