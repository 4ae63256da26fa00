"""Read files of HL7 messages as reports.

`read_batch` reads the messages of one file, and `report_frame` turns them into reports. Give `report_frame` all files
together, so that it can merge the messages of one visit or one patient across files.
"""

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from stream_detect.ingest.formats.encodings import as_utf8
from stream_detect.ingest.hl7.laboratory_cases import laboratory_reports
from stream_detect.ingest.hl7.message_reader import MessageReader
from stream_detect.ingest.hl7.oru import LaboratoryMessage
from stream_detect.ingest.hl7.segments import MessageError
from stream_detect.ingest.hl7.visits import Visit, visit_reports
from stream_detect.ingest.layout.column_names import REPORT_FIELDS
from stream_detect.model.errors import warn
from stream_detect.model.laboratory_result import Result
from stream_detect.model.report import Report
from stream_detect.model.slow_imports import pd

# Such a function stores laboratory results for some seconds, and returns all stored results of the same patients.
Remember = Callable[[frozenset[Result], int], frozenset[Result]]

_MOST_CODES_NAMED = 200
_BOUNDARY = re.compile(rb"^(?:\xef\xbb\xbf)?[ \t]*(?=(?:MSH|[BF][HT]S)(?:[^\w\s]|$))", re.MULTILINE)
_LINE_ENDS = bytes.maketrans(b"\r\x0b\x1c", b"\n\n\n")


class BatchContents(NamedTuple):
    """What was found in one file of HL7 messages.

    Attributes:
        visits: There is one visit for each ADT message that counts.
        laboratory: What each laboratory report says.
        problems: Each bad message has its number, from 1, and the cause. The cause quotes nothing of the message.
        ignored: This many ADT messages had an event other than A01, A03, A04 and A08.
    """

    visits: list[Visit]
    laboratory: list[LaboratoryMessage]
    problems: list[tuple[int, str]]
    ignored: int

    def describe(self) -> str:
        """Say how the file was understood."""
        kinds = [(len(self.visits), "visits"), (len(self.laboratory), "laboratory reports")]
        read = [f"{number:,} HL7 messages, read as {kind}" for number, kind in kinds if number] or ["0 HL7 messages"]
        return "; ".join(read + [f"{self.ignored:,} of other events are left out"] * bool(self.ignored))


def read_batch(content: bytes, name: str, reader: MessageReader, now: dt.datetime) -> BatchContents:
    """Read all messages of a file, which may have file and batch headers (FHS and BHS) or MLLP frames.

    `name` stands for the file in warnings.
    """
    visits, laboratory, problems, number = [], [], [], 0
    for number, message in enumerate(split_messages(content, name), 1):
        try:
            if isinstance(found := reader.read(message, now), Visit):
                visits.append(found)
            elif found:
                laboratory.append(found)
        except MessageError as error:
            problems.append((number, str(error)))
    if not number:
        warn(f"{name}: holds no HL7 message")  # It is no error, because a quiet hour gives an empty batch.
    if unlisted := Counter(code for message in laboratory for code in sorted(message.unlisted)):
        codes = ", ".join(f"{code} ({messages:,})" for code, messages in unlisted.most_common(_MOST_CODES_NAMED))
        more = f", and {len(unlisted) - _MOST_CODES_NAMED:,} more" * (len(unlisted) > _MOST_CODES_NAMED)
        warn(f"{name}: [laboratory] lacks these codes, so they gave no case (in this many messages): {codes}{more}")
    return BatchContents(visits, laboratory, problems, number - len(visits) - len(laboratory) - len(problems))


def report_frame(
    batches: Sequence[BatchContents], reader: MessageReader, today: dt.date, remember: Remember | None = None
) -> "pd.DataFrame":
    """Return the reports that `listen` would publish if the messages came in their true order. There may be none.

    The columns are the fields of a report and the strata. Dates are ISO text, and an unknown code is empty. `count` and
    `revision` are int64, because a float would round `revision`.
    """
    reports = chain(
        _visit_reports((visit for batch in batches for visit in batch.visits), reader, today),
        _laboratory_reports([each.results for batch in batches for each in batch.laboratory], reader, remember),
    )
    rows, strata = [], reader.settings.strata
    fields = [*REPORT_FIELDS, *["denominator"] * reader.settings.wants_denominator()]
    for report in reports:
        cells = [*(getattr(report, name) for name in fields), *map((report.strata or {}).get, strata)]
        rows.append(["" if cell is None else cell for cell in cells])
    return pd.DataFrame(rows, columns=[*fields, *strata]).astype({"count": "int64", "revision": "int64"})


def _visit_reports(visits: Iterable[Visit], reader: MessageReader, today: dt.date) -> Iterator[Report]:
    known: dict[str, Visit] = {}
    for visit in sorted(visits, key=lambda visit: (visit.rank, sorted(visit.facts))):
        known[visit.id] = visit = known[visit.id].merged(visit) if visit.id in known else visit
        yield from visit_reports(visit, reader.visits.syndromes, reader.settings, today)
    if blank := sum(visit.is_blank for visit in known.values()):
        warn(f"{blank:,} of {len(known):,} visits have no complaint, admit reason or ICD-10 diagnosis, so no syndrome")


def _laboratory_reports(
    messages: Sequence[frozenset[Result]], reader: MessageReader, remember: Remember | None
) -> Iterator[Report]:
    if results := frozenset[Result]().union(*messages):
        stored = remember(results, reader.seconds_to_keep_results) if remember else results
        yield from laboratory_reports(messages, stored, reader.laboratory.codes.windows, reader.settings)


def split_messages(content: bytes, name: str) -> Iterator[bytes]:
    """Yield each message of the file, and warn if a batch does not hold as many as its trailer (BTS) states."""
    # Only UTF-16 and UTF-32 are decoded as a whole, since each message may have its own code page.
    text = (as_utf8(content, name) if b"\0" in content[:16] else content).translate(_LINE_ENDS)
    begins = [0, *(match.end() for match in _BOUNDARY.finditer(text)), len(text)]
    message_count, unfinished = 0, False
    for part in (text[begin:end] for begin, end in pairwise(begins)):
        # A part with a PV1 or an OBR but no MSH is a message that has lost its header. It must be reported.
        if part.startswith(b"MSH") or re.search(rb"^(PV1|OBR)\W", part, re.MULTILINE):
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
