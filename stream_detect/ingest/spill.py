"""Room for more rows than fit in memory."""

import tempfile
import weakref
from typing import NamedTuple

import pyarrow as pa

from stream_detect.model.errors import ServiceError

_IN_MEMORY = 2**24


class Scratch:
    """A temporary file with no name, which goes when the last of its batches does. A small one stays in memory."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._end = 0
        weakref.finalize(self, self._file.close)

    def put(self, batch: pa.RecordBatch) -> "Stored":
        content, begin = batch.serialize(), self._end
        try:
            self._file.seek(begin)
            self._end += self._file.write(content)
        except OSError as error:
            raise ServiceError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with more room"
            ) from None
        return Stored(self, begin, len(content), batch.schema, len(batch))

    def get(self, stored: "Stored") -> pa.RecordBatch:
        self._file.seek(stored.begin)
        return pa.ipc.read_record_batch(pa.py_buffer(self._file.read(stored.size)), stored.schema)


class Stored(NamedTuple):
    scratch: Scratch
    begin: int
    size: int
    schema: pa.Schema
    rows: int

    def load(self) -> pa.RecordBatch:
        return self.scratch.get(self)
