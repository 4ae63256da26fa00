"""A file's format is told by its content, never by its name."""

import re
from functools import cache, partial
from typing import IO

from stream_detect.ingest.formats.archives import head_of, size_of
from stream_detect.ingest.formats.dataframes import parquet_grid
from stream_detect.ingest.formats.delimited import delimited_grid
from stream_detect.ingest.formats.encodings import as_utf8, utf8_blocks
from stream_detect.ingest.formats.grid import Grid, HeaderFinder
from stream_detect.ingest.formats.json_lines import json_grid, records_of_list, records_within
from stream_detect.ingest.formats.workbook import workbook_grid
from stream_detect.model.errors import InputError, warn
from stream_detect.model.settings.input import InputSettings

MAX_JSON_LIST_BYTES = 2**26


def grid_of(file: IO[bytes], name: str, find: HeaderFinder, settings: InputSettings) -> Grid:
    head = head_of(file, 4096)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbook_grid(file, name, find, settings.sheet)
    if head.startswith(b"PAR1\x15"):
        return parquet_grid(file, size_of(file), name, find)
    start = head.translate(None, b"\x00\xef\xbb\xbf\xfe\xff").lstrip()  # in any encoding
    text = partial(utf8_blocks, file, name, settings.encoding, say=cache(warn))  # once, however often it is read
    if re.match(rb'\{\s*["}]', start):
        if size_of(file) <= MAX_JSON_LIST_BYTES and re.search(rb":\s*\[\s*\{", start):
            content = as_utf8(head_of(file, MAX_JSON_LIST_BYTES), name, settings.encoding)
            if records := records_within(content):
                return json_grid(lambda: iter([content]), name, find, records)
        return json_grid(text, name, find)
    if re.match(rb"\[\s*[{\]]", start):
        if size_of(file) > MAX_JSON_LIST_BYTES:
            raise InputError(
                f"{name}: is a JSON list of more than the limit of {MAX_JSON_LIST_BYTES // 2**20} MiB. "
                "Write one object a line."
            )
        content = as_utf8(head_of(file, MAX_JSON_LIST_BYTES), name, settings.encoding)
        return json_grid(lambda: iter([content]), name, find, records_of_list(content, name))
    return delimited_grid(text, name, find)
