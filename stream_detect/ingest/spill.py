"""Keep Arrow batches in a temporary file, so that an input may be larger than memory."""

import os
import tempfile
import weakref
from typing import NamedTuple

import numpy as np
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
        narrowed, minimums = _narrowed(batch)
        content = narrowed.serialize()
        try:
            begin = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
        except OSError as error:
            raise ServiceError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with more room"
            ) from None
        return SpilledBatch(self, begin, len(content), batch.schema, len(batch), narrowed.schema, minimums)

    def read(self, begin: int, size: int) -> bytes:
        self._file.seek(begin)
        return self._file.read(size)


class SpilledBatch(NamedTuple):
    """This is a handle to one batch in a `SpillFile`. `begin` and `size` are in bytes.

    A column whose position is in `minimums` is stored as the differences from that number.
    """

    spill: SpillFile
    begin: int
    size: int
    schema: pa.Schema
    rows: int
    stored_schema: pa.Schema
    minimums: dict[int, np.integer]

    def load(self) -> pa.RecordBatch:
        stored = pa.ipc.read_record_batch(pa.py_buffer(self.spill.read(self.begin, self.size)), self.stored_schema)
        columns = stored.columns
        for pos, minimum in self.minimums.items():
            columns[pos] = pa.array(np.add(columns[pos].to_numpy(), minimum, dtype=minimum.dtype))
        return pa.record_batch(columns, schema=self.schema)


def _narrowed(batch: pa.RecordBatch) -> tuple[pa.RecordBatch, dict[int, np.integer]]:
    """Return the batch with its integers in as few bytes as their ranges need, and the minimums that were taken off.

    This usually halves the file, and takes less time than writing the other half would.
    """
    columns, minimums = batch.columns, {}
    for pos, column in enumerate(batch.columns):
        if pa.types.is_integer(column.type) and len(column) and not column.null_count:
            values = column.to_numpy()
            narrow = np.min_scalar_type(int(values.max()) - int(minimum := values.min()))
            if narrow.itemsize < values.itemsize:
                columns[pos], minimums[pos] = pa.array((values - minimum).astype(narrow)), minimum
    return pa.record_batch(columns, names=batch.schema.names), minimums
