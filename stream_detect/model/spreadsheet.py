"""Write CSV that is safe to open in a spreadsheet: text from a feed never runs as a formula."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d*\.?\d*$)")
_SPECIAL = re.compile(r'[,"\r\n]')


def csv_cell(value: object, quote_semicolons: bool = True) -> str:
    """Return one cell. None is empty, and text that would run as a formula gets an apostrophe in front.

    Text with a semicolon is quoted by default, because that separates cells in many countries' spreadsheets.

    >>> [csv_cell(value) for value in ("=1+1", "-2", "a;b", None, 1.5)]
    ["'=1+1", '-2', '"a;b"', '', '1.5']
    """
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = f"'{value}" if _FORMULA.match(value) else value
    needs_quotes = _SPECIAL.search(text) or (quote_semicolons and ";" in text)
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def csv_line(values: Iterable[object], quote_semicolons: bool = True) -> str:
    """Return one row, with its line end."""
    return ",".join([csv_cell(value, quote_semicolons) for value in values]) + "\n"


def csv_table(
    names: Sequence[str], records: Iterable[Mapping[str, object]], quote_semicolons: bool = True
) -> Iterator[str]:
    """Yield a header line of these names, and then one line for each record."""
    yield csv_line(names)
    for record in records:
        yield csv_line([record[name] for name in names], quote_semicolons)


def list_cell(codes: Sequence[str]) -> str:
    """Return the codes as one cell. They are separated by spaces, or by semicolons if a code has a space."""
    return ("; " if any(" " in code for code in codes) else " ").join(codes)
