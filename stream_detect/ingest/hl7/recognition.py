"""Recognise HL7 by its first bytes. This module stands apart, so that reading a table need not import the others."""

import re

HEAD_BYTES = 4096
HEADER = re.compile(r"(?:MSH|BHS|FHS)([^\w\s])((?:(?!\1)[^\w\s]){4,5})\1")

_FIRST_SEGMENT = re.compile(rf"(?:^|[\r\n\x0b])[\s\xef\xbb\xbf\xff\xfe]*{HEADER.pattern}")


def is_hl7(head: bytes) -> bool:
    """Tell whether a file that starts with these bytes is HL7, in any encoding. `HEAD_BYTES` bytes are enough."""
    return bool(_FIRST_SEGMENT.search(head[:HEAD_BYTES].replace(b"\0", b"").decode("latin-1")))
