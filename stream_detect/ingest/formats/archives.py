"""Open a path or standard input as a file that can be read more than once, and unpack it within a size limit."""

import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from gzip import BadGzipFile, GzipFile
from pathlib import Path, PurePosixPath
from typing import IO

from stream_detect.model.errors import InputError

STANDARD_INPUT = Path("-")
MAX_FILE_BYTES = 2**34
UNPACKED_BYTES = 2**29  # Any archive may unpack to this size.
UNPACKED_RATIO = 100  # A large archive may unpack to this many times its own size.

BROKEN_ARCHIVE = (BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".cas", ".jsonl", ".ndjson", ".json", ".xlsx", ".xls", ".parquet", ".hl7"}


def unpacked_limit(size: int) -> int:
    """Return the number of bytes to which a packed file of this size may unpack."""
    return min(max(UNPACKED_BYTES, UNPACKED_RATIO * size), MAX_FILE_BYTES)


def too_large(name: str, limit: int) -> InputError:
    size = f"{limit // 2**30} GiB" if limit > 2**30 else f"{limit // 2**20:,} MiB"
    return InputError(f"{name}: is larger than the limit of {size}")


def unpacks_too_far(name: str, limit: int) -> InputError:
    return InputError(f"{name}: unpacks to more than the limit of {limit // 2**20:,} MiB")


def size_of(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def head_of(file: IO[bytes], length: int) -> bytes:
    """Return a file's first bytes, and leave it rewound."""
    file.seek(0)
    head = file.read(length)
    file.seek(0)
    return head


@contextmanager
def open_unpacked(path: Path, name: str) -> Iterator[IO[bytes]]:
    """Open a file, or the one table inside a gzip or zip archive. `name` is what errors call it.

    Pipes and archives are copied to a temporary file with no name, which is gone when it is closed.
    """
    with ExitStack() as files:

        def copy(source: IO[bytes] | GzipFile, limit: int, error: Callable[[str, int], InputError]) -> IO[bytes]:
            target = files.enter_context(tempfile.TemporaryFile())
            while part := source.read(2**20):
                if target.tell() + len(part) > limit:
                    raise error(name, limit)
                target.write(part)
            return target

        try:
            file: IO[bytes] = sys.stdin.buffer if path == STANDARD_INPUT else files.enter_context(path.open("rb"))
            if path == STANDARD_INPUT or not file.seekable():
                file = copy(file, MAX_FILE_BYTES, too_large)
            if (size := size_of(file)) > MAX_FILE_BYTES:
                raise too_large(name, MAX_FILE_BYTES)
            limit = unpacked_limit(size)
            if head_of(file, 2) == b"\x1f\x8b":
                file = copy(GzipFile(fileobj=file, mode="rb"), limit, unpacks_too_far)
            if head_of(file, 4) == b"PK\x03\x04" and (member := _table_in(archive := zipfile.ZipFile(file), name)):
                if member.file_size > limit:
                    raise unpacks_too_far(name, limit)
                file = copy(archive.open(member), limit, unpacks_too_far)
        except BROKEN_ARCHIVE as error:
            raise InputError(f"{name}: is an archive or Excel workbook that cannot be unpacked: {error}") from None
        except OSError as error:
            raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None
        yield file


def _table_in(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo | None:
    """Return the only table in a zip archive, or None if the archive is itself an Excel workbook."""
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return None
    if "xl/workbook.bin" in names or "mimetype" in names:
        raise InputError(f"{name}: is an .xlsb or OpenDocument file. Save it as .xlsx or CSV.")
    paths = (PurePosixPath(member) for member in names)
    tables = [path for path in paths if path.suffix.lower() in _TABLE_SUFFIXES and not path.name.startswith(".")]
    if len(tables) != 1:
        raise InputError(f"{name}: is a zip archive with {len(tables)} tables, not one. Unpack it first.")
    return next(member for member in archive.infolist() if PurePosixPath(member.filename) == tables[0])
