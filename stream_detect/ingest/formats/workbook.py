"""Read one sheet of an Excel workbook."""

import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import count, islice, repeat
from typing import IO, Any

import msgspec
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from stream_detect.ingest.formats.archives import BROKEN_ARCHIVE
from stream_detect.ingest.formats.grid import (
    MAX_HEADER_ROW,
    Block,
    CellGrid,
    HeaderFinder,
    NoHeaderError,
    blocks_of_rows,
    cell_text,
)
from stream_detect.ingest.formats.sheet_xml import MAX_SHEET_CELLS, Places, prepared
from stream_detect.model.errors import InputError, nearest, quote, warn


def workbook_grid(file: IO[bytes], name: str, find: HeaderFinder, wanted: str | None) -> CellGrid:
    """Open the sheet named `wanted`, or else the first visible sheet that has a header."""
    try:
        file, places = prepared(file, name) if zipfile.is_zipfile(file) else (file, None)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if wanted is None:
            titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        elif not (titles := [sheet.name for sheet in sheets if sheet.name.casefold() == wanted.casefold()]):
            raise InputError(f"{name}: has no sheet {quote(wanted)}; {nearest(wanted, book.sheet_names)}")
        chosen, others, seen = None, [], []
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            head = [[cell_text(cell) for cell in row] for row in islice(_rows(sheet), MAX_HEADER_ROW)]
            seen += head
            if (header := find(head)) and chosen:
                others.append(quote(title))
            elif header:
                chosen = sheet, header
    except (CalamineError, *BROKEN_ARCHIVE) as error:
        raise InputError(f"{name}: cannot be read as an Excel workbook: {error}") from None
    if not chosen:
        raise NoHeaderError(name, seen)
    sheet, header = chosen
    if others:
        warn(f"{name}: only the sheet {quote(sheet.name)} was read, not {', '.join(others)}. Choose with --sheet.")

    # Cells to the right of the header's last name belong to no column, and are not read.
    width = max((pos + 1 for pos, title in enumerate(header.names) if title.strip()), default=len(header.names))

    def blocks() -> Iterator[Block]:
        rows = zip(places.rows if places else count(1), _rows(sheet), strict=False)
        return blocks_of_rows(islice(rows, header.pos + 1, None), width, {})

    return CellGrid(
        name, header._replace(names=header.names[:width]), blocks, partial(_content, sheet, places), typed=True
    )


def _rows(sheet: CalamineSheet) -> Iterator[list[Any]]:
    """Yield a sheet's rows from the first. Text or a date that is merged over rows is repeated, but a number is not."""
    if sheet.start is None:
        return
    merged: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        merged.setdefault(top, []).append((left - sheet.start[1], bottom))
    repeated: dict[int, tuple[Any, int]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        for pos, bottom in merged.get(number, ()):
            if 0 <= pos < len(row) and not isinstance(row[pos], int | float):
                repeated[pos] = row[pos], bottom
        for pos, (cell, bottom) in repeated.items():
            if number <= bottom:
                row[pos] = cell
        yield row


def _content(sheet: CalamineSheet, places: Places | None) -> Iterator[bytes]:
    """Yield the sheet's rows as they are in the file, with the empty rows and columns that were taken out.

    A workbook's bytes change each time it is saved, so it is identified by its cells.
    """
    encode = msgspec.json.encode
    if places is None or sheet.start is None or sheet.end is None:
        yield from map(encode, _rows(sheet))
        return
    columns, last = places.columns[sheet.start[1] : sheet.end[1] + 1], 0
    if places.rows[sheet.end[0]] * columns[-1] > MAX_SHEET_CELLS:  # No release has read such a sheet unshrunk.
        yield from map(encode, _rows(sheet))
        return
    empty = [""] * (columns[-1] - columns[0] + 1)
    for number, row in zip(places.rows, _rows(sheet), strict=False):
        yield from repeat(encode(empty), number - last - 1)
        cells, last = list(empty), number
        for column, cell in zip(columns, row, strict=False):
            cells[column - columns[0]] = cell
        yield encode(cells)
