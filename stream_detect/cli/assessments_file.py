"""Write the CSV file of `detect --assessments`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TextIO

import msgspec
import numpy as np

from stream_detect.model.assessment import FIGURES, STATUSES, Assessments, columns
from stream_detect.model.series import SeriesKey, sorted_indices
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.spreadsheet import csv_cell, csv_line

_cell = lru_cache(maxsize=4096)(csv_cell)


class AssessmentWriter:
    """Writes one row for each assessment, in the order of `columns`.

    The file can have millions of rows, so this class formats a whole block at once, where smaller tables use
    `csv_table`. A test checks that both give the same table.
    """

    def __init__(self, file: TextIO, settings: ResolvedSettings) -> None:
        self._file = file
        self._calendar = settings.calendar
        self._sorted: dict[str, tuple[Sequence[SeriesKey], list[int], list[str]]] = {}
        file.write(csv_line(columns(settings.strata)))

    def write(self, block: Assessments) -> None:
        """Write the block, sorted by series, and then its alarms for earlier periods."""
        # A detector keeps the same list of series until it gains one, so each list is sorted only once.
        if block.method not in self._sorted or self._sorted[block.method][0] is not block.series:
            self._sorted[block.method] = block.series, *_sort_series(block)
        self._write(block, *self._sorted[block.method][1:])
        for earlier in block.earlier:
            self._write(earlier, *_sort_series(earlier))

    def _write(self, block: Assessments, order: list[int], names: list[str]) -> None:
        when = f"{self._calendar.first_date(block.period)},{self._calendar.label(block.period)}"
        # msgspec gives the shortest exact digits of a number many times faster than `repr` or pandas does.
        figures = np.column_stack([block.figures[name] for name in FIGURES])[order]
        numbers = msgspec.json.encode(figures.tolist()).decode().replace("null", "").replace(".0,", ",")[2:-2]
        rows = zip(names, numbers.split("],["), block.status[order].tolist(), block.reason[order].tolist(), strict=True)
        self._file.write("".join(f"{n},{when},{f},{STATUSES[s]},{_cell(r) if r else ''}\n" for n, f, s, r in rows))


def _sort_series(block: Assessments) -> tuple[list[int], list[str]]:
    """Return the indices of the series in sorted order, and for each the cells that name its detector and series."""
    order = sorted_indices(block.series)
    return order, [",".join(map(_cell, (block.method, *block.series[index].codes))) for index in order]
