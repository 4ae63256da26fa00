"""Read CSV and other text that has a separator between its cells.

A large block whose rows fit the header and are correctly quoted goes through the fast `tokenizer`. Any other goes
through Python's `csv` module, which is slower but lets us say what is wrong with each row.
"""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.encodings import BLOCK_BYTES
from stream_detect.ingest.formats.grid import (
    MAX_HEADER_ROW,
    Block,
    BrokenRow,
    CellGrid,
    Header,
    HeaderFinder,
    NoHeaderError,
    blocks_of_rows,
)
from stream_detect.ingest.formats.local_times import date_lengths
from stream_detect.ingest.formats.tokenizer import TokenizedBlock

TextBlocks = Callable[[], Iterator[bytes]]

SMALL_BLOCK_BYTES = 2**17  # Python reads this much in less time than the tokenizer takes to load.

_BLOCKS_AHEAD = 2
_SEPARATORS = ",;\t|"
_R_ROW_NAME = re.compile(r'"\d+"[\t ]')  # R's write.table starts each row with a name that has no heading.

csv.field_size_limit(max(csv.field_size_limit(), 16 * BLOCK_BYTES))


def delimited_grid(text: TextBlocks, name: str, find: HeaderFinder) -> CellGrid:
    """Find the separator and the header. The separator under which most column names are recognised wins."""
    head = next(text(), b"").split(b"\n", 2 * MAX_HEADER_ROW)[: 2 * MAX_HEADER_ROW]
    lines = [line.decode() + "\n" for line in head]
    # Spaces are a last resort, since any title has them.
    for separators in (_SEPARATORS, " "):
        if found := [each for separator in separators for each in _headers(lines, separator, find)]:
            break
    else:
        ways = ([_cells(line, separator) for separator in _SEPARATORS] for line in lines)
        raise NoHeaderError(name, [max(rows, key=len) for rows in ways])
    header, separator, above = max(found, key=lambda each: (each[0].rank, len(each[0].names)))

    def blocks() -> Iterator[Block]:
        parts = text()
        body = chain(next(parts).split(b"\n", above)[above:], parts)
        reader = _BlockReader(separator, len(header.names), header.pos + 2)
        return _read_ahead(reader.read(map(_single_spaces, body) if separator == " " else body))

    return CellGrid(name, header, blocks, text, decimal_comma=separator == ";")


def _read_ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Yield the blocks, and prepare the next ones on a second thread while the caller works on this one.

    The thread starts only after the first block, because most callers need just the first.
    """
    yield from islice(blocks, 1)
    with ThreadPoolExecutor(1) as thread:
        ahead = deque(thread.submit(next, blocks, None) for _ in range(_BLOCKS_AHEAD))
        while block := ahead.popleft().result():
            ahead.append(thread.submit(next, blocks, None))
            yield block


def _headers(lines: list[str], separator: str, find: HeaderFinder) -> Iterator[tuple[Header, str, int]]:
    """Yield each possible header with its separator and the number of lines up to its end.

    The lines are tried twice: as CSV records, because a name may span lines, and one by one, because a title may hold a
    stray quote.
    """
    if separator == " ":
        lines = [_single_spaces(line.encode()).decode() for line in lines]
    rows = [_cells(line, separator) for line in lines[:MAX_HEADER_ROW]]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    records = [(cells, reader.line_num) for cells in islice(reader, MAX_HEADER_ROW)]
    if header := find([cells for cells, _ in records]):
        above = records[header.pos][1] if header.pos >= 0 else 0
        below = next((len(cells) for cells, _ in records[header.pos + 1 :] if cells), 0)
        if below == len(header.names) + 1 and above and any(map(_R_ROW_NAME.match, lines[above : above + 1])):
            header = header._replace(names=["", *header.names])
        fits = separator != " " or header.pos < 0 or below == len(header.names)
        if fits and all(name.count("\n") < 4 for name in header.names):
            yield header, separator, above
    if separator != " " and (header := find(rows)):
        yield header, separator, header.pos + 1


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])


def _single_spaces(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


class _Column(NamedTuple):
    """This names a column, and says whether it is asked for as `Block.dates` or as `Block.cells`."""

    pos: int
    as_dates: bool


class _TokenizedRows(Block):
    """This is a block from the tokenizer.

    It adds each column that it is asked for to `wanted`. Later blocks prepare those columns at once, and so on the
    read-ahead thread.
    """

    def __init__(self, split: TokenizedBlock, first_row: int, wanted: set[_Column]) -> None:
        @cache
        def column(asked: _Column) -> pa.Array:
            wanted.add(asked)
            return split.column(asked.pos, date_lengths if asked.as_dates else None)

        super().__init__(lambda pos: column(_Column(pos, False)), np.arange(first_row, first_row + split.rows))
        self._column = column
        for each in tuple(wanted):
            column(each)

    def dates(self, pos: int) -> pa.Array:
        return self._column(_Column(pos, True))


class _BlockReader:
    """This splits the text below the header into blocks of cells, and numbers the rows from `first_row`."""

    def __init__(self, separator: str, width: int, first_row: int) -> None:
        self._separator, self._width, self._row = separator, width, first_row
        mark = re.escape(separator)
        cell = rf' *+"(?:[^"]|"")*+" *|(?! *")[^{mark}\n]*+'
        self._is_well_quoted = re.compile(rf"(?:{cell})(?:{mark}(?:{cell}))*\n").fullmatch
        self._wanted: set[_Column] = set()
        self._rest = b""  # This is the start of a row that goes on in the next block.

    def read(self, parts: Iterator[bytes]) -> Iterator[Block]:
        for part, following in pairwise(chain(filter(None, parts), [b""])):
            text = self._rest + (part if part.endswith(b"\n") else part + b"\n")
            split = TokenizedBlock(text, self._separator, self._width) if len(text) > SMALL_BLOCK_BYTES else None
            if split and split.rows and (following or split.size == len(text)):
                self._rest = text[split.size :]
                yield self._from_tokenizer(split)
            else:
                yield from self._from_csv_module(text, last=not following)

    def _from_tokenizer(self, split: TokenizedBlock) -> Block:
        block = _TokenizedRows(split, self._row, self._wanted)
        self._row += split.rows
        return block

    def _from_csv_module(self, text: bytes, last: bool) -> Iterator[Block]:
        lines = [f"{line}\n" for line in text.decode().split("\n")]  # This adds an empty line at the end.
        rows, broken = [], {}
        for number, (cells, cause) in enumerate(self._records(lines, last), self._row):
            self._row += 1
            if not cause and len(cells) > self._width and any(map(str.strip, cells[self._width :])):
                cause = f"has more cells than the header's {self._width}. A cell that holds the separator needs quotes."
            if cause:
                broken[number] = BrokenRow(cause, cells)
            if cells:
                rows.append((number, cells))
        return blocks_of_rows(rows, self._width, broken)

    def _records(self, lines: list[str], last: bool) -> Iterator[tuple[list[str], str]]:
        """Yield each row's cells and its error, or "". A quote that is never closed spoils only its own line."""
        begin, self._rest = 0, b""
        while begin < len(lines) - 1:
            first, following = begin, map(lines.__getitem__, range(begin, len(lines)))
            reader = csv.reader(following, delimiter=self._separator, skipinitialspace=True)
            for cells in reader:
                end = first + reader.line_num
                if begin == len(lines) - 1:
                    return
                if end - begin > 1:
                    record = "".join(lines[begin : min(end, len(lines) - 1)])
                    if end == len(lines) and not last and len(record) < BLOCK_BYTES:
                        self._rest = record.encode()
                        return
                    if not self._is_well_quoted(record):
                        yield _cells(lines[begin], self._separator), "a quote is opened and never closed"
                        begin += 1
                        break
                yield cells, ""
                begin = end
