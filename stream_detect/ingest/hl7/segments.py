"""Parse one HL7 v2 message into segments, and read the values in them."""

import datetime as dt
import re
from typing import Any

import hl7

from stream_detect.ingest.hl7.recognition import HEADER

MAX_HL7_BYTES = 2**20

# An acknowledgement gives the cause of an error as one of these codes from HL7's table 0357.
SEQUENCE_ERROR, MISSING_FIELD, DATA_TYPE_ERROR, UNSUPPORTED_TYPE = 100, 101, 102, 200

_MAX_PARSED_CHARACTERS = 2**16
_SEGMENT = re.compile(r"[A-Z][A-Z0-9]{2}")
_TIME = re.compile(r"\d{8}(\d\d(\d\d(\d\d(\.\d{1,6})?)?)?)?([+-]\d{4})?", re.ASCII)
_NULL = '""'


class MessageError(ValueError):
    """A message cannot be counted. The text names the field and the cause, and never quotes the message."""

    def __init__(self, cause: str, code: int = DATA_TYPE_ERROR) -> None:
        super().__init__(cause)
        self.code = code


class Segment:
    """One line of a message. Fields and components are numbered from 1, as in HL7, and an absent one reads as ""."""

    def __init__(self, fields: Any = ()) -> None:
        self._fields = fields

    def value(self, field: int, component: int = 1) -> str:
        """Return a component of the field's first repetition. For example, `value(9, 2)` of MSH is MSH-9.2."""
        return next(iter(self.values(field, component)), "")

    def values(self, field: int, component: int = 1) -> list[str]:
        """Return that component of every repetition of the field."""
        return [parts[component - 1] if component <= len(parts) else "" for parts in self.repetitions(field)]

    def repetitions(self, field: int) -> list[list[str]]:
        """Return all components of every repetition of the field."""
        if field >= len(self._fields):
            return []
        repetitions = ([each] if isinstance(each, str) else each for each in self._fields[field])
        return [[self._unescaped(component) for component in components] for components in repetitions]

    def _unescaped(self, component: Any) -> str:
        # The library's `unescape` logs the text that it fails on, and drops all after a lone backslash, as in `n\v`.
        text, escape = str(component), self._fields.esc
        if escape in text:
            marks: dict[str, str] = dict(zip("FRSTE", self._fields.separators[1:] + escape, strict=True))

            def replacement(match: re.Match[str]) -> str:
                if (code := match[1]).startswith("X"):
                    return decode(bytes.fromhex(code[1:]))
                return marks.get(code, "\n" if code.startswith(".") else "")

            mark = re.escape(escape)
            text = re.sub(rf"{mark}([FRSTEHN]|X(?:[0-9A-Fa-f]{{2}})+|\.[a-z]{{2}}[ +\d-]*){mark}", replacement, text)
        return "" if (text := text.strip()) == _NULL else text


class Hl7Message:
    """The segments of one message that are of interest.

    Args:
        content: The bytes of the message, without an MLLP frame.
        wanted: A segment is parsed only if its start matches this pattern. The others may be very long.
        code_page: The encoding to use if the message is not UTF-8 and does not name its own.
        limit: The most characters that the wanted segments may have.

    Attributes:
        in_order: The name and the content of each wanted segment, as they follow each other.

    Raises:
        MessageError: The message is too long, or does not have exactly one header.
    """

    def __init__(
        self, content: bytes, wanted: re.Pattern[str], code_page: str | None = None, limit: int = _MAX_PARSED_CHARACTERS
    ) -> None:
        if len(content) > MAX_HL7_BYTES:
            raise MessageError(f"is longer than the limit of {MAX_HL7_BYTES // 2**20} MiB")
        text = decode(content, code_page)
        lines = [line for part in re.split(r"[\r\n]+", text) if (line := part.strip(" \t\ufeff\0\x1a"))]
        header = HEADER.match(lines[0]) if lines and lines[0].startswith("MSH") else None
        if not header or len(set(marks := header[1] + header[2])) < len(marks):
            raise MessageError(
                "does not start with a segment MSH and its separators, such as MSH|^~\\&|", SEQUENCE_ERROR
            )
        segments: list[list[str]] = []
        for line in lines:
            if _SEGMENT.match(line) and line[3:4] in ("", header[1]):
                segments.append([line])
            else:  # This line continues a text that has a line break in it.
                segments[-1].append(line)
        kept = "\r".join("\n".join(segment) for segment in segments if wanted.match(segment[0]))
        if len(kept) > limit:
            raise MessageError(f"has more than the limit of {limit:,} characters in the segments that are read")
        if "\rMSH" in kept:
            raise MessageError("has more than one segment MSH; send one message in each frame", SEQUENCE_ERROR)
        self.in_order = [(str(fields[0])[:3], Segment(fields)) for fields in hl7.parse(kept)]

    def all(self, name: str) -> list[Segment]:
        return [segment for each, segment in self.in_order if each == name]

    def first(self, name: str) -> Segment:
        """Return the first segment of that name, or an empty segment if there is none."""
        return next(iter(self.all(name)), Segment())


def message_type(content: bytes) -> str:
    """Return MSH-9.1, such as `ADT`, without parsing the message. It is "" if the message has no header."""
    header = re.split(r"[\r\n]", content[:4096].lstrip(b"\r\n \t\0\xef\xbb\xbf").decode("latin-1"), maxsplit=1)[0]
    separators = HEADER.match(header)
    return (
        "".join(header.split(separators[1])[8:9]).partition(separators[2][0])[0].strip().upper() if separators else ""
    )


def decode(content: bytes, code_page: str | None = None) -> str:
    """Decode the bytes as UTF-8 if they are that, or else in the encoding that MSH-18 names, or else in `code_page`.

    A byte that does not fit is replaced, because it is no reason to lose a visit.
    """
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode(_declared_encoding(content) or code_page or "cp1252", errors="replace")


def _declared_encoding(content: bytes) -> str | None:
    header = re.split(rb"[\r\n]", content.lstrip()[:_MAX_PARSED_CHARACTERS], maxsplit=1)[0].decode("latin-1")
    name = "".join(header.split(header[3:4] or "|")[17:18]).upper()
    if part := re.match(r"(?:ISO.?)?8859.(1[03-6]|[2-9])\b", name):
        return f"iso8859-{part[1]}"
    return "cp1252" if "8859" in name else "utf-8" if "UTF-8" in name else None


def read_time(text: str, field: str) -> dt.datetime:
    """Parse an HL7 time. It has no time zone unless the text has an offset. `field` names it in an error."""
    if not text:
        raise MessageError(f"{field} is empty", MISSING_FIELD)
    try:
        if _TIME.fullmatch(text):
            moment: dt.datetime = hl7.parse_datetime(text)
            offset = moment.utcoffset()
            return moment if offset is None else moment.replace(tzinfo=dt.timezone(offset))
    except ValueError:
        pass
    raise MessageError(f"{field} is not a time that exists, written as YYYYMMDD[HHMM[SS]][+ZZZZ]")
