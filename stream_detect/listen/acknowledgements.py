"""The ACK that answers an HL7 message. Of the message, it repeats only fields of MSH."""

import datetime as dt
import re
import secrets

from stream_detect.ingest.hl7.segments import HEADER, MessageError

_STAND_IN = "MSH|^~\\&|"
_LONGEST_HEADER = 4096
_ERRORS = {  # HL7's table 0357
    100: "Segment sequence error",
    101: "Required field missing",
    102: "Data type error",
    200: "Unsupported message type",
}


def acknowledgement(message: bytes, error: MessageError | None, now: dt.datetime) -> bytes:
    """In the sender's separators. Latin-1 gives the repeated fields their own bytes back, whatever their encoding."""
    header = re.split(r"[\r\n]", message[:_LONGEST_HEADER].lstrip(b"\r\n \t\xef\xbb\xbf").decode("latin-1"))[0]
    separators = HEADER.match(header if header.startswith("MSH") else "") or HEADER.match(header := _STAND_IN)
    assert separators
    bar, (caret, tilde, escape, ampersand, *_) = separators[1], list(separators[2])
    field = dict(enumerate(header.split(bar), 1)).get
    trigger = [*field(9, "").split(caret), ""][1]
    route = [field(number, "") for number in (5, 6, 3, 4)]
    identity = [f"{now:%Y%m%d%H%M%S%z}", "", caret.join(("ACK", trigger, "ACK")), secrets.token_hex(8)]
    segments = [["MSH", separators[2], *route, *identity, field(11) or "P", field(12) or "2.5.1"]]
    if error is None:
        segments.append(["MSA", "AA", field(10, "")])
    else:
        marks = zip((bar, caret, tilde, escape, ampersand), "FSRET", strict=True)
        cause = str(error).translate({ord(mark): f"{escape}{letter}{escape}" for mark, letter in marks})
        segments.append(["MSA", "AR" if error.code >= 200 else "AE", field(10, ""), cause])
        code = caret.join((str(error.code), _ERRORS[error.code], "HL70357"))
        segments.append(["ERR", "", "", code, "E", "", "", "", cause])
    return "".join(bar.join(segment) + "\r" for segment in segments).encode("latin-1", errors="replace")
