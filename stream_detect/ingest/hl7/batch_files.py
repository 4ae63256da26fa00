"""HL7 batch files as reports.

    if is_hl7(first_bytes):
        reader = VisitReader(setup, read_visit_key(publishing=...))   # False for `detect`; once for all files
        batch = read_batch(content, name, reader, now, setup.input.encoding)
        ...  # stop at `batch.problems`, or skip them
        frame = report_frame(batch.visits, reader, setup, today)

Give `report_frame` the visits of all of a command's files together, so that a visit's messages are merged across them.
"""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from stream_detect.ingest.formats.encodings import as_utf8
from stream_detect.ingest.hl7.adt import SEGMENTS, VisitReader
from stream_detect.ingest.hl7.segments import HEADER, Message, MessageError
from stream_detect.ingest.hl7.visits import Visit, visit_reports
from stream_detect.model.errors import warn
from stream_detect.model.settings.resolved import ResolvedSettings

HEAD_BYTES = 4096

_FIRST_SEGMENT = re.compile(rf"(?:^|[\r\n\x0b])[\s\xef\xbb\xbf\xff\xfe]*{HEADER.pattern}")
_BOUNDARY = re.compile(rb"^(?:\xef\xbb\xbf)?[ \t]*(?=(?:MSH|[BF][HT]S)(?:[^\w\s]|$))", re.MULTILINE)
_LINE_ENDS = bytes.maketrans(b"\r\x0b\x1c", b"\n\n\n")
_FIELDS = ("id", "condition", "region", "date", "report_date", "count", "source", "revision")


class Batch(NamedTuple):
    visits: list[Visit]  # one for each message that counts
    problems: list[tuple[int, str]]  # a message's number, from 1, and the cause, which holds nothing of the message
    ignored: int  # ADT messages of other events than A01, A03, A04 and A08


def is_hl7(head: bytes) -> bool:
    """Whether a file that starts with these bytes is HL7, in any encoding. `HEAD_BYTES` of them are enough."""
    return bool(_FIRST_SEGMENT.search(head[:HEAD_BYTES].replace(b"\0", b"").decode("latin-1")))


def read_batch(content: bytes, name: str, reader: VisitReader, now: dt.datetime, code_page: str | None = None) -> Batch:
    """The messages of a whole file, with or without FHS and BHS segments or MLLP frames."""
    # Only UTF-16 and UTF-32 are decoded as a whole, since each message may have its own code page.
    text = (as_utf8(content, name) if b"\0" in content[:16] else content).translate(_LINE_ENDS)
    visits, problems, number = [], [], 0
    for number, message in enumerate(_messages(text, name), 1):
        try:
            if visit := reader.read(Message(message, SEGMENTS, code_page), now):
                visits.append(visit)
        except MessageError as error:
            problems.append((number, str(error)))
    if not number:
        warn(f"{name}: holds no HL7 message")  # an empty batch is how a quiet hour looks
    return Batch(visits, problems, number - len(visits) - len(problems))


def report_frame(
    visits: Iterable[Visit], reader: VisitReader, settings: ResolvedSettings, today: dt.date
) -> pd.DataFrame:
    """The reports that `listen` would publish for the messages in their true order. It may have no row.

    The columns are `id`, `condition`, `region`, `date`, `report_date`, `count`, `source`, `revision` and the strata.
    Dates are ISO text, an unknown code is empty, and `count` and `revision` are int64: a float would round `revision`.
    """
    known: dict[str, Visit] = {}
    rows = []
    for visit in sorted(visits, key=lambda visit: (visit.stamp, sorted(visit.facts))):
        known[visit.id] = visit = known[visit.id].merged(visit) if visit.id in known else visit
        for report in visit_reports(visit, reader.syndromes, settings, today):
            strata = ((report.strata or {}).get(name) for name in settings.strata)
            rows.append(["" if cell is None else cell for cell in (*(getattr(report, f) for f in _FIELDS), *strata)])
    return pd.DataFrame(rows, columns=[*_FIELDS, *settings.strata]).astype({"count": "int64", "revision": "int64"})


def _messages(text: bytes, name: str) -> Iterator[bytes]:
    """Also checks each batch against the number of messages that its trailer states."""
    begins = [0, *(match.end() for match in _BOUNDARY.finditer(text)), len(text)]
    held, unfinished = 0, False
    for part in (text[begin:end] for begin, end in pairwise(begins)):
        if part.startswith(b"MSH") or re.search(rb"^PV1\W", part, re.MULTILINE):  # the latter has lost its header
            held += 1
            yield part
        elif part.startswith(b"BHS"):
            held, unfinished = 0, True
        elif part.startswith(b"BTS"):
            if (stated := re.match(rb"BTS.(\d{1,9})\b", part)) and int(stated[1]) != held:
                warn(f"{name}: a batch holds {held:,} messages, but its BTS segment says {int(stated[1]):,}")
            held, unfinished = 0, False
    if unfinished:
        warn(f"{name}: its last batch has no BTS segment. Was the file cut short?")
