"""The bytes of a file as UTF-8, however it was saved."""

import codecs
import re
from pathlib import Path

from stream_detect.model.errors import InputError, warn

MAX_FILE_BYTES = 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
}


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded as well.
            if path.stat().st_size <= limit and len(content := file.read(limit + 1)) <= limit:
                return content
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    raise InputError(f"{path}: is larger than the limit of {limit // 2**20:,} MiB")


def as_utf8(content: bytes, name: str, code_page: str | None = None) -> bytes:
    """UTF-8 with no byte-order mark, and with `\\n` ending each line."""
    for magic, kind in _NOT_TEXT.items():
        if content.startswith(magic):
            raise InputError(f"{name}: is {kind}, not text. Save it as CSV.")
    encoding = _marked_encoding(content)
    if encoding or not content.isascii():
        content = _decode(content, name, encoding, code_page).encode()
    content = content.rstrip(b"\x1a\x00")  # DOS's end-of-file mark, and padding
    if b"\x00" in content:
        raise InputError(f"{name}: is not a text file: it holds NUL bytes")
    return re.sub(rb"\r+\n|\r", b"\n", content) if b"\r" in content else content


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return encoding
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    return 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", errors="ignore"))


def _decode(content: bytes, name: str, encoding: str | None, code_page: str | None) -> str:
    for candidate in [encoding] if encoding else ["utf-8", code_page or "cp1252"]:
        try:
            text = content.decode(candidate)
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            if candidate == "utf-8" and not code_page and _is_mostly_utf8(content):
                break  # a code page would garble all the rest
            continue
        if candidate == "cp1252" and not code_page:
            warn(f"{name}: is not UTF-8, so it was read as Windows-1252. If that is wrong, set input.encoding.")
        return text.lstrip("\ufeff")
    raise InputError(f"{name}, line {line}: is not valid {candidate}. Save it as UTF-8, or set input.encoding.")
