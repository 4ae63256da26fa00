"""A sheet of an Excel workbook. The library holds the whole sheet in memory, so its size is checked first."""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import msgspec
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from stream_detect.ingest.formats.archives import BROKEN_ARCHIVE, unpacks_too_far
from stream_detect.ingest.formats.grid import (
    CELLS_A_BLOCK,
    HEADER_WITHIN,
    Block,
    Grid,
    HeaderFinder,
    NoHeaderError,
    blocks_of_rows,
    cell_text,
)
from stream_detect.model.errors import InputError, nearest, quote, warn

MAX_WORKBOOK_BYTES = 2**29  # unpacked
MAX_SHEET_CELLS = 30_000_000

_FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,9})["'][^<>]*(?<!/)>""")
_SHARED_TEXT = re.compile(rb"""t=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,9})""")


def workbook_grid(file: IO[bytes], name: str, find: HeaderFinder, wanted: str | None) -> Grid:
    """The wanted sheet, or else the first visible one that has a header."""
    if zipfile.is_zipfile(file):
        _check_size(file, name)
    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if wanted is None:
            titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        elif not (titles := [sheet.name for sheet in sheets if sheet.name.casefold() == wanted.casefold()]):
            raise InputError(f"{name}: has no sheet {quote(wanted)}; {nearest(wanted, book.sheet_names)}")
        chosen, others, seen = None, [], []
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            head = [[cell_text(cell) for cell in row] for row in islice(_rows(sheet), HEADER_WITHIN)]
            seen += head
            if (header := find(head)) and chosen:
                others.append(quote(title))
            elif header:
                chosen = sheet, header
    except CalamineError as error:
        raise InputError(f"{name}: cannot be read as an Excel workbook: {error}") from None
    if not chosen:
        raise NoHeaderError(name, seen)
    sheet, header = chosen
    if others:
        warn(f"{name}: only the sheet {quote(sheet.name)} was read, not {', '.join(others)}. Choose with --sheet.")

    def blocks() -> Iterator[Block]:
        rows, first = islice(_rows(sheet), header.place + 1, None), header.place + 2
        while some := list(islice(rows, max(1, CELLS_A_BLOCK // len(header.names)))):
            yield from blocks_of_rows(some, range(first, first + len(some)), len(header.names), {})
            first += len(some)

    def content() -> Iterator[bytes]:  # the cells, since a workbook's bytes change each time it is saved
        return (msgspec.json.encode(row) for row in _rows(sheet))

    return Grid(name, header, blocks, content, typed=True)


def _rows(sheet: CalamineSheet) -> Iterator[list[Any]]:
    """From the sheet's first row. Text or a date that is merged over several rows is in each; a count is not."""
    if sheet.start is None:
        return
    merged: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        merged.setdefault(top, []).append((left - sheet.start[1], bottom))
    held: dict[int, tuple[Any, int]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        for place, bottom in merged.get(number, ()):
            if 0 <= place < len(row) and not isinstance(row[place], int | float):
                held[place] = row[place], bottom
        for place, (cell, bottom) in held.items():
            if number <= bottom:
                row[place] = cell
        yield row


def _check_size(file: IO[bytes], name: str) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > MAX_WORKBOOK_BYTES:
                raise unpacks_too_far(name, MAX_WORKBOOK_BYTES)
            lengths: list[int] = []
            uses: Counter[bytes] = Counter()
            for member in archive.infolist():
                corner = 0, 0
                if member.filename.lower().endswith("sharedstrings.xml"):
                    lengths = [len(text) for text in re.split(rb"</(?:\w+:)?si>", archive.read(member))]
                    continue
                for part in _parts(archive, member):
                    if cells := _FILLED_CELL.findall(part):
                        columns, rows = map(set, zip(*cells, strict=True))
                        corner = max(corner[0], *map(_column_number, columns)), max(corner[1], *map(int, rows))
                        uses.update(_SHARED_TEXT.findall(part))
                    if corner[0] * corner[1] > MAX_SHEET_CELLS:
                        raise InputError(
                            f"{name}: a sheet spans {corner[1]:,} rows and {corner[0]:,} columns, which is more than "
                            f"the limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                        )
    except BROKEN_ARCHIVE as error:
        raise InputError(f"{name}: cannot be read as an Excel workbook: {error}") from None
    spelt_out = sum(lengths[int(text)] * times for text, times in uses.items() if int(text) < len(lengths))
    if size + spelt_out > 2 * MAX_WORKBOOK_BYTES:
        raise unpacks_too_far(name, MAX_WORKBOOK_BYTES)


def _parts(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """They overlap, so that no cell is missed at a cut."""
    with archive.open(member) as file:
        overlap = b""
        while part := file.read(2**22):
            yield overlap + part
            overlap = part[-256:]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper()[:8])))
