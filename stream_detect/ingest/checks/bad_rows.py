"""Rows that cannot be counted. They stop the command, or are set aside in a file."""

import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block
from stream_detect.ingest.table import PROBLEMS_SHOWN, Table, listed
from stream_detect.model.errors import InputError
from stream_detect.model.spreadsheet import csv_line

ADDED_COLUMNS = ("invalid_row", "invalid_cause")

_COUNTED_UP_TO = 100_000


class BadRowsError(InputError):
    """Lists the first of them."""


class BadRows:
    """Those of one file. Nothing is written until `save`."""

    def __init__(self, name: str, header: Sequence[str], skip: bool) -> None:
        self.count = 0
        self.first: list[str] = []
        self._name, self._header, self._skip = name, header, skip
        self._lines = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115
        weakref.finalize(self, self._lines.close)

    def note(self, table: Table, block: Block, bad: NDArray[np.bool_]) -> None:
        if not len(places := np.flatnonzero(bad)):
            return
        self.count += len(places)
        self.first = [*self.first, *table.problems(places)][:PROBLEMS_SHOWN]
        if self._skip:
            few = block.only(bad)
            cells = zip(*(few.text(place).to_pylist() for place in range(len(self._header))), strict=True)
            for place, row, values in zip(places.tolist(), few.rows.tolist(), cells, strict=True):
                broken = block.broken.get(row)
                self._write(row, table.cause(place), broken.cells if broken else values)
        elif self.count > _COUNTED_UP_TO:
            raise BadRowsError(f"{listed(self.first, self.count)}, by row {block.rows[-1]} alone")

    def note_messages(self, problems: Iterable[tuple[int, str]]) -> None:
        """An HL7 message names the patient, so only its number is kept."""
        for number, cause in problems:
            self.count += 1
            self.first = [*self.first, f"{self._name}, message {number}: {cause}"][:PROBLEMS_SHOWN]
            self._write(number, cause, ())

    def check(self, any_good: bool) -> None:
        if self.count and not (self._skip and any_good):
            raise BadRowsError(listed(self.first, self.count))

    def save(self, stem: str) -> Path:
        """In the working folder, for its owner alone, and never over another file."""
        for number in itertools.count(1):
            path = Path(f"{stem}.invalid{f'-{number}' if number > 1 else ''}.csv")
            try:
                with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                    file.write(csv_line([*ADDED_COLUMNS, *self._header]).encode("utf-8-sig"))
                    self._lines.seek(0)
                    shutil.copyfileobj(self._lines, file)
                break
            except FileExistsError:
                continue
            except OSError as error:
                raise InputError(f"--skip-invalid: {path.absolute()} cannot be written: {error.strerror}") from None
        return path

    def _write(self, row: int, cause: str, cells: Sequence[str]) -> None:
        self._lines.write(csv_line([row, cause, *cells]).encode())
