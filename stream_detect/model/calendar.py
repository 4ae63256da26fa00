"""How days fall into periods, and when a period closes.

A *day* is the number that `datetime.date.toordinal` gives. A *period* is a running number of weeks or of days, so the
period after `p` is always `p + 1`, even at the end of a year. A period bucket has the number of its period.
"""

import datetime as dt
from functools import lru_cache
from typing import Annotated, Literal, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from epiweeks import Week, Year
from msgspec import Meta, Struct
from numpy.typing import NDArray

from stream_detect.model.errors import quote
from stream_detect.model.public_holidays import check_place

Days = TypeVar("Days", int, NDArray[np.int64])

PeriodLabel = Annotated[str, Meta(description="A week is written as `2011-W45`, and a day as `2011-11-07`.")]
FirstDay = Annotated[dt.date, Meta(description="This is the first day of the period.")]

FIRST_YEAR = 1900


class Calendar(Struct, frozen=True, forbid_unknown_fields=True):
    """The calendar says how days fall into periods, and when a period closes."""

    period: Annotated[
        Literal["week", "day"],
        Meta(
            description="Cases are counted and assessed by week or by day. With days, `cusum` allows for the day of "
            "the week, and the weekly methods assess the total of the last seven days."
        ),
    ] = "week"
    weeks: Annotated[
        Literal["iso", "cdc"], Meta(description="ISO weeks start on Monday, and CDC (MMWR) weeks start on Sunday.")
    ] = "iso"
    timezone: Annotated[
        str, Meta(description="Timestamps and today's date are read in this IANA time zone, never in the host's.")
    ] = "UTC"
    wait_days: Annotated[
        int, Meta(ge=0, le=366, description="A period waits this many days after its end for reports, and then closes.")
    ] = 1
    count_on: Annotated[
        Literal["date", "report_date"], Meta(description="This field of a report decides in which period it counts.")
    ] = "date"
    start: Annotated[
        dt.date | None, Meta(description="History starts on this date. By default, it starts with the first report.")
    ] = None
    monitor_from: Annotated[
        dt.date | None,
        Meta(
            description="Assessment starts on this date, and so does each CUSUM chart. By default, each method starts "
            "as soon as it can. The option `--from` overrides it."
        ),
    ] = None
    holidays: Annotated[
        Annotated[str, Meta(max_length=64)] | None,
        Meta(description="With days, the CUSUMs allow for the public holidays of this place, such as `US` or `DE-BY`."),
    ] = None
    more_holidays: Annotated[
        tuple[dt.date, ...], Meta(max_length=2000, description="With days, up to 2,000 other dates count as holidays.")
    ] = ()

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f"timezone: {quote(self.timezone)} is not an IANA time zone such as 'Europe/Berlin'"
            ) from None
        for name, date in (("start", self.start), ("monitor_from", self.monitor_from)):
            if date is not None and date.year < FIRST_YEAR:
                raise ValueError(f"{name}: {quote(date)} is before {FIRST_YEAR}")
        for name in ("holidays", "more_holidays"):
            if getattr(self, name) and self.period != "day":
                raise ValueError(f'{name}: has no effect unless period = "day"')
        if self.holidays is not None:
            try:
                check_place(self.holidays)
            except ValueError as error:
                raise ValueError(f"holidays: {error}") from None

    @property
    def period_days(self) -> int:
        """The number of days in one period."""
        return 7 if self.period == "week" else 1

    @property
    def _offset(self) -> int:
        # Day 1 is a Monday, so days that divide by 7 are Sundays.
        return 1 if self.period == "week" and self.weeks == "iso" else 0

    def period_of(self, day: Days) -> Days:
        """Return the period that holds a day, which is given as a number. It also takes an array of days."""
        return (day - self._offset) // self.period_days

    def period_holding(self, date: dt.date) -> int:
        return self.period_of(date.toordinal())

    def first_day(self, period: Days) -> Days:
        return period * self.period_days + self._offset

    def first_date(self, period: int) -> dt.date:
        return dt.date.fromordinal(self.first_day(period))

    def last_date(self, period: int) -> dt.date:
        return dt.date.fromordinal(self.first_day(period + 1) - 1)

    def deadline(self, period: int) -> int:
        """Return the last day on which a report still counts toward the period's own assessment."""
        return self.first_day(period + 1) - 1 + self.wait_days

    def first_open(self, day: Days) -> Days:
        """Return the first period that is still open on this day, because its deadline has not passed."""
        return self.period_of(day - self.wait_days)

    def counted_period(self, day: Days, report_day: Days) -> Days:
        """Return the period in which a report counts, given the days of its `date` and its `report_date`."""
        return self.period_of(day if self.count_on == "date" else report_day)

    def day_of(self, moment: dt.datetime) -> int:
        """Return the day of a timestamp in the monitor's time zone. A timestamp with no offset is taken as local."""
        if moment.tzinfo is not None:
            moment = moment.astimezone(ZoneInfo(self.timezone))
        return moment.toordinal()

    def date_of(self, moment: dt.datetime) -> dt.date:
        return dt.date.fromordinal(self.day_of(moment))

    def week(self, period: int) -> Week:
        return _week_holding(self.first_date(period), self.weeks)

    def weeks_in(self, year: int) -> int:
        return Year(year, self.weeks).totalweeks()

    def week_start(self, year: int, number: int) -> dt.date:
        return Week(year, number, self.weeks).startdate()

    def label(self, period: int) -> str:
        """Return the name by which people know the period: `2011-W45` for a week, or `2011-11-07` for a day."""
        if self.period == "day":
            return self.first_date(period).isoformat()
        week = self.week(period)
        return f"{week.year}-W{week.week:02d}"

    def year_fraction(self, period: int) -> float:
        """Return how far into its year the period lies: its number divided by the year's number of weeks or days."""
        if self.period == "day":
            date = self.first_date(period)
            return date.timetuple().tm_yday / dt.date(date.year, 12, 31).timetuple().tm_yday
        week = self.week(period)
        return week.week / self.weeks_in(week.year)


_week_holding = lru_cache(maxsize=4096)(Week.fromdate)  # Every alarm and event needs the label of its week.
