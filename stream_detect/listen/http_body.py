"""Split the body of a POST into HL7 messages, or into reports, which are each checked."""

import codecs
import json
import re
from itertools import islice
from typing import Literal, NamedTuple

import msgspec
from msgspec import Raw, Struct

from stream_detect.ingest.envelopes import decode_report
from stream_detect.ingest.hl7.batch_files import split_messages
from stream_detect.ingest.hl7.recognition import is_hl7
from stream_detect.ingest.messages import ReportDecoder
from stream_detect.model.errors import InputError
from stream_detect.model.report import RejectionReason, Report
from stream_detect.model.settings.resolved import ResolvedSettings

MAX_BODY_BYTES = 4 * 2**20
MAX_REPORTS = 10_000

_UNREADABLE = (msgspec.DecodeError, RecursionError)


class BodyError(ValueError):
    """The body cannot be split into reports, so the whole request is refused."""


class TooLargeError(BodyError):
    """The body has too many bytes or too many reports."""


class ReportResult(Struct, omit_defaults=True):
    """What the sender is told about one of its reports."""

    status: Literal["accepted", "rejected"]
    id: str | None = None
    reason: RejectionReason | None = None
    detail: str | None = None


class CheckedPost(NamedTuple):
    """The valid reports of a request, and what to answer.

    Attributes:
        reports: These have only known fields and strata, and are in the order in which to publish them.
        results: There is one for each report, valid or not, in the order of the body.
    """

    reports: list[Report]
    results: list[ReportResult]


class _IdOnly(Struct):
    id: str | None = None


def read_post(body: bytes, settings: ResolvedSettings, today: int) -> CheckedPost:
    """Check the reports in a body by the rules that the workers use. `today` is the ordinal of the current date.

    Raises:
        BodyError: The body cannot be split into reports, or holds none or too many.
    """
    if is_hl7(body):
        raise BodyError("the body is HL7; post it to /hl7")
    values = _split_reports(_as_utf8(body))
    if not values:
        raise BodyError("the body holds no report")
    if len(values) > MAX_REPORTS:
        raise TooLargeError(f"the body holds {len(values):,} reports; the limit is {MAX_REPORTS:,}")
    messages = list(map(bytes, values))
    placed, faults = ReportDecoder(settings).decode(messages, today)
    results = {
        index: ReportResult("rejected", _id_if_readable(messages[index]), fault.reason, fault.detail)
        for index, fault in faults.items()
    }
    reports = []
    order = zip(placed.report_day.tolist(), placed.revision.tolist(), placed.message.tolist(), strict=True)
    for *_, index in sorted(order):
        report = decode_report(messages[index])
        strata = report.strata or {}
        report.strata = {name: value for name, value in strata.items() if name in settings.strata} or None
        reports.append(report)
        results[index] = ReportResult("accepted", report.id)
    return CheckedPost(reports, [results[index] for index in range(len(messages))])


def split_hl7(body: bytes) -> list[bytes]:
    """Return the messages in a body, which is written like a batch file. Raise `BodyError` for none or too many."""
    try:
        messages = list(islice(split_messages(body, "the body of a request"), MAX_REPORTS + 1))
    except InputError:
        raise BodyError("the body is not text") from None
    if not messages and not is_hl7(body):  # A batch may be empty.
        raise BodyError("the body holds no HL7 message")
    if len(messages) > MAX_REPORTS:
        raise TooLargeError(f"the body holds more than the limit of {MAX_REPORTS:,} messages")
    return messages


def _as_utf8(body: bytes) -> bytes:
    """Convert UTF-16, which PowerShell writes. Keep bad bytes in UTF-8, so that they spoil only their own report."""
    if (encoding := json.detect_encoding(body)).startswith("utf-8"):
        return body.removeprefix(codecs.BOM_UTF8)
    try:
        return body.decode(encoding).encode()
    except UnicodeError:
        raise BodyError("the body is not text in UTF-8 or UTF-16") from None


def _split_reports(body: bytes) -> list[Raw] | list[bytes]:
    """Return the JSON of each report. The body may be one object, an array of objects, or one object on each line."""
    body = body.rstrip(b"\x1a\0").strip()
    try:
        return msgspec.json.decode(body, type=list[Raw]) if body[:1] == b"[" else [msgspec.json.decode(body, type=Raw)]
    except _UNREADABLE as error:
        if re.match(rb"\[|\{\s*[\r\n]", body):
            raise BodyError(f"the body is neither JSON nor JSON Lines: {error}") from None
    return [line for line in body.splitlines() if line.strip()]


def _id_if_readable(message: bytes) -> str | None:
    try:
        return msgspec.json.decode(message, type=_IdOnly).id
    except (UnicodeDecodeError, *_UNREADABLE):
        return None
