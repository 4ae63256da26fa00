"""Read the formats whose columns have types: Parquet files and pandas DataFrames."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_detect.ingest.formats.archives import size_of, unpacked_limit, unpacks_too_far
from stream_detect.ingest.formats.arrow_pandas import show_pandas_to_arrow
from stream_detect.ingest.formats.encodings import BLOCK_BYTES
from stream_detect.ingest.formats.grid import CELLS_PER_BLOCK, Block, CellGrid, HeaderFinder, NoHeaderError, array_of
from stream_detect.model.errors import InputError
from stream_detect.model.slow_imports import pd

_MIN_ROW_BYTES = 16  # Each row is charged this much, because a run of equal rows takes no room even unpacked.
_MAX_COLUMN_BYTES = 2**28  # One column of one block may take this many bytes.


def parquet_grid(file: IO[bytes], name: str, find: HeaderFinder) -> CellGrid:
    """Open a Parquet file, unless its metadata says that it would unpack beyond the limit."""
    from pyarrow import parquet

    show_pandas_to_arrow()

    def unreadable(error: Exception) -> InputError:
        return InputError(f"{name}: is not a whole Parquet file: {error}")

    try:
        metadata = parquet.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()
    except (pa.ArrowException, OSError) as error:
        raise unreadable(error) from None
    stated = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    if max(stated, metadata.num_rows * (_MIN_ROW_BYTES + len(schema))) > (limit := unpacked_limit(size_of(file))):
        raise unpacks_too_far(name, limit)
    if not (header := find([schema.names])):
        raise NoHeaderError(name, [schema.names])
    # Text is read as a dictionary, so that its size can be checked before it is expanded for each row.
    texts = [column.name for column in schema if _is_text(column.type)]

    def block(batch: pa.RecordBatch, first: int) -> Block:
        return Block(lambda pos: _expanded(batch.column(pos), name), np.arange(first, first + len(batch)))

    def blocks() -> Iterator[Block]:
        first = 1
        try:
            reader = parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts, pre_buffer=False)
            for batch in reader.iter_batches(max(1, 2 * CELLS_PER_BLOCK // len(schema)), use_threads=False):
                yield block(batch, first)
                first += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise unreadable(error) from None

    def content() -> Iterator[bytes]:
        file.seek(0)
        return iter(partial(file.read, BLOCK_BYTES), b"")

    return CellGrid(name, header, blocks, content, typed=True)


def frame_grid(frame: "pd.DataFrame", name: str, find: HeaderFinder) -> CellGrid:
    """Present a DataFrame as a grid. A named index becomes a column, and errors name rows by their index labels."""
    show_pandas_to_arrow()
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    names = [str(column) for column in frame.columns]
    if not (header := find([names])):
        raise NoHeaderError(name, [names])

    def block(rows: "pd.DataFrame") -> Block:
        return Block(lambda pos: _from_pandas(rows.iloc[:, pos], name), rows.index.to_numpy())

    parts = [frame.iloc[begin : begin + CELLS_PER_BLOCK] for begin in range(0, len(frame), CELLS_PER_BLOCK)]
    return CellGrid(name, header, lambda: map(block, parts), tuple, typed=True)


def _from_pandas(cells: "pd.Series[Any]", name: str) -> pa.Array:
    if cells.dtype.kind in "iufM" or isinstance(cells.dtype, pd.StringDtype):
        with suppress(pa.ArrowException, TypeError):
            array = pa.array(cells, from_pandas=True)
            return _expanded(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array, name)
    return array_of(cells.tolist())


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


def _expanded(cells: pa.Array, name: str) -> pa.Array:
    """Expand a dictionary column, and give every kind of text the type `string`."""
    if pa.types.is_dictionary(cells.type):
        values = _expanded(cells.dictionary, name)
        lengths = pc.binary_length(values).take(cells.indices) if _is_text(values.type) else pa.array([0])
        if (pc.sum(lengths).as_py() or 0) > _MAX_COLUMN_BYTES:
            raise unpacks_too_far(f"{name}: one block of a column", _MAX_COLUMN_BYTES)
        return values.take(cells.indices)
    try:
        return cells.cast(pa.string()) if _is_text(cells.type) else cells
    except pa.ArrowInvalid:
        return array_of(cells.to_pylist())
