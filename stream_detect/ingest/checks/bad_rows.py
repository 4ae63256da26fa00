"""Collect the rows that cannot be counted. They stop the command, or are set aside in a file."""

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
from stream_detect.ingest.table import PROBLEMS_SHOWN, FieldTable, list_problems
from stream_detect.model.errors import InputError
from stream_detect.model.spreadsheet import csv_line

ADDED_COLUMNS = ("invalid_row", "invalid_cause")

_COUNTED_UP_TO = 100_000


class BadRowsError(InputError):
    """A file has bad rows. The message lists the first of them.

    If `has_advice` is true, the message ends with an option that would read them, so they should not be skipped.
    """

    def __init__(self, message: str, advice: str = "") -> None:
        super().__init__(f"{message}\n{advice}" if advice else message)
        self.has_advice = bool(advice)


class BadRows:
    """This collects the bad rows of one file. With `skip` it keeps their cells too, so that `save` can write them."""

    def __init__(self, name: str, header: Sequence[str], skip: bool) -> None:
        self.count = 0
        self.first: list[str] = []
        self.advice = ""  # This names an option with which the rows may not be bad.
        self._name, self._header, self._skip = name, header, skip
        self._lines = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115
        weakref.finalize(self, self._lines.close)

    def add_rows(self, table: FieldTable, block: Block, bad: NDArray[np.bool_]) -> None:
        """Add the rows of a block for which `bad` is true. `table` knows what is wrong with them."""
        if not len(positions := np.flatnonzero(bad)):
            return
        self.count += len(positions)
        self.first = [*self.first, *table.problems(positions)][:PROBLEMS_SHOWN]
        if self._skip:
            few = block.filter(bad)
            cells = zip(*(few.text(pos).to_pylist() for pos in range(len(self._header))), strict=True)
            for pos, row, values in zip(positions.tolist(), few.rows.tolist(), cells, strict=True):
                broken = block.broken.get(row)
                self._write(row, table.cause(pos), broken.cells if broken else values)
        elif self.count > _COUNTED_UP_TO:
            raise BadRowsError(f"{list_problems(self.first, self.count)}, by row {block.rows[-1]} alone", self.advice)

    def add_messages(self, problems: Iterable[tuple[int, str]]) -> None:
        """Add bad HL7 messages. A message names the patient, so only its number and the cause are kept."""
        for number, cause in problems:
            self.count += 1
            self.first = [*self.first, f"{self._name}, message {number}: {cause}"][:PROBLEMS_SHOWN]
            self._write(number, cause, ())

    def check(self, any_good: bool) -> None:
        """Raise `BadRowsError` if there are bad rows, unless they may be skipped and the file has a good row too."""
        if self.count and not (self._skip and any_good):
            raise BadRowsError(list_problems(self.first, self.count), self.advice)

    def save(self, stem: str) -> Path:
        """Write the rows to a new file in the working folder, which only its owner can read, and return its path."""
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
