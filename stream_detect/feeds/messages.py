"""The bytes of one Kafka message as a checked report."""

import codecs
from functools import lru_cache

import msgspec

from stream_detect.model.errors import quote
from stream_detect.model.report import (
    MAX_MESSAGE_BYTES,
    FutureDateError,
    RejectionReason,
    Report,
    iso_day,
    plausible_day,
)
from stream_detect.model.series import Account, SeriesKey, clean_code
from stream_detect.model.setup import Setup

_DATES_REMEMBERED = 2**16
_BYTES_AN_ACCOUNT = 200


class Placed(msgspec.Struct, gc=False):
    """A report, reduced to what counting needs."""

    id: str
    revision: int
    account: int  # its place in the decoder's `accounts`
    period: int
    page: int  # the first that could take it
    report_day: int
    count: int | None


class RejectedError(Exception):
    def __init__(self, reason: RejectionReason, detail: str) -> None:
        self.reason = reason
        self.detail = detail


class ReportDecoder:
    """It remembers every account that it has seen, so replace it once `bytes_held` is too much."""

    def __init__(self, setup: Setup) -> None:
        self.accounts: list[bytes] = []  # as JSON, which is their name in Redis
        self.bytes_held = 0
        self._account_places: dict[str, int] = {}
        self._calendar = setup.calendar
        self._strata = setup.strata
        # Not strict, so that a count of 3.0, as pandas and R write it, is 3.
        self._json = msgspec.json.Decoder(Report, strict=False)
        self._place = lru_cache(_DATES_REMEMBERED)(self._place_dates)

    def decode(self, value: bytes | None, today: int) -> Placed:
        """Raises RejectedError for anything but a valid report."""
        if not value:
            raise RejectedError("not_json", "the message is empty")
        if len(value) > MAX_MESSAGE_BYTES:
            raise RejectedError(
                "too_large", f"the message has {len(value):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
            )
        try:
            report = self._json.decode(value.removeprefix(codecs.BOM_UTF8))
        except msgspec.ValidationError as error:
            raise RejectedError("invalid_field", str(error)) from None
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise RejectedError("not_json", str(error)) from None
        period, page, report_day = self._place(report.date, report.report_date, today)
        # One text is found much sooner than a tuple of them. No valid code holds the separator.
        spelling, given = f"{report.condition}\0{report.region or ''}\0{report.source or ''}", report.strata or {}
        for name in self._strata:
            spelling = f"{spelling}\0{given.get(name) or ''}"
        if (account := self._account_places.get(spelling)) is None:
            self.accounts.append(
                _account(report.condition, report.region, report.source, *map(given.get, self._strata))
            )
            account = self._account_places[spelling] = len(self.accounts) - 1
            self.bytes_held += _BYTES_AN_ACCOUNT + 2 * len(self.accounts[-1])
        return Placed(report.id, report.revision, account, period, page, report_day, report.count)

    def _place_dates(self, date: str, report_date: str | None, today: int) -> tuple[int, int, int]:
        day = self._day("date", date, today)
        report_day = self._day("report_date", report_date, today) if report_date else day
        period = self._calendar.counted_period(day, report_day)
        return period, max(period, self._calendar.first_open(report_day)), report_day

    def _day(self, name: str, text: str, today: int) -> int:
        try:
            return plausible_day(iso_day(text, self._calendar), today, self._calendar)
        except ValueError as error:
            reason: RejectionReason = "future_date" if isinstance(error, FutureDateError) else "invalid_date"
            raise RejectedError(reason, f"{name} {quote(text)} {error}") from None


def _account(condition: str, region: str | None, source: str | None, *strata: str | None) -> bytes:
    if not condition.strip():
        raise RejectedError("invalid_field", "condition is empty")
    series = SeriesKey(
        _code("condition", condition), _code("region", region), tuple(_code("stratum", s) for s in strata)
    )
    return msgspec.json.encode(Account(series, _code("source", source)))


def _code(name: str, text: str | None) -> str:
    try:
        return clean_code(text)
    except ValueError as error:
        raise RejectedError("invalid_field", f"{name} {quote(text)} {error}") from None
