"""A case report as it travels on Kafka, the record of one that was rejected, and the checks on its dates."""

import datetime as dt
import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from stream_detect.model.calendar import FIRST_YEAR, Calendar
from stream_detect.model.series import MAX_CODE_LENGTH

MAX_COUNT = 1_000_000_000
MAX_REVISION = 2**63 - 1
MAX_ID_LENGTH = 256
MAX_STRATA = 32
MAX_MESSAGE_BYTES = 256 * 1024

_ISO = re.compile(r"\d{4}-\d\d-\d\d([Tt ]\d.*)?", re.ASCII)
_DATE_FORMS = "Write `2011-11-08`, or an ISO 8601 timestamp, which is read in the monitor's time zone."

Code = Annotated[str, Meta(max_length=MAX_CODE_LENGTH)]


class Report(Struct, omit_defaults=True, gc=False):
    """A report is one case, or a count of cases. Unknown fields are ignored and never stored."""

    id: Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH, description="A repeated id is counted once.")]
    condition: Annotated[str, Meta(min_length=1, max_length=MAX_CODE_LENGTH)]
    date: Annotated[str, Meta(description=f"The case counts on this day. {_DATE_FORMS}")]
    region: Code | None = None
    report_date: Annotated[
        str | None, Meta(description=f"The case was reported on this day, by default `date`. {_DATE_FORMS}")
    ] = None
    count: Annotated[
        Annotated[int, Meta(ge=0, le=MAX_COUNT)] | None,
        Meta(description="`null` is a missing count. A count of 0 with a higher revision withdraws the report."),
    ] = 1
    strata: Annotated[
        Annotated[dict[str, Any], Meta(max_length=MAX_STRATA)] | None,
        Meta(description="Give text or null for each configured stratum. Other keys are ignored."),
    ] = None
    source: Code | None = None
    revision: Annotated[
        Annotated[int, Meta(ge=0, le=MAX_REVISION)] | None,
        Meta(description="A report replaces an earlier one that has the same id and a lower revision."),
    ] = 0
    denominator: Annotated[
        Annotated[int, Meta(ge=0, le=MAX_COUNT)] | None,
        Meta(description="The number of all visits or tests that `count` is a part of, for a detector of the share."),
    ] = None


RejectionReason = Literal[
    "not_json", "invalid_field", "invalid_date", "future_date", "too_large", "too_old", "too_many_series"
]


class Rejection(Struct):
    """A message that was not counted. Its topic, partition and offset identify it."""

    reason: RejectionReason
    detail: Annotated[str, Meta(description="The detail names the field at fault, and the cause.")]
    topic: str
    partition: int
    offset: int
    key: Annotated[bytes | None, Meta(description="This is the message's key, in base64.")]
    value: Annotated[bytes | None, Meta(description="This is the message's value, in base64.")]
    truncated: Annotated[bool, Meta(description="This is true if the key or the value was too long to copy whole.")]


class FutureDateError(ValueError):
    """A date lies after today in the monitor's time zone."""


def iso_day(text: str, calendar: Calendar) -> int:
    """Return the day of an ISO date or timestamp, or raise ValueError with the cause."""
    if not _ISO.fullmatch(text):
        raise ValueError("is not a date such as 2011-11-08")
    try:
        return calendar.day_of(dt.datetime.fromisoformat(text.upper()))
    except (ValueError, OverflowError):
        raise ValueError("is not a date that exists") from None


def plausible_day(day: int, today: int, calendar: Calendar) -> int:
    """Return the day unchanged, or raise ValueError if it is in the future or too long ago for any case."""
    if day > today:
        raise FutureDateError(f"is in the future (today is {dt.date.fromordinal(today)} in {calendar.timezone})")
    if day < dt.date(FIRST_YEAR, 1, 1).toordinal():
        raise ValueError(f"is before {FIRST_YEAR}")
    return day
