"""Find the weeks of earlier years that lie at the same time of year as the week that is assessed.

Each earlier year has one *reference week*. Its *window* is that week with `half_window` weeks on either side.
"""

import datetime as dt
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.settings.monitor import DetectorSettings

MIN_WEEKS = 3


def min_counts_of(weeks: Ints) -> int:
    """Return how many of a baseline's weeks must have a count: half of them, and at least three."""
    return max(MIN_WEEKS, (len(weeks) + 1) // 2)


class ReferenceWeekOptions(DetectorSettings, frozen=True, kw_only=True):
    """These options choose a baseline that lies around the same week of earlier years."""

    years: Annotated[int, Meta(ge=1, le=30, description="The baseline covers this many earlier years.")] = 5
    half_window: Annotated[
        int,
        Meta(
            ge=0,
            le=25,
            description="Each earlier year has a reference week at the same time of year. Its window takes in this "
            "many weeks on either side.",
        ),
    ] = 3
    align: Annotated[
        Literal["date", "week_number"],
        Meta(
            description="With `date`, a year's reference week is the one that starts nearest to the same calendar "
            "date. With `week_number`, it has the same number, and week 53 falls back to 52."
        ),
    ] = "date"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.years * (2 * self.half_window + 1) < MIN_WEEKS:
            raise ValueError(f"half_window: 0 with years = {self.years} leaves fewer than {MIN_WEEKS} baseline weeks")

    def reference_weeks(self, calendar: Calendar, period: int) -> list[int]:
        """Return the week that corresponds to `period` in each earlier year, oldest first."""
        date, week = calendar.first_date(period), calendar.week(period)
        reference_weeks = []
        for back in range(self.years, 0, -1):
            if self.align == "date":
                # Counting from the first of the month makes 29 February 1 March in a common year.
                same = dt.date(date.year - back, date.month, 1).toordinal() + date.day - 1
                reference_weeks.append(calendar.period_of(same + 3))
            else:
                year = week.year - back
                start = calendar.week_start(year, min(week.week, calendar.weeks_in(year)))
                reference_weeks.append(calendar.period_holding(start))
        return reference_weeks

    def windows(self, calendar: Calendar, period: int) -> Ints:
        """Return the weeks of all windows, oldest first."""
        window = np.arange(-self.half_window, self.half_window + 1)
        return np.add.outer(self.reference_weeks(calendar, period), window).ravel()
