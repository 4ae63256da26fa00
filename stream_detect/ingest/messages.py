"""Decode and check the JSON reports in a batch of Kafka messages.

For speed, a batch is read one field at a time, in loops that run in C. Only new or faulty values run Python code.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.envelopes import decode_bare_report, decode_report
from stream_detect.model.errors import quote
from stream_detect.model.report import (
    MAX_MESSAGE_BYTES,
    FutureDateError,
    RejectionReason,
    Report,
    iso_day,
    plausible_day,
)
from stream_detect.model.series import SeriesKey, SeriesSource, clean_code
from stream_detect.model.settings.resolved import ResolvedSettings

Ints = NDArray[np.int64]

_SLICE = 1000  # The objects of this many messages fit in the processor's cache, which saves a fifth of the time.
_CACHED_DATES = 2**16
_LONGEST_DATE = 40
_BYTES_PER_SERIES_SOURCE = 200
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_PLACEHOLDER = Report("", "", "")


class DecodedReports(NamedTuple):
    """These are valid reports, reduced to what counting needs. Each array has one element for each report.

    Attributes:
        message: The position of the report's message in its batch.
        series_source: An index into the decoder's `series_sources`.
        period: The period in which the report counts.
        bucket: The first period whose bucket could take the report.
        dated: The period of the report's `date`, even if the monitor counts on `report_date`.
        cases: The count, or -1 if it is missing.
        denominator: The denominator, or 0 if the report has none.
    """

    message: Ints
    id: NDArray[np.object_]
    revision: Ints
    series_source: Ints
    period: Ints
    bucket: Ints
    report_day: Ints
    dated: Ints
    cases: Ints
    denominator: Ints

    def without(self, positions: Sequence[int]) -> "DecodedReports":
        """Return the reports without those at the given positions."""
        return DecodedReports._make(np.delete(column, positions) for column in self) if positions else self


class RejectedError(Exception):
    """This says why a message is not a valid report, in the terms of the topic of rejections."""

    def __init__(self, reason: RejectionReason, detail: str) -> None:
        self.reason, self.detail = reason, detail


Rejections = dict[int, RejectedError]  # The key is the message's position in its batch.


class ReportDecoder:
    """A decoder numbers and remembers every series source that it sees. Replace it when `bytes_held` is too high."""

    def __init__(self, settings: ResolvedSettings) -> None:
        self.series_sources: list[bytes] = []  # Each is JSON, which is also its name in Redis.
        self.bytes_held = 0
        self._calendar = settings.calendar
        self._strata = settings.strata
        self._by_codes: dict[str, int] = {}
        self._days: dict[str, int] = {}
        self._today = 0

    def decode(self, values: Sequence[bytes | None], today: int) -> tuple[DecodedReports, Rejections]:
        """Return the valid reports, and the first error of each other message. `today` is a date's ordinal."""
        if today != self._today or len(self._days) > _CACHED_DATES:
            self._days, self._today = {}, today
        slices: list[DecodedReports] = []
        rejections: Rejections = {}
        for begin in range(0, max(len(values), 1), _SLICE):
            reports, errors = self._decode_slice(values[begin : begin + _SLICE])
            slices.append(reports._replace(message=reports.message + begin))
            rejections |= {begin + pos: errors[pos] for pos in sorted(errors)}
        return DecodedReports._make(map(np.concatenate, zip(*slices, strict=True))), rejections

    def _decode_slice(self, values: Sequence[bytes | None]) -> tuple[DecodedReports, Rejections]:
        rejections: Rejections = {}
        reports = self._parse(values, rejections)
        day = self._days_of("date", [report.date for report in reports], rejections)
        report_day = self._days_of("report_date", [each.report_date or each.date for each in reports], rejections)
        codes = [
            [report.condition for report in reports],
            [report.region or "" for report in reports],
            [report.source or "" for report in reports],
            *(_stratum(reports, stratum, rejections) for stratum in self._strata),
        ]
        # One string is looked up much faster than a tuple of them. No valid code contains the separator.
        names = list(map("\0".join, zip(*codes, strict=True)))
        series_source = _look_up(names, self._by_codes, rejections, lambda pos: self._add(names[pos], reports[pos]))

        period = self._calendar.counted_period(day, report_day)
        decoded = DecodedReports(
            message=np.arange(len(reports)),
            id=np.fromiter([report.id for report in reports], object, len(reports)),
            revision=np.array([report.revision or 0 for report in reports], dtype=np.int64),
            series_source=series_source,
            period=period,
            bucket=np.maximum(period, self._calendar.first_open(report_day)),
            report_day=report_day,
            dated=self._calendar.period_of(day),
            cases=np.array([-1 if report.count is None else report.count for report in reports], dtype=np.int64),
            denominator=_denominators(reports),
        )
        return decoded.without(list(rejections)), rejections

    def _parse(self, values: Sequence[Any], rejections: Rejections) -> list[Report]:
        with suppress(TypeError, *_UNREADABLE):
            if max(map(len, values), default=0) <= MAX_MESSAGE_BYTES:
                return list(map(decode_bare_report, values))
        reports = [_PLACEHOLDER] * len(values)
        for pos, value in enumerate(values):
            try:
                reports[pos] = self._parse_one(value)
            except RejectedError as error:
                rejections[pos] = error
        return reports

    def _parse_one(self, value: bytes | None) -> Report:
        if not value:
            raise RejectedError("not_json", "the message is empty")
        if len(value) > MAX_MESSAGE_BYTES:
            detail = f"the message has {len(value):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
            raise RejectedError("too_large", detail)
        try:
            return decode_report(value)
        except msgspec.ValidationError as error:
            raise RejectedError("invalid_field", str(error)) from None
        except _UNREADABLE as error:
            raise RejectedError("not_json", str(error)) from None

    def _days_of(self, name: str, texts: Sequence[str], rejections: Rejections) -> Ints:
        return _look_up(texts, self._days, rejections, lambda pos: self._day(name, texts[pos]))

    def _day(self, name: str, text: str) -> int:
        try:
            day = plausible_day(iso_day(text, self._calendar), self._today, self._calendar)
        except ValueError as error:
            reason: RejectionReason = "future_date" if isinstance(error, FutureDateError) else "invalid_date"
            raise RejectedError(reason, f"{name} {quote(text)} {error}") from None
        if len(text) <= _LONGEST_DATE:
            self._days[text] = day
        return day

    def _add(self, codes: str, report: Report) -> int:
        """Check the codes of a series source that is new to this decoder, and return its number."""
        if not report.condition.strip():
            raise RejectedError("invalid_field", "condition is empty")
        strata = tuple(_code("stratum", (report.strata or {}).get(name)) for name in self._strata)
        series = SeriesKey(_code("condition", report.condition), _code("region", report.region), strata)
        self.series_sources.append(name := msgspec.json.encode(SeriesSource(series, _code("source", report.source))))
        self.bytes_held += _BYTES_PER_SERIES_SOURCE + 2 * len(name)
        return self._by_codes.setdefault(codes, len(self.series_sources) - 1)


def _denominators(reports: Sequence[Report]) -> Ints:
    if not any(map(attrgetter("denominator"), reports)):
        return np.zeros(len(reports), dtype=np.int64)
    return np.array([report.denominator or 0 for report in reports], dtype=np.int64)


def _stratum(reports: Sequence[Report], name: str, rejections: Rejections) -> list[str]:
    """Return each report's value of a stratum, which is empty if it has none."""
    values = [report.strata.get(name, "") if report.strata else "" for report in reports]
    if set(map(type, values)) != {str}:
        for pos, value in enumerate(values):
            if type(value) is not str:
                values[pos] = ""
                if value is not None:
                    rejections.setdefault(pos, RejectedError("invalid_field", f"strata.{name} must be text or null"))
    return values


def _look_up(texts: Sequence[str], known: dict[str, int], rejections: Rejections, read: Callable[[int], int]) -> Ints:
    """Return the number that `known` has for each text, or -1 if its message is rejected.

    For a text that is not known, `read` is called with its position. It may add the text to `known`.
    """
    found = np.fromiter(map(known.get, texts, [-1] * len(texts)), np.int64, len(texts))
    for pos in np.flatnonzero(found < 0).tolist():
        if pos not in rejections:
            try:
                found[pos] = known[texts[pos]] if texts[pos] in known else read(pos)
            except RejectedError as error:
                rejections[pos] = error
    return found


def _code(name: str, text: str | None) -> str:
    try:
        return clean_code(text)
    except ValueError as error:
        raise RejectedError("invalid_field", f"{name} {quote(text)} {error}") from None
