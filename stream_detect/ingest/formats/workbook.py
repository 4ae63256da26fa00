"""Read one sheet of an Excel workbook. The library holds a whole sheet in memory, so its size is checked first."""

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
    MAX_HEADER_ROW,
    Block,
    CellGrid,
    HeaderFinder,
    NoHeaderError,
    blocks_of_rows,
    cell_text,
)
from stream_detect.model.errors import InputError, nearest, quote, warn

MAX_WORKBOOK_BYTES = 2**29  # This limits the unpacked size.
MAX_SHEET_CELLS = 30_000_000

_FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,9})["'][^<>]*(?<!/)>""")
_SHARED_TEXT = re.compile(rb"""t=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,9})""")


def workbook_grid(file: IO[bytes], name: str, find: HeaderFinder, wanted: str | None) -> CellGrid:
    """Open the sheet named `wanted`, or else the first visible sheet that has a header."""
    try:
        if zipfile.is_zipfile(file):
            _check_size(file, name)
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

    def blocks() -> Iterator[Block]:
        return blocks_of_rows(islice(enumerate(_rows(sheet), 1), header.pos + 1, None), len(header.names), {})

    def content() -> Iterator[bytes]:  # A workbook's bytes change each time it is saved, so use its cells.
        return (msgspec.json.encode(row) for row in _rows(sheet))

    return CellGrid(name, header, blocks, content, typed=True)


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


def _check_size(file: IO[bytes], name: str) -> None:
    """Scan the XML of an .xlsx file, and raise `InputError` if loading it would take too much memory."""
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
            for part in _overlapping_reads(archive, member):
                if cells := _FILLED_CELL.findall(part):
                    columns, rows = map(set, zip(*cells, strict=True))
                    corner = max(corner[0], *map(_column_number, columns)), max(corner[1], *map(int, rows))
                    uses.update(_SHARED_TEXT.findall(part))
                if corner[0] * corner[1] > MAX_SHEET_CELLS:
                    raise InputError(
                        f"{name}: a sheet spans {corner[1]:,} rows and {corner[0]:,} columns, which is more than "
                        f"the limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                    )
    expanded = sum(lengths[int(text)] * times for text, times in uses.items() if int(text) < len(lengths))
    if size + expanded > 2 * MAX_WORKBOOK_BYTES:
        raise unpacks_too_far(name, MAX_WORKBOOK_BYTES)


def _overlapping_reads(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a member's bytes in pieces that overlap, so that no cell is missed where two pieces meet."""
    with archive.open(member) as file:
        overlap = b""
        while part := file.read(2**22):
            yield overlap + part
            overlap = part[-256:]


def _column_number(chars: bytes) -> int:
    return sum((char - ord("A") + 1) * 26**power for power, char in enumerate(reversed(chars.upper()[:8])))
