"""Recognise and read SaTScan's coordinates and population files, which have no header and spaces between values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.archives import head_of
from stream_detect.ingest.formats.encodings import utf8_blocks
from stream_detect.ingest.formats.grid import encode_column
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.table import FieldTable
from stream_detect.model.errors import InputError

_HEAD_BYTES = 2**13
_FIRST_SHORT_YEAR = 50  # A year of two digits lies between 1950 and 2049.
_WORD = re.compile(r'"[^"]*"|\S+')
_CODE = r'(?:"[^"]*"|[^\s,;|]+)'
_NUMBER = r"[+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?"
_TIME = r"\d{1,4}(?:[-/.]\d{1,4}){0,2}"


@dataclass(frozen=True)
class SatscanFormat:
    """This is the format of one of SaTScan's files.

    Attributes:
        line: The pattern of a line.
        fields: The names of a line's values. A line may end after the third.
        cause_if_longer: What is wrong with lines that have more values than that, or None if those are ignored.
    """

    line: re.Pattern[str]
    fields: Sequence[str]
    cause_if_longer: str | None = None

    def share_of_fitting_lines(self, file: IO[bytes]) -> float:
        """Return the share of the file's first lines that have this format."""
        head = head_of(file, _HEAD_BYTES)
        # Without zeros and byte-order marks, digits and spaces look the same in any encoding.
        lines = head.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").decode("ascii", "replace").splitlines()
        lines = [line.strip() for line in (lines[:-1] if len(head) == _HEAD_BYTES else lines) if line.strip()]
        if not lines or usual.normalize_name(lines[0].split()[0]) in usual.REGION:  # `region 2019 2020` is a header.
            return 0.0
        return sum(bool(self.line.fullmatch(line)) for line in lines) / len(lines)

    def read(self, file: IO[bytes], name: str, encoding: str | None) -> FieldTable:
        """Return the file as a table. Raise `InputError` if its lines do not all have the same number of values."""
        lines = b"".join(utf8_blocks(file, name, encoding)).decode().split("\n")
        rows = {number: words for number, line in enumerate(lines, 1) if (words := _WORD.findall(line))}
        width = max(3, Counter(map(len, rows.values())).most_common(1)[0][0])
        for number, words in rows.items():
            if len(words) != width:
                raise InputError(
                    f"{name}, row {number}: has {len(words)} values, but the rows of this SaTScan file have {width}. "
                    "A code that holds a space needs quotes."
                )
        if width > len(self.fields) and self.cause_if_longer:
            raise InputError(f"{name}, row {min(rows)}: {self.cause_if_longer}")
        columns = {
            field: encode_column(pa.array([words[pos].strip('"') for words in rows.values()], pa.string()))
            for pos, field in enumerate(self.fields[:width])
        }
        return FieldTable(name, columns, np.array(list(rows)))


COORDINATES = SatscanFormat(
    re.compile(rf"{_CODE}(?:\s+{_NUMBER}){{2,}}"),
    ("region", "latitude", "longitude"),
    "has more than two coordinates, so they are not degrees. A row must hold a code, a latitude and a longitude.",
)


def population_format(strata: Sequence[str]) -> SatscanFormat:
    """Return the format of a population file whose covariates start with these strata."""
    line = re.compile(rf"{_CODE}\s+{_TIME}\s+{_NUMBER}(?:\s.*)?")
    return SatscanFormat(line, ("region", "date", "population", *strata))


def with_full_year(time: str) -> str:
    """Write out a year of two digits. Raise `ValueError` if it is not clear which number is the year.

    >>> with_full_year("73"), with_full_year("91/6"), with_full_year("6/30/91"), with_full_year("2020/06")
    ('1973', '1991/6', '6/30/1991', '2020/06')
    """
    if not re.fullmatch(r"\d\d|\d\d?(?:[-/]\d\d?){1,2}", time):
        return time
    parts = re.split("[-/]", time)
    highest = 12 if len(parts) == 2 else 31  # A number above this can only be the year.
    ends = [pos for pos in (0, -1) if len(parts) == 1 or not 1 <= int(parts[pos]) <= highest]
    if not ends:
        raise ValueError("could start or end with its year: write the year with four digits")
    year = int(parts[ends[0]])
    parts[ends[0]] = str(year + (1900 if year >= _FIRST_SHORT_YEAR else 2000))
    return "/".join(parts)
