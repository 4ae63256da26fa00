"""The same season in earlier years."""

import datetime as dt
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.settings.monitor import DetectorSettings

LEAST_WEEKS = 3


def least_weeks(weeks: Ints) -> int:
    """How many of a baseline's weeks must have a count."""
    return max(LEAST_WEEKS, (len(weeks) + 1) // 2)


class AnchoredOptions(DetectorSettings, frozen=True, kw_only=True):
    """The options of a method whose baseline lies around the same week of earlier years."""

    years: Annotated[int, Meta(ge=1, le=30, description="Earlier years in the baseline.")] = 5
    half_window: Annotated[int, Meta(ge=0, le=25, description="Weeks on either side of each year's anchor week.")] = 3
    align: Annotated[
        Literal["date", "week_number"],
        Meta(description="Whether an anchor has the nearest calendar date or the same week number."),
    ] = "date"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.years * (2 * self.half_window + 1) < LEAST_WEEKS:
            raise ValueError(f"half_window: 0 with years = {self.years} leaves fewer than {LEAST_WEEKS} baseline weeks")

    def anchors(self, calendar: Calendar, period: int) -> list[int]:
        """The week that stands for this one in each earlier year, oldest first."""
        date, week = calendar.first_date(period), calendar.week(period)
        anchors = []
        for back in range(self.years, 0, -1):
            if self.align == "date":
                # Counting from the first of the month makes 29 February 1 March in a common year.
                same = dt.date(date.year - back, date.month, 1).toordinal() + date.day - 1
                anchors.append(calendar.period_of(same + 3))
            else:
                year = week.year - back
                start = calendar.week_start(year, min(week.week, calendar.weeks_in(year)))
                anchors.append(calendar.period_holding(start))
        return anchors

    def windows(self, calendar: Calendar, period: int) -> Ints:
        """Each anchor with the weeks on either side, in order."""
        return np.add.outer(self.anchors(calendar, period), np.arange(-self.half_window, self.half_window + 1)).ravel()
