"""Read numbers as files spell them, with any usual decimal mark or grouping of thousands."""

import re
from collections.abc import Iterable

from stream_detect.ingest.table import ERROR_CELLS, IS_AN_ERROR_CELL, MISSING_MARKS

DASHES = frozenset("-–—")  # Tables print these for an empty cell.

_NO_NUMBER = DASHES | {".", "..", "na", "n.a.", "n/a", "none", "null", "\\n"}
_AS_ASCII = {ord("−"): "-"} | {0xFF10 + digit: str(digit) for digit in range(10)}  # These are full-width digits.
_SPACES = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)


def read_number(cell: str, decimal_comma: bool) -> float | None:
    """Return a number that is not negative, or None if it is missing. Raise `ValueError` with the cause.

    `decimal_comma` is true for files whose cells are separated by semicolons. There, 1.234 means 1234.
    """
    if cell in MISSING_MARKS or cell.lower() in _NO_NUMBER:
        return None
    text = _SPACES.sub("", cell).translate(_AS_ASCII)
    # Nobody writes 1,234,567 with a decimal comma, or 1.234.567 with a decimal point.
    group = "," if text.count(",") > 1 else "." if decimal_comma or text.count(".") > 1 else ","
    if re.fullmatch(rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+([.,]\d{{1,2}})?", text):
        text = re.sub(rf"\{group}(?=\d{{3}})", "", text)
    elif re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        raise ValueError(f"could be {text[:-4]}{text[-3:]} or about {text[:-4]}: write it without a separator")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError(IS_AN_ERROR_CELL if cell in ERROR_CELLS else "is not a number")
    if float(text) < 0:
        raise ValueError("is negative")
    return int(text) if text.isdigit() else float(text)


def shows_decimal_point(cells: Iterable[str]) -> bool:
    """Say whether `3.000` means three in this column. Nobody groups thousands as `0.000` or `1234.000`."""
    return any(re.fullmatch(r"(0|\d{4,})\.000", cell) for cell in cells)


def read_whole_number(cell: str, decimal_comma: bool, limit: int) -> int | None:
    """Read a cell as `read_number` does, but also refuse a fraction or a number above `limit`."""
    thousands = re.fullmatch(r"[1-9]\d{0,2},(?!000)\d{3}", cell)  # As a decimal, 1,234 would not be whole.
    number = read_number(cell, decimal_comma and not thousands)
    if number is None:
        return None
    if number > limit:
        raise ValueError(f"is over the limit of {limit:,}")
    if number != int(number):
        raise ValueError("is not a whole number")
    return int(number)
