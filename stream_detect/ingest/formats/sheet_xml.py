"""Prepare the XML of an .xlsx file for the library that reads it.

The library keeps a sheet as a full rectangle, so one stray cell far from the table would take gigabytes. It also reads
an error cell as an empty one. So where it is needed, empty rows and columns are taken out and error cells become text.
"""

import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import IO, NamedTuple

from stream_detect.ingest.formats.archives import unpacks_too_far
from stream_detect.ingest.formats.grid import MAX_HEADER_ROW
from stream_detect.model.errors import InputError

MAX_WORKBOOK_BYTES = 2**29  # This limits the unpacked size.
MAX_SHEET_CELLS = 30_000_000

_SPARE_CELLS = 200_000  # A sheet may span this many cells, and four for each filled one, before it is shrunk.
_FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,9})["'][^<>]*(?<!/)>""")
_UNPLACED_CELL = re.compile(rb"""<(?:\w+:)?c(?:>|\s(?![^<>]*?\br=))""")
_EMPTY_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*/>""")
_CELL_PLACE = re.compile(rb"""([<:]c\s[^<>]*?\br=["'])([A-Za-z]+)(\d{1,9})""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref=["']([A-Za-z]+)(\d+):([A-Za-z]+)(\d+)["'][^<>]*/>""")
_SHARED_TEXT = re.compile(rb"""t=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,9})""")
_ERROR_TYPE = re.compile(rb"""([<:]c\s[^<>]*?\bt=["'])e(?=["'])""")


class Places(NamedTuple):
    """These are the numbers, from 1, that the rows and columns of a shrunk workbook had in the file."""

    rows: Sequence[int]
    columns: Sequence[int]


@dataclass
class _Survey:
    """This is what one pass over a workbook's XML has seen.

    Attributes:
        span: The rows and columns of the sheet that spans the most cells.
        sheets: The names of the members that hold cells.
    """

    rows: set[bytes] = field(default_factory=set)
    columns: set[bytes] = field(default_factory=set)
    span: tuple[int, int] = (0, 0)
    sheets: set[str] = field(default_factory=set)
    is_sparse: bool = False
    has_errors: bool = False


def prepared(file: IO[bytes], name: str) -> tuple[IO[bytes], Places | None]:
    """Return the workbook to load, and its places if it was shrunk. Raise `InputError` if it is too large to load."""
    with zipfile.ZipFile(file) as archive:
        survey, places = _survey(archive, name), None
        rows, columns = survey.span
        if survey.is_sparse and not any(_UNPLACED_CELL.search(archive.read(sheet)) for sheet in survey.sheets):
            numbers = {*range(1, MAX_HEADER_ROW + 1), *map(int, survey.rows)}
            places = Places(sorted(numbers), sorted(set(map(_column_number, survey.columns))))
            rows, columns = bisect_right(places.rows, rows), bisect_right(places.columns, columns)
        if rows * columns > MAX_SHEET_CELLS:
            raise InputError(
                f"{name}: a sheet uses {rows:,} rows and {columns:,} columns, which is more than the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
            )
        if not places and not survey.has_errors:
            return file, None
        with zipfile.ZipFile(copy := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as changed:
            for member in dict.fromkeys(archive.namelist()):
                content = archive.read(member)
                if member in survey.sheets:
                    content = _ERROR_TYPE.sub(rb"\1str", _shrunk(content, places) if places else content)
                changed.writestr(member, content)
    copy.seek(0)
    return copy, places


def _survey(archive: zipfile.ZipFile, name: str) -> _Survey:
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_WORKBOOK_BYTES:
        raise unpacks_too_far(name, MAX_WORKBOOK_BYTES)
    survey = _Survey()
    lengths: list[int] = []
    uses: Counter[bytes] = Counter()
    for member in archive.infolist():
        if member.filename.lower().endswith("sharedstrings.xml"):
            lengths = [len(text) for text in re.split(rb"</(?:\w+:)?si>", archive.read(member))]
            continue
        height = width = filled = 0
        for part in _overlapping_reads(archive, member):
            if cells := _FILLED_CELL.findall(part):
                columns, rows = map(set, zip(*cells, strict=True))
                height, width = max(height, *map(int, rows)), max(width, *map(_column_number, columns))
                filled += len(cells)
                survey.rows |= rows
                survey.columns |= columns
                uses.update(_SHARED_TEXT.findall(part))
            if cells or b"sheetData" in part:
                survey.sheets.add(member.filename)
            survey.has_errors |= b't="e"' in part or b"t='e'" in part
        survey.span = max(survey.span, (height, width), key=lambda span: span[0] * span[1])
        survey.is_sparse |= height * width > min(_SPARE_CELLS + 4 * filled, MAX_SHEET_CELLS)
    expanded = sum(lengths[int(text)] * times for text, times in uses.items() if int(text) < len(lengths))
    if size + expanded > 2 * MAX_WORKBOOK_BYTES:
        raise unpacks_too_far(name, MAX_WORKBOOK_BYTES)
    return survey


def _shrunk(sheet: bytes, places: Places) -> bytes:
    """Move each cell up and to the left, past the rows and columns that are empty in every sheet."""

    @cache
    def column(chars: bytes) -> bytes:
        return _column_name(bisect_left(places.columns, _column_number(chars)) + 1)

    def cell(place: re.Match[bytes]) -> bytes:
        return b"%b%b%d" % (place[1], column(place[2]), bisect_left(places.rows, int(place[3])) + 1)

    def merged(cells: re.Match[bytes]) -> bytes:
        top, bottom = bisect_left(places.rows, int(cells[2])) + 1, bisect_right(places.rows, int(cells[4]))
        if bottom <= top or _column_number(cells[1]) not in places.columns:
            return b""
        reference = b"%b%d:%b%d" % (column(cells[1]), top, column(cells[1]), bottom)
        return cells.string[cells.start() : cells.start(1)] + reference + cells.string[cells.end(4) : cells.end()]

    return _MERGED.sub(merged, _CELL_PLACE.sub(cell, _EMPTY_CELL.sub(b"", sheet)))


def _overlapping_reads(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a member's bytes in pieces that overlap, so that no cell is missed where two pieces meet."""
    with archive.open(member) as file:
        overlap = b""
        while part := file.read(2**22):
            yield overlap + part
            overlap = part[-256:]


def _column_number(chars: bytes) -> int:
    return sum((char - ord("A") + 1) * 26**power for power, char in enumerate(reversed(chars.upper()[:8])))


def _column_name(number: int) -> bytes:
    """Return the letters of a column.

    >>> _column_name(28), _column_number(b"AB")
    (b'AB', 28)
    """
    before, last = divmod(number - 1, 26)
    return (_column_name(before) if before else b"") + bytes([ord("A") + last])
