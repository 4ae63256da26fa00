"""The CSV file of `--assessments`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TextIO

import msgspec
import numpy as np

from stream_detect.model.assessment import FIGURES, STATUSES, Assessments, columns
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.spreadsheet import csv_cell

_field = lru_cache(maxsize=4096)(csv_cell)


class AssessmentWriter:
    def __init__(self, file: TextIO, settings: ResolvedSettings) -> None:
        self._file = file
        self._calendar = settings.calendar
        self._arranged: dict[str, tuple[Sequence[SeriesKey], list[int], list[str]]] = {}
        file.write(",".join(columns(settings.strata)) + "\n")

    def write(self, block: Assessments) -> None:
        self._write(block, *self._arrange(block))
        for earlier in block.earlier:
            self._write(earlier, *_arranged(earlier))

    def _write(self, block: Assessments, order: list[int], names: list[str]) -> None:
        when = f"{self._calendar.first_date(block.period)},{self._calendar.label(block.period)}"
        # JSON's shortest exact digits come many times faster from msgspec than from `repr` or pandas.
        figures = np.column_stack([block.figures[name] for name in FIGURES])[order]
        numbers = msgspec.json.encode(figures.tolist()).decode().replace("null", "").replace(".0,", ",")[2:-2]
        rows = zip(names, numbers.split("],["), block.status[order].tolist(), block.reason[order].tolist(), strict=True)
        self._file.write("".join(f"{n},{when},{f},{STATUSES[s]},{_field(r) if r else ''}\n" for n, f, s, r in rows))

    def _arrange(self, block: Assessments) -> tuple[list[int], list[str]]:
        """The sorted order of the series and their leading cells, kept until the detector gains a series."""
        series = block.series
        if block.method not in self._arranged or self._arranged[block.method][0] is not series:
            self._arranged[block.method] = series, *_arranged(block)
        return self._arranged[block.method][1:]


def _arranged(block: Assessments) -> tuple[list[int], list[str]]:
    order = sorted(range(len(block.series)), key=block.series.__getitem__)
    keys = (block.series[index] for index in order)
    return order, [",".join(map(_field, (block.method, key.condition, key.region, *key.strata))) for key in keys]
