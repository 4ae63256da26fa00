"""Keep Arrow batches in a temporary file, so that an input may be larger than memory."""

import os
import tempfile
import weakref
from typing import NamedTuple

import pyarrow as pa

from stream_detect.model.errors import ServiceError

_IN_MEMORY = 2**24


class SpillFile:
    """This is a temporary file with no name, which is deleted when none of its batches is in use any more.

    A small one stays in memory.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, batch: pa.RecordBatch) -> "SpilledBatch":
        """Write a batch, and return a handle that can load it again."""
        content = batch.serialize()
        try:
            begin = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
        except OSError as error:
            raise ServiceError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with more room"
            ) from None
        return SpilledBatch(self, begin, len(content), batch.schema, len(batch))

    def read(self, begin: int, size: int) -> bytes:
        self._file.seek(begin)
        return self._file.read(size)


class SpilledBatch(NamedTuple):
    """This is a handle to one batch in a `SpillFile`. `begin` and `size` are in bytes."""

    spill: SpillFile
    begin: int
    size: int
    schema: pa.Schema
    rows: int

    def load(self) -> pa.RecordBatch:
        return pa.ipc.read_record_batch(pa.py_buffer(self.spill.read(self.begin, self.size)), self.schema)
