"""Convert the bytes of a text file to UTF-8 with plain line ends, however it was saved."""

import codecs
import io
import re
import threading
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from stream_detect.ingest.formats.archives import too_large
from stream_detect.model.errors import InputError, warn

MAX_WHOLE_BYTES = 2**30
BLOCK_BYTES = 2**22

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    rb"PK\x03\x04": "an Excel workbook or a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"\x1f\x8b": "a gzip archive",
    rb"PAR1\x15": "a Parquet file",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "packed with bzip2, xz, Zstandard or 7-Zip",
    rb"%PDF-": "a PDF document",
}
_SEEKING = threading.Lock()  # Two threads may read the same file.
_PADDING = b"\x1a\x00"  # Old programs end a file with these bytes.


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the whole content of a file. Raise `InputError` if it cannot be read or is larger than `limit`."""
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded as well.
            if path.stat().st_size <= limit and len(content := file.read(limit + 1)) <= limit:
                return content
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    raise too_large(str(path), limit)


def as_utf8(content: bytes, name: str, code_page: str | None = None) -> bytes:
    """Return the text as UTF-8 with no byte-order mark, and with `\\n` ending each line."""
    return b"".join(utf8_blocks(io.BytesIO(content), name, code_page, max(len(content) + 1, BLOCK_BYTES)))


def utf8_blocks(
    file: IO[bytes], name: str, code_page: str | None, size: int | None = None, on_guess: Callable[[str], None] = warn
) -> Iterator[bytes]:
    """Yield a file's text as `as_utf8` converts it, in blocks of whole lines.

    Several of these iterators may read one file at the same time.

    Args:
        code_page: The encoding to assume if the file is not Unicode. The default is Windows-1252.
        size: The number of bytes to read at a time, which is also the limit on the length of a line.
        on_guess: A function that is given a warning when the encoding had to be guessed.
    """
    size = size or BLOCK_BYTES
    head = _read_at(file, 0, 200)
    for magic, kind in _NOT_TEXT.items():
        if re.match(magic, head):
            raise InputError(f"{name}: is {kind}, not text. Save it as CSV.")
    reread = partial(utf8_blocks, file, name, code_page, size, on_guess)
    decoder = _Decoder(name, _marked_encoding(head), code_page, reread, on_guess)
    rest, pos = b"", 0
    while True:
        raw = _read_at(file, pos, size)
        pos, last = pos + len(raw), len(raw) < size
        block = decoder.decode_if_marked(raw, last)
        end = len(block.rstrip(b"\r"))  # A final \r may be the first half of \r\n.
        cut = block.rfind(b"\n", 0, end) + 1
        cut = max(cut, block.rfind(b"\r", cut, end) + 1)
        if last:
            block = (rest + block).rstrip(_PADDING)
        elif cut:
            block, rest = b"".join([rest, memoryview(block)[:cut]]), block[cut:]  # This copies only once.
        else:
            block, rest = b"", rest + block
        if b"\x00" in block or (len(rest) > size and b"\x00" in rest):
            raise InputError(f"{name}: is not a text file: it holds NUL bytes")
        if len(rest) > size:
            raise InputError(f"{name}: has a line longer than the limit of {size // 2**20} MiB")
        if b"\r" in block:
            block = _with_plain_line_ends(block)
        if block:
            yield decoder.decode_if_unmarked(block)
        if last:
            return


def _read_at(file: IO[bytes], pos: int, size: int) -> bytes:
    with _SEEKING:
        file.seek(pos)
        return file.read(size)


def _with_plain_line_ends(block: bytes) -> bytes:
    chars = np.frombuffer(block, np.uint8)
    if not block.endswith(b"\r") and not ((chars[:-1] == ord("\r")) > (chars[1:] == ord("\n"))).any():
        return block.replace(b"\r", b"")  # This is far quicker than a search for two bytes.
    block = block.replace(b"\r\n", b"\n")
    return re.sub(rb"\r++\n?", _line_ends, block) if b"\r\n" in block else block.replace(b"\r", b"\n")


def _line_ends(run: re.Match[bytes]) -> bytes:
    return b"\n" * (1 if run[0].endswith(b"\n") else len(run[0]))


class _Decoder:
    """This decodes a file's blocks in turn.

    A file with a byte-order mark is decoded before it is cut into lines. Any other is decoded afterwards, and its first
    block that is not ASCII settles the encoding.
    """

    def __init__(
        self,
        name: str,
        marked: str | None,
        code_page: str | None,
        reread: Callable[[], Iterator[bytes]],
        on_guess: Callable[[str], None],
    ) -> None:
        self._name, self._encoding, self._code_page, self._warn = name, marked, code_page, on_guess
        self._reread = reread  # Lines are counted only for an error, by reading the file again.
        self._marked = codecs.getincrementaldecoder(marked)() if marked else None
        self._blocks = 0  # This many blocks have been decoded.

    def decode_if_marked(self, raw: bytes, last: bool) -> bytes:
        try:
            text = self._marked.decode(raw, last) if self._marked else None
        except UnicodeDecodeError as error:
            raise self._invalid(error) from None
        return raw if text is None else (text if self._blocks else text.lstrip("\ufeff")).encode()

    def decode_if_unmarked(self, block: bytes) -> bytes:
        if not self._marked and not block.isascii():
            self._encoding = self._encoding or self._guess_encoding(block)
            try:
                text = block.decode(self._encoding)
            except UnicodeDecodeError as error:
                raise self._invalid(error) from None
            block = block if self._encoding == "utf-8" else text.encode()
        self._blocks += 1
        return block

    def _guess_encoding(self, block: bytes) -> str:
        text = block.decode(errors="replace")
        invalid = text.count("\ufffd") - block.count("\ufffd".encode())
        if invalid and self._code_page:
            return self._code_page
        if 2 * invalid <= len(text) - len(text.encode("ascii", errors="ignore")):
            return "utf-8"  # Most of it is valid UTF-8, which a code page would garble.
        self._warn(f"{self._name}: is not UTF-8, so it was read as Windows-1252. If that is wrong, set input.encoding.")
        return "cp1252"

    def _invalid(self, error: UnicodeDecodeError) -> InputError:
        above = sum(block.count(b"\n") for block in islice(self._reread(), self._blocks))
        line = above + error.object.count(b"\n", 0, error.start) + 1
        cause = f"is not valid {self._encoding}. Save it as UTF-8, or set input.encoding."
        return InputError(f"{self._name}, line {line}: {cause}")


def _marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or UTF-16 if about every second byte is zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return encoding
    return None
