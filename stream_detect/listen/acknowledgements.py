"""Build the acknowledgement (ACK) of an HL7 message. It repeats only fields of the header, and so no personal data."""

import datetime as dt
import re
import secrets

from stream_detect.ingest.hl7.recognition import HEADER
from stream_detect.ingest.hl7.segments import (
    DATA_TYPE_ERROR,
    MISSING_FIELD,
    SEQUENCE_ERROR,
    UNSUPPORTED_TYPE,
    MessageError,
)

_DEFAULT_HEADER = "MSH|^~\\&|"
_LONGEST_HEADER = 4096
_ERROR_NAMES = {
    SEQUENCE_ERROR: "Segment sequence error",
    MISSING_FIELD: "Required field missing",
    DATA_TYPE_ERROR: "Data type error",
    UNSUPPORTED_TYPE: "Unsupported message type",
}


def acknowledgement(message: bytes, error: MessageError | None, now: dt.datetime) -> bytes:
    """Return the ACK that accepts the message, or that rejects it with `error`. It uses the sender's own separators."""
    # Latin-1 gives the repeated fields their own bytes back, whatever their real encoding is.
    header = re.split(r"[\r\n]", message[:_LONGEST_HEADER].lstrip(b"\r\n \t\xef\xbb\xbf").decode("latin-1"))[0]
    separators = HEADER.match(header if header.startswith("MSH") else "") or HEADER.match(header := _DEFAULT_HEADER)
    assert separators
    bar, (caret, tilde, escape, ampersand, *_) = separators[1], list(separators[2])
    field = dict(enumerate(header.split(bar), 1)).get
    trigger = [*field(9, "").split(caret), ""][1]
    parties = [field(number, "") for number in (5, 6, 3, 4)]  # The sender and the receiver change places.
    identity = [f"{now:%Y%m%d%H%M%S%z}", "", caret.join(("ACK", trigger, "ACK")), secrets.token_hex(8)]
    segments = [["MSH", separators[2], *parties, *identity, field(11) or "P", field(12) or "2.5.1"]]
    if error is None:
        segments.append(["MSA", "AA", field(10, "")])
    else:
        marks = zip((bar, caret, tilde, escape, ampersand), "FSRET", strict=True)
        cause = str(error).translate({ord(mark): f"{escape}{letter}{escape}" for mark, letter in marks})
        segments.append(["MSA", "AR" if error.code == UNSUPPORTED_TYPE else "AE", field(10, ""), cause])
        code = caret.join((str(error.code), _ERROR_NAMES[error.code], "HL70357"))
        segments.append(["ERR", "", "", code, "E", "", "", "", cause])
    return "".join(bar.join(segment) + "\r" for segment in segments).encode("latin-1", errors="replace")
