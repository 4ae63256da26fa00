"""Recognise a file's format by its content, never by its name. A new format gets a branch in `grid_of`."""

import re
from functools import cache, partial
from typing import IO

from stream_detect.ingest.formats.archives import head_of, size_of
from stream_detect.ingest.formats.dataframes import parquet_grid
from stream_detect.ingest.formats.delimited import delimited_grid
from stream_detect.ingest.formats.encodings import as_utf8, utf8_blocks
from stream_detect.ingest.formats.grid import CellGrid, HeaderFinder
from stream_detect.ingest.formats.json_lines import json_grid, records_of_list, records_within
from stream_detect.model.errors import InputError, warn
from stream_detect.model.settings.input import InputSettings

MAX_JSON_LIST_BYTES = 2**26


def grid_of(file: IO[bytes], name: str, find: HeaderFinder, settings: InputSettings) -> CellGrid:
    """Open an unpacked file in whatever format it has.

    Args:
        name: What messages call the file.
        find: A function that picks the header among the file's first rows. If it finds none, `NoHeaderError` is raised.
    """
    head = head_of(file, 4096)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        # Few files need this module, and it is slow to import.
        from stream_detect.ingest.formats.workbook import workbook_grid

        return workbook_grid(file, name, find, settings.sheet)
    if head.startswith(b"PAR1\x15"):
        return parquet_grid(file, name, find)
    # Without zeros and byte-order marks, the first characters look the same in any encoding.
    start = head.translate(None, b"\x00\xef\xbb\xbf\xfe\xff").lstrip()
    # The text is read several times, but the cache lets each warning through only once.
    text = partial(utf8_blocks, file, name, settings.encoding, on_guess=cache(warn))
    is_object, is_list = re.match(rb'\{\s*["}]', start), re.match(rb"\[\s*[{\]]", start)
    may_wrap_a_list = is_object and re.search(rb":\s*\[\s*\{", start)
    if (is_list or may_wrap_a_list) and size_of(file) <= MAX_JSON_LIST_BYTES:
        content = as_utf8(head_of(file, MAX_JSON_LIST_BYTES), name, settings.encoding)
        if (records := records_of_list(content, name) if is_list else records_within(content)) is not None:
            return json_grid(lambda: iter([content]), name, find, records)
    if is_list:
        limit = MAX_JSON_LIST_BYTES // 2**20
        raise InputError(f"{name}: is a JSON list of more than the limit of {limit} MiB. Write one object a line.")
    return json_grid(text, name, find) if is_object else delimited_grid(text, name, find)
