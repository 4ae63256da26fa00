"""The bytes of Kafka messages as checked reports.

A batch is read one field at a time, in loops that run in C. Only new or faulty values take a step of Python each.
"""

import codecs
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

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

_DATES_REMEMBERED = 2**16
_LONGEST_DATE = 40
_BYTES_PER_SERIES_SOURCE = 200
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_STAND_IN = Report("", "", "")


class DecodedReports(NamedTuple):
    """Reports, reduced to what counting needs. Each array has one element a report."""

    message: Ints  # its place in the batch
    id: NDArray[np.object_]
    revision: Ints
    series_source: Ints  # its place in the decoder's `series_sources`
    period: Ints
    bucket: Ints  # the first that could take it
    report_day: Ints
    dated: Ints  # the period of `date`, whichever date it counts on
    cases: Ints  # -1 where the count is missing

    def without(self, places: Sequence[int]) -> "DecodedReports":
        return DecodedReports._make(np.delete(column, places) for column in self) if places else self


class RejectedError(Exception):
    def __init__(self, reason: RejectionReason, detail: str) -> None:
        self.reason = reason
        self.detail = detail


Faults = dict[int, RejectedError]  # by the message's place


class ReportDecoder:
    """It remembers every account that it has seen, so replace it once `bytes_held` is too much."""

    def __init__(self, settings: ResolvedSettings) -> None:
        self.series_sources: list[bytes] = []  # as JSON, which is their name in Redis
        self.bytes_held = 0
        self._calendar = settings.calendar
        self._strata = settings.strata
        # Not strict, so that a count of 3.0, as pandas and R write it, is 3.
        self._json: Callable[[Any], Report] = msgspec.json.Decoder(Report, strict=False).decode
        self._series_source_places: dict[str, int] = {}
        self._days: dict[str, int] = {}
        self._today = 0

    def decode(self, values: Sequence[bytes | None], today: int) -> tuple[DecodedReports, Faults]:
        """The valid reports, and the first fault of each other message."""
        if today != self._today or len(self._days) > _DATES_REMEMBERED:
            self._days, self._today = {}, today
        faults: Faults = {}
        reports = self._parse(values, faults)
        dates = [report.date for report in reports]
        day = _look_up(dates, self._days, faults, lambda place: self._day("date", dates[place]))
        learnt = [report.report_date or report.date for report in reports]
        report_day = _look_up(learnt, self._days, faults, lambda place: self._day("report_date", learnt[place]))
        # One text is found much sooner than a tuple of them. No valid code holds the separator.
        names = [f"{report.condition}\0{report.region or ''}\0{report.source or ''}" for report in reports]
        for stratum in self._strata:
            parts = zip(names, _stratum(reports, stratum, faults), strict=True)
            names = [f"{name}\0{value or ''}" for name, value in parts]
        series_source = _look_up(
            names, self._series_source_places, faults, lambda place: self._open(names[place], reports[place])
        )

        period = self._calendar.counted_period(day, report_day)
        placed = DecodedReports(
            message=np.arange(len(reports)),
            id=np.fromiter(map(attrgetter("id"), reports), object),
            revision=np.array([report.revision or 0 for report in reports], dtype=np.int64),
            series_source=series_source,
            period=period,
            bucket=np.maximum(period, self._calendar.first_open(report_day)),
            report_day=report_day,
            dated=self._calendar.period_of(day),
            cases=np.array([-1 if report.count is None else report.count for report in reports], dtype=np.int64),
        )
        return placed.without(list(faults)), dict(sorted(faults.items()))

    def _parse(self, values: Sequence[Any], faults: Faults) -> list[Report]:
        try:
            if max(map(len, values), default=0) <= MAX_MESSAGE_BYTES:
                return list(map(self._json, values))
        except (TypeError, *_UNREADABLE):
            pass
        reports = []
        for place, value in enumerate(values):
            try:
                reports.append(self._parse_one(value))
            except RejectedError as error:
                faults[place] = error
                reports.append(_STAND_IN)
        return reports

    def _parse_one(self, value: bytes | None) -> Report:
        if not value:
            raise RejectedError("not_json", "the message is empty")
        if len(value) > MAX_MESSAGE_BYTES:
            raise RejectedError(
                "too_large", f"the message has {len(value):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
            )
        try:
            return self._json(value.removeprefix(codecs.BOM_UTF8))
        except msgspec.ValidationError as error:
            raise RejectedError("invalid_field", str(error)) from None
        except _UNREADABLE as error:
            raise RejectedError("not_json", str(error)) from None

    def _day(self, name: str, text: str) -> int:
        try:
            day = plausible_day(iso_day(text, self._calendar), self._today, self._calendar)
        except ValueError as error:
            reason: RejectionReason = "future_date" if isinstance(error, FutureDateError) else "invalid_date"
            raise RejectedError(reason, f"{name} {quote(text)} {error}") from None
        if len(text) <= _LONGEST_DATE:
            self._days[text] = day
        return day

    def _open(self, spelling: str, report: Report) -> int:
        if not report.condition.strip():
            raise RejectedError("invalid_field", "condition is empty")
        strata = tuple(_code("stratum", (report.strata or {}).get(name)) for name in self._strata)
        series = SeriesKey(_code("condition", report.condition), _code("region", report.region), strata)
        self.series_sources.append(name := msgspec.json.encode(SeriesSource(series, _code("source", report.source))))
        self.bytes_held += _BYTES_PER_SERIES_SOURCE + 2 * len(name)
        return self._series_source_places.setdefault(spelling, len(self.series_sources) - 1)


def _stratum(reports: Sequence[Report], name: str, faults: Faults) -> list[str | None]:
    values = [report.strata.get(name) if report.strata else None for report in reports]
    if not set(map(type, values)) <= {str, type(None)}:
        for place, value in enumerate(values):
            if not isinstance(value, str | None):
                faults.setdefault(place, RejectedError("invalid_field", f"strata.{name} must be text or null"))
                values[place] = None
    return values


def _look_up(texts: Sequence[str], known: dict[str, int], faults: Faults, read: Callable[[int], int]) -> Ints:
    """Each text's number. `read` is given the place of one that is not known, and may add it to those that are."""
    found = np.fromiter(map(known.get, texts, [-1] * len(texts)), np.int64, len(texts))
    for place in np.flatnonzero(found < 0).tolist():
        if place not in faults:
            try:
                found[place] = known[texts[place]] if texts[place] in known else read(place)
            except RejectedError as error:
                faults[place] = error
    return found


def _code(name: str, text: str | None) -> str:
    try:
        return clean_code(text)
    except ValueError as error:
        raise RejectedError("invalid_field", f"{name} {quote(text)} {error}") from None
