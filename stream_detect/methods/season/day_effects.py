"""Estimate how much busier or quieter than usual each kind of day is.

A day has a factor for its weekday. A holiday and the first working day after one have a further factor.

Every weekday has the same share of a baseline's trend and season, so its factor is its mean count divided by the mean
of all days. Unlike a coefficient of the regression, that stays finite for a clinic that is shut on Sundays.

In some feeds a holiday scales its weekday, and in others it is like a Sunday wherever it falls. A year has too few
holidays to tell which, so a holiday gets the higher of the two estimates.
"""

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.public_holidays import AFTER_HOLIDAY, HOLIDAY, kind_of_day

NAMES = (
    *("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"),
    *("holiday", "after a holiday", "least on a holiday"),
)
WEEKDAYS = 7
_ON_HOLIDAY, _AFTER, _HOLIDAY_FLOOR = range(WEEKDAYS, len(NAMES))

_PRIOR_CASES = 3.0  # These are added to both sides of each ratio, which draws a sparse series' factors toward 1.


def kinds(calendar: Calendar, days: Ints) -> Ints:
    """Return for each day whether it is `ORDINARY`, a `HOLIDAY` or `AFTER_HOLIDAY`."""
    return np.array([kind_of_day(day, calendar.holidays, calendar.more_holidays) for day in days.tolist()], np.int64)


def weekday_factors(days: Ints, counts: Floats) -> Floats:
    """Return one row of factors for each weekday, from counts with one row for each day. NaNs are left out."""
    known = ~np.isnan(counts)
    mean = np.nansum(counts, axis=0) / known.sum(axis=0).clip(1)
    return np.array([_ratio(counts[days % WEEKDAYS == weekday], mean) for weekday in range(WEEKDAYS)])


def holiday_factors(kind: Ints, counts: Floats, smooth: Floats, by_weekday: Floats) -> Floats:
    """Return the three rows of factors that follow the weekdays in `NAMES`.

    Args:
        kind: The kind of each day, from `kinds`.
        counts: One row for each day and one column for each series.
        smooth: The counts that the trend and the season alone would give.
        by_weekday: The factor of each day's weekday.
    """
    off, after, ordinary = kind == HOLIDAY, kind == AFTER_HOLIDAY, smooth * by_weekday
    return np.array([_ratio(counts[on], due[on]) for on, due in ((off, ordinary), (after, ordinary), (off, smooth))])


def factors_on(calendar: Calendar, days: Ints, factors: Floats) -> Floats:
    """Return the factor of each of the `days`, given `factors` with one row for each of `NAMES`."""
    kind, result = kinds(calendar, days), factors[days % WEEKDAYS]
    result[kind == HOLIDAY] = np.maximum(result[kind == HOLIDAY] * factors[_ON_HOLIDAY], factors[_HOLIDAY_FLOOR])
    result[kind == AFTER_HOLIDAY] *= factors[_AFTER]
    return result


def _ratio(counts: Floats, expected: Floats) -> Floats:
    """Return the cases seen divided by the cases expected, over the days that have a count."""
    due = np.where(np.isnan(counts), 0.0, expected).sum(axis=0)
    return np.asarray((np.nansum(counts, axis=0) + _PRIOR_CASES) / (due + _PRIOR_CASES))
