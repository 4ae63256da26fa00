"""Alarms and assessments as a table, CSV or JSON. Text from a feed stays text in each."""

import csv
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
from rich.cells import cell_len

from stream_detect.model.assessment import columns
from stream_detect.model.spreadsheet import spreadsheet_text


def print_alarms(alarms: Sequence[Mapping[str, Any]], strata: Sequence[str], form: str) -> None:
    if form == "json":
        sys.stdout.buffer.writelines(msgspec.json.encode(alarm) + b"\n" for alarm in alarms)
    elif form == "csv":
        names = columns(strata)
        with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as output:
            writer = csv.writer(output, lineterminator="\n")
            writer.writerow(names)
            for alarm in alarms:
                writer.writerow(spreadsheet_text(v) if isinstance(v := alarm[name], str) else v for name in names)
    elif alarms:
        names = ["period", "method", "condition", "region", *strata, "count", "expected", "upper", "score"]
        names += ["reason"] if any(alarm["reason"] for alarm in alarms) else []
        print_table(names, ([alarm[name] for name in names] for alarm in alarms))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 2) -> None:
    """Plain aligned columns, numbers to the right. Nothing is cut or wrapped, however narrow the terminal."""
    rows = list(rows)
    numeric = [any(isinstance(row[column], int | float) for row in rows) for column in range(len(header))]
    lines = [list(header), *([_cell(value, digits) for value in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            " " * (width - cell_len(cell)) + cell if right else cell + " " * (width - cell_len(cell))
            for cell, width, right in zip(line, widths, numeric, strict=True)
        )
        text = "  ".join(cells).rstrip()
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}f}"
    return "" if value is None else str(value)
