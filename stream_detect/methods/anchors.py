"""The same season in earlier years."""

import datetime as dt
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from stream_detect.methods.interface import Ints
from stream_detect.model.calendar import Calendar

Years = Annotated[int, Meta(ge=1, le=30, description="Earlier years in the baseline.")]
HalfWindow = Annotated[int, Meta(ge=0, le=25, description="Weeks on either side of each year's anchor week.")]
Align = Annotated[
    Literal["date", "week_number"],
    Meta(description="Whether an anchor has the nearest calendar date or the same week number."),
]


def anchor_weeks(calendar: Calendar, period: int, years: int, align: Align) -> Ints:
    """The week that stands for this one in each earlier year, oldest first."""
    date, week = calendar.first_date(period), calendar.week(period)
    anchors = []
    for back in range(years, 0, -1):
        if align == "date":
            # Counting from the first of the month makes 29 February 1 March in a common year.
            same = dt.date(date.year - back, date.month, 1).toordinal() + date.day - 1
            anchors.append(calendar.period_of(same + 3))
        else:
            year = week.year - back
            anchors.append(calendar.period_holding(calendar.week_start(year, min(week.week, calendar.weeks_in(year)))))
    return np.array(anchors, dtype=np.int64)


def windows(anchors: Ints, half_window: int) -> Ints:
    """Each anchor with the weeks on either side, in order."""
    return (anchors[:, None] + np.arange(-half_window, half_window + 1)).ravel()
