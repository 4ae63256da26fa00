"""The body of a POST as checked reports, with an answer for each."""

import json
import re
from typing import Literal, NamedTuple

import msgspec
from msgspec import Raw, Struct

from stream_detect.ingest.messages import ReportDecoder
from stream_detect.model.report import RejectionReason, Report
from stream_detect.model.settings.resolved import ResolvedSettings

MAX_BODY_BYTES = 4 * 2**20
MAX_REPORTS = 10_000

_UNREADABLE = (msgspec.DecodeError, RecursionError)
_report = msgspec.json.Decoder(Report, strict=False).decode


class BodyError(ValueError):
    """No report can be told from the next."""


class TooLargeError(BodyError):
    pass


class Answer(Struct, omit_defaults=True):
    status: Literal["accepted", "rejected"]
    id: str | None = None
    reason: RejectionReason | None = None
    detail: str | None = None


class Post(NamedTuple):
    reports: list[Report]  # the valid ones, with known fields alone, in the order in which to publish them
    answers: list[Answer]  # in the order of the body


class _Named(Struct):
    id: str | None = None


def read_post(body: bytes, settings: ResolvedSettings, today: int) -> Post:
    """Checks as the workers do. Raises BodyError."""
    values = _values(_as_utf8(body))
    if not values:
        raise BodyError("the body holds no report")
    if len(values) > MAX_REPORTS:
        raise TooLargeError(f"the body holds {len(values):,} reports; the limit is {MAX_REPORTS:,}")
    messages = list(map(bytes, values))
    placed, faults = ReportDecoder(settings).decode(messages, today)
    answers = {place: Answer("rejected", _id(messages[place]), e.reason, e.detail) for place, e in faults.items()}
    reports = []
    order = zip(placed.report_day.tolist(), placed.revision.tolist(), placed.message.tolist(), strict=True)
    for *_, place in sorted(order):
        report = _report(messages[place].removeprefix(b"\xef\xbb\xbf"))
        report.strata = {
            name: value for name, value in (report.strata or {}).items() if name in settings.strata
        } or None
        reports.append(report)
        answers[place] = Answer("accepted", report.id)
    return Post(reports, [answers[place] for place in range(len(messages))])


def _as_utf8(body: bytes) -> bytes:
    """PowerShell writes UTF-16. Bytes that are not UTF-8 are left to spoil only their own report."""
    if (encoding := json.detect_encoding(body)).startswith("utf-8"):
        return body.removeprefix(b"\xef\xbb\xbf")
    try:
        return body.decode(encoding).encode()
    except UnicodeError:
        raise BodyError("the body is not text in UTF-8 or UTF-16") from None


def _values(body: bytes) -> list[Raw] | list[bytes]:
    """One object, an array of them, or one on each line."""
    body = body.rstrip(b"\x1a\0").strip()
    try:
        return msgspec.json.decode(body, type=list[Raw]) if body[:1] == b"[" else [msgspec.json.decode(body, type=Raw)]
    except _UNREADABLE as error:
        if re.match(rb"\[|\{\s*[\r\n]", body):
            raise BodyError(f"the body is neither JSON nor JSON Lines: {error}") from None
    return [line for line in body.splitlines() if line.strip()]


def _id(message: bytes) -> str | None:
    try:
        return msgspec.json.decode(message, type=_Named).id
    except (UnicodeDecodeError, *_UNREADABLE):
        return None
