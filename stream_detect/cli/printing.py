"""Print alarms and other results as a table, as CSV or as JSON."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec

from stream_detect.model.assessment import columns
from stream_detect.model.spreadsheet import csv_table


def print_alarms(alarms: Sequence[Mapping[str, Any]], strata: Sequence[str], form: str) -> None:
    """Print alarms, as `Assessments.alarms` gives them, in the form `json` or `csv`, or else as a table."""
    if form == "json":
        print_json(alarms)
    elif form == "csv":
        with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as output:
            output.writelines(csv_table(columns(strata), alarms, quote_semicolons=False))
    elif alarms:
        names = ["period", "method", "condition", "region", *strata, "count", "expected", "upper", "score"]
        if any(alarm["reason"] for alarm in alarms):
            names.append("reason")
        print_table(names, ([alarm[name] for name in names] for alarm in alarms))


def print_json(records: Iterable[object]) -> None:
    """Print each record as one line of JSON."""
    sys.stdout.buffer.writelines(msgspec.json.encode(record) + b"\n" for record in records)
    sys.stdout.flush()


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 2) -> None:
    """Print aligned columns, with numbers on the right. Nothing is cut or wrapped, however narrow the terminal is."""
    aligned = [_aligned(column, digits) for column in zip(header, *rows, strict=True)]
    text = "\n".join(map(str.rstrip, map("  ".join, zip(*aligned, strict=True))))
    print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))


def _aligned(column: Sequence[Any], digits: int) -> list[str]:
    """Return the values of a column as texts that take the same width on a terminal."""
    form = f"%.{digits}f"
    cells = [form % value if isinstance(value, float) else "" if value is None else str(value) for value in column]
    pad = str.rjust if any(issubclass(kind, int | float) for kind in set(map(type, column))) else str.ljust
    widths = {cell: _width(cell) for cell in set(cells)}
    widest = max(widths.values())
    return [pad(cell, len(cell) + widest - widths[cell]) for cell in cells]


def _width(text: str) -> int:
    """Return the number of places that a text takes on a terminal."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
