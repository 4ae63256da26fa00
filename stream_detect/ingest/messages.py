"""Decode and check the JSON reports in a batch of Kafka messages.

For speed, a batch is read one field at a time, in short loops. Only a new or faulty value is checked in full.
"""

import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.envelopes import decode_bare_report, decode_report
from stream_detect.ingest.factorize import PairFactorizer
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
Text = TypeVar("Text", str, str | None)

SLICE = 125  # The objects of this many messages stay in the processor's cache, even while a close runs.

_CACHED_DATES = 2**16
_LONGEST_DATE = 40
_BYTES_PER_ITEM = 200  # Python needs about this much to remember a code or a series source, besides its text.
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
        return DecodedReports._make(np.delete(column, positions, axis=0) for column in self) if positions else self


class RejectedError(Exception):
    """This says why a message is not a valid report, in the terms of the topic of rejections."""

    def __init__(self, reason: RejectionReason, detail: str) -> None:
        self.reason, self.detail = reason, detail


Rejections = dict[int, RejectedError]  # The key is the message's position in its batch.


class Columns(NamedTuple):
    """The fields of the messages that have been decoded so far, including meaningless ones for those in `rejections`.

    `codes` has a list for each field that names the series source.
    """

    id: list[str]
    revision: list[int]
    cases: list[int]
    denominator: list[int]
    day: list[int]
    report_day: list[int]
    codes: list[list[int]]
    rejections: Rejections


class ReportDecoder:
    """A decoder numbers and remembers every series source that it sees. Replace it when `bytes_held` is too high."""

    def __init__(self, settings: ResolvedSettings) -> None:
        self.series_sources: list[bytes] = []  # Each is JSON, which is also its name in Redis.
        self._bytes_of_names = 0
        self._calendar = settings.calendar
        self._strata = settings.strata
        # Each field has few codes, so looking them up apart is twice as fast as looking up their combination.
        self._fields = list(map(_CodeField, ["condition", "region", *["stratum"] * len(settings.strata), "source"]))
        self._combinations = [PairFactorizer() for _ in self._fields]
        self._days: dict[str, int] = {}
        self._today = 0

    @property
    def bytes_held(self) -> int:
        """About how much memory the remembered codes and series sources take."""
        return self._bytes_of_names + sum(field.bytes_held for field in self._fields)

    def decode(self, values: Sequence[bytes | None], today: int) -> tuple[DecodedReports, Rejections]:
        """Return the valid reports, and the first error of each other message. `today` is a date's ordinal."""
        columns = self.begin(today)
        for first in range(0, len(values), SLICE):
            self.add(columns, values[first : first + SLICE])
        return self.finish(columns)

    def begin(self, today: int) -> Columns:
        """Take the first step of `decode`. Then call `add` for each `SLICE` of the messages, and last `finish`."""
        if today != self._today or len(self._days) > _CACHED_DATES:
            self._days, self._today = {}, today
        return Columns([], [], [], [], [], [], [[] for _ in self._fields], {})

    def add(self, columns: Columns, values: Sequence[bytes | None]) -> None:
        """Decode some more messages, and append their fields to the columns."""
        rejections: Rejections = {}
        first, reports = len(columns.id), self._parse(values, rejections)
        columns.day.extend(self._days_of("date", [each.date for each in reports], rejections))
        report_dates = [each.report_date or each.date for each in reports]
        columns.report_day.extend(self._days_of("report_date", report_dates, rejections))
        texts: list[Sequence[str | None]] = [
            [report.condition for report in reports],
            [report.region for report in reports],
            *(_stratum(reports, stratum, rejections) for stratum in self._strata),
            [report.source for report in reports],
        ]
        for field, column, codes in zip(self._fields, texts, columns.codes, strict=True):
            codes.extend(field.numbers(column, rejections))
        columns.id.extend([report.id for report in reports])
        columns.revision.extend([report.revision or 0 for report in reports])
        columns.cases.extend([-1 if report.count is None else report.count for report in reports])
        columns.denominator.extend([report.denominator or 0 for report in reports])
        columns.rejections.update({first + pos: rejections[pos] for pos in sorted(rejections)})

    def finish(self, columns: Columns) -> tuple[DecodedReports, Rejections]:
        """Return what `decode` does, for all the messages that were added."""
        day, report_day, size = _array(columns.day), _array(columns.report_day), len(columns.id)
        period = self._calendar.counted_period(day, report_day)
        reports = DecodedReports(
            message=np.arange(size),
            id=np.fromiter(columns.id, object, size),
            revision=_array(columns.revision),
            series_source=np.stack([_array(codes) for codes in columns.codes], axis=1),
            period=period,
            bucket=np.maximum(period, self._calendar.first_open(report_day)),
            report_day=report_day,
            dated=self._calendar.period_of(day),
            cases=_array(columns.cases),
            denominator=_array(columns.denominator),
        ).without(list(columns.rejections))
        # Only now are the codes of each report combined, so that a rejected one opens no series source.
        return reports._replace(series_source=self._series_source_numbers(reports.series_source)), columns.rejections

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

    def _days_of(self, name: str, texts: Sequence[str], rejections: Rejections) -> list[int]:
        return _look_up(texts, self._days, rejections, partial(self._day, name))

    def _day(self, name: str, text: str) -> int:
        try:
            day = plausible_day(iso_day(text, self._calendar), self._today, self._calendar)
        except ValueError as error:
            reason: RejectionReason = "future_date" if isinstance(error, FutureDateError) else "invalid_date"
            raise RejectedError(reason, f"{name} {quote(text)} {error}") from None
        if len(text) <= _LONGEST_DATE:
            self._days[text] = day
        return day

    def _series_source_numbers(self, codes: Ints) -> Ints:
        """Return the number of each row's combination of codes, and add the new ones to `series_sources`."""
        columns = codes.T.astype(np.int32)
        numbers = np.zeros(len(codes), dtype=np.int32)
        for pairs, column in zip(self._combinations, columns, strict=True) if len(codes) else ():
            numbers = pairs.numbers(numbers, column)
        new = np.flatnonzero(numbers >= len(self.series_sources))
        for row in codes[new[np.unique(numbers[new], return_index=True)[1]]].tolist():
            condition, region, *strata, source = (field.codes[at] for field, at in zip(self._fields, row, strict=True))
            name = msgspec.json.encode(SeriesSource(SeriesKey(condition, region, tuple(strata)), source))
            self.series_sources.append(name)
            self._bytes_of_names += _BYTES_PER_ITEM + len(name)
        return numbers.astype(np.int64)


class _CodeField:
    """This checks and numbers the codes of one field, such as the region. Each distinct text is checked only once."""

    def __init__(self, name: str) -> None:
        self.codes: list[str] = []
        self.bytes_held = 0
        self._name = name
        self._numbers: dict[str | None, int] = {}

    def numbers(self, texts: Sequence[str | None], rejections: Rejections) -> list[int]:
        """Return an index into `codes` for each text, and reject the messages whose text is no valid code."""
        return _look_up(texts, self._numbers, rejections, self._add)

    def _add(self, text: str | None) -> int:
        if self._name == "condition" and not (text or "").strip():
            raise RejectedError("invalid_field", "condition is empty")
        try:
            self.codes.append(clean_code(text))
        except ValueError as error:
            raise RejectedError("invalid_field", f"{self._name} {quote(text)} {error}") from None
        self.bytes_held += _BYTES_PER_ITEM + 2 * len(text or "")
        return self._numbers.setdefault(text, len(self.codes) - 1)


def _array(numbers: list[int]) -> Ints:
    """Return the numbers as an array, in half the time that `np.array` takes."""
    return np.frombuffer(bytearray(struct.pack(f"{len(numbers)}q", *numbers)), np.int64)


def _stratum(reports: Sequence[Report], name: str, rejections: Rejections) -> list[str | None]:
    values = [report.strata.get(name) if report.strata else None for report in reports]
    if not set(map(type, values)) <= {str, type(None)}:
        for pos, value in enumerate(values):
            if not isinstance(value, str | None):
                rejections.setdefault(pos, RejectedError("invalid_field", f"strata.{name} must be text or null"))
                values[pos] = None
    return values


def _look_up(
    texts: Sequence[Text], known: dict[Text, int], rejections: Rejections, read: Callable[[Text], int]
) -> list[int]:
    """Return the number that `known` has for each text, or -1 if its message is rejected.

    For a text that is not known, `read` is called. It may add the text to `known`.
    """
    try:
        return [known[text] for text in texts]
    except KeyError:
        found = [known.get(text, -1) for text in texts]
    for pos, number in enumerate(found):
        if number < 0 and pos not in rejections:
            try:
                found[pos] = known[text] if (text := texts[pos]) in known else read(text)
            except RejectedError as error:
                rejections[pos] = error
    return found
