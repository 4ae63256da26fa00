"""Read files of HL7 messages as reports.

`is_hl7` recognises such a file, `read_batch` reads its messages as visits, and `report_frame` turns visits into
reports. Give `report_frame` the visits of all files together, so that it can merge the messages of one visit across
files.
"""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from stream_detect.ingest.formats.encodings import as_utf8
from stream_detect.ingest.hl7.adt import VisitReader
from stream_detect.ingest.hl7.segments import HEADER, MessageError
from stream_detect.ingest.hl7.visits import Visit, visit_reports
from stream_detect.ingest.layout.column_names import REPORT_FIELDS
from stream_detect.model.errors import warn
from stream_detect.model.settings.resolved import ResolvedSettings

HEAD_BYTES = 4096

_FIRST_SEGMENT = re.compile(rf"(?:^|[\r\n\x0b])[\s\xef\xbb\xbf\xff\xfe]*{HEADER.pattern}")
_BOUNDARY = re.compile(rb"^(?:\xef\xbb\xbf)?[ \t]*(?=(?:MSH|[BF][HT]S)(?:[^\w\s]|$))", re.MULTILINE)
_LINE_ENDS = bytes.maketrans(b"\r\x0b\x1c", b"\n\n\n")


class BatchContents(NamedTuple):
    """What was found in one file of HL7 messages.

    Attributes:
        visits: There is one visit for each message that counts.
        problems: Each bad message has its number, from 1, and the cause. The cause quotes nothing of the message.
        ignored: This many ADT messages had an event other than A01, A03, A04 and A08.
    """

    visits: list[Visit]
    problems: list[tuple[int, str]]
    ignored: int


def is_hl7(head: bytes) -> bool:
    """Tell whether a file that starts with these bytes is HL7, in any encoding. `HEAD_BYTES` bytes are enough."""
    return bool(_FIRST_SEGMENT.search(head[:HEAD_BYTES].replace(b"\0", b"").decode("latin-1")))


def read_batch(content: bytes, name: str, reader: VisitReader, now: dt.datetime) -> BatchContents:
    """Read all messages of a file, which may have file and batch headers (FHS and BHS) or MLLP frames.

    `name` stands for the file in warnings.
    """
    # Only UTF-16 and UTF-32 are decoded as a whole, since each message may have its own code page.
    text = (as_utf8(content, name) if b"\0" in content[:16] else content).translate(_LINE_ENDS)
    visits, problems, number = [], [], 0
    for number, message in enumerate(_split_messages(text, name), 1):
        try:
            if visit := reader.read(message, now):
                visits.append(visit)
        except MessageError as error:
            problems.append((number, str(error)))
    if not number:
        warn(f"{name}: holds no HL7 message")  # It is no error, because a quiet hour gives an empty batch.
    return BatchContents(visits, problems, number - len(visits) - len(problems))


def report_frame(
    visits: Iterable[Visit], reader: VisitReader, settings: ResolvedSettings, today: dt.date
) -> pd.DataFrame:
    """Return the reports that `listen` would publish if the messages came in their true order. There may be none.

    The columns are `id`, `condition`, `region`, `date`, `report_date`, `count`, `source`, `revision` and the strata.
    Dates are ISO text, and an unknown code is empty. `count` and `revision` are int64, because a float would round
    `revision`.
    """
    known: dict[str, Visit] = {}
    rows, columns = [], [*REPORT_FIELDS, *settings.strata]
    for visit in sorted(visits, key=lambda visit: (visit.rank, sorted(visit.facts))):
        known[visit.id] = visit = known[visit.id].merged(visit) if visit.id in known else visit
        for report in visit_reports(visit, reader.syndromes, settings, today):
            cells = [getattr(report, name) for name in REPORT_FIELDS]
            cells += map((report.strata or {}).get, settings.strata)
            rows.append(["" if cell is None else cell for cell in cells])
    return pd.DataFrame(rows, columns=columns).astype({"count": "int64", "revision": "int64"})


def _split_messages(text: bytes, name: str) -> Iterator[bytes]:
    """Yield each message of the file, and warn if a batch does not hold as many as its trailer (BTS) states."""
    begins = [0, *(match.end() for match in _BOUNDARY.finditer(text)), len(text)]
    message_count, unfinished = 0, False
    for part in (text[begin:end] for begin, end in pairwise(begins)):
        # A part with a PV1 but no MSH is a message that has lost its header. It must be reported, not skipped.
        if part.startswith(b"MSH") or re.search(rb"^PV1\W", part, re.MULTILINE):
            message_count += 1
            yield part
        elif part.startswith(b"BHS"):
            message_count, unfinished = 0, True
        elif part.startswith(b"BTS"):
            if (stated := re.match(rb"BTS.(\d{1,9})\b", part)) and int(stated[1]) != message_count:
                warn(f"{name}: a batch holds {message_count:,} messages, but its BTS segment says {int(stated[1]):,}")
            message_count, unfinished = 0, False
    if unfinished:
        warn(f"{name}: its last batch has no BTS segment. Was the file cut short?")
