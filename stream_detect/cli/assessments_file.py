"""The CSV file of `--assessments`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TextIO

import msgspec
import numpy as np

from stream_detect.cli.printing import spreadsheet_text
from stream_detect.model.assessment import FIGURES, STATUSES, Assessments, columns
from stream_detect.model.errors import InputError
from stream_detect.model.series import SeriesKey
from stream_detect.model.setup import Setup


class AssessmentWriter:
    def __init__(self, file: TextIO, setup: Setup) -> None:
        self._file = file
        self._calendar = setup.calendar
        self._arranged: dict[str, tuple[Sequence[SeriesKey], list[int], list[str]]] = {}
        file.write(",".join(columns(setup.strata)) + "\n")

    def write(self, block: Assessments) -> None:
        order, names = self._arrange(block)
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
            order = sorted(range(len(series)), key=series.__getitem__)
            keys = (series[index] for index in order)
            names = [",".join(map(_field, (block.method, key.condition, key.region, *key.strata))) for key in keys]
            self._arranged[block.method] = series, order, names
        return self._arranged[block.method][1:]


@contextmanager
def open_assessments(path: Path, setup: Setup, inputs: Sequence[Path]) -> Iterator[AssessmentWriter]:
    """An earlier file of the same name is replaced only once the new one is whole."""
    if path.is_file() and any(path.samefile(other) for other in inputs):
        raise InputError(f"--assessments: {path} is one of the input files")
    direct = path.exists() and not path.is_file()  # a pipe, such as /dev/stdout
    target = path if direct else path.resolve()
    draft = target if direct else target.with_name(f".{target.name}.partial")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield AssessmentWriter(file, setup)
        if not direct:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"--assessments: {path} cannot be written: {error.strerror}") from None
    finally:
        if not direct and draft.exists():
            draft.unlink()


@lru_cache(maxsize=4096)
def _field(text: str) -> str:
    text = spreadsheet_text(text)
    # A semicolon separates cells in many countries' spreadsheets.
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\n') else text
