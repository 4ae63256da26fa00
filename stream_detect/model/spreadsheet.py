"""Text from a feed stays text in a CSV file that a spreadsheet opens."""

import re
from collections.abc import Iterable

_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d*\.?\d*$)")


def spreadsheet_text(text: str) -> str:
    """The text, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def csv_cell(text: str) -> str:
    text = spreadsheet_text(text)
    # A semicolon separates cells in many countries' spreadsheets.
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\r\n') else text


def csv_line(values: Iterable[object]) -> str:
    """None is an empty cell."""
    cells = (csv_cell(value) if isinstance(value, str) else "" if value is None else str(value) for value in values)
    return ",".join(cells) + "\n"
