"""How much busier or quieter than usual a day is: a factor for its weekday, times one for a holiday or the day after.

Every weekday has the same part of a baseline's trend and season, so its factor is its mean count over that of all.
Unlike a coefficient of the regression, that stays finite for a clinic that is shut on Sundays.

In some feeds a holiday scales its weekday, and in others it is like a Sunday wherever it falls. A year has too few to
tell which, so a holiday gets the higher of the two.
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
_ON_HOLIDAY, _AFTER, _LEAST = range(WEEKDAYS, len(NAMES))

_PRIOR_CASES = 3.0  # draw the factors of a sparse series toward 1


def kinds(calendar: Calendar, days: Ints) -> Ints:
    return np.array([kind_of_day(day, calendar.holidays, calendar.more_holidays) for day in days.tolist()], np.int64)


def weekday_factors(days: Ints, counts: Floats) -> Floats:
    """One row a weekday, from counts with one row a day. NaN is left out."""
    known = ~np.isnan(counts)
    mean = np.nansum(counts, axis=0) / known.sum(axis=0).clip(1)
    return np.array([_ratio(counts[days % WEEKDAYS == weekday], mean) for weekday in range(WEEKDAYS)])


def holiday_factors(kind: Ints, counts: Floats, smooth: Floats, by_weekday: Floats) -> Floats:
    """The rows that follow the weekdays'. `smooth` is what trend and season alone expect."""
    off, after, ordinary = kind == HOLIDAY, kind == AFTER_HOLIDAY, smooth * by_weekday
    return np.array([_ratio(counts[on], due[on]) for on, due in ((off, ordinary), (after, ordinary), (off, smooth))])


def factors_on(calendar: Calendar, days: Ints, factors: Floats) -> Floats:
    """One row a day, from factors with one row for each of `NAMES`."""
    kind, result = kinds(calendar, days), factors[days % WEEKDAYS]
    result[kind == HOLIDAY] = np.maximum(result[kind == HOLIDAY] * factors[_ON_HOLIDAY], factors[_LEAST])
    result[kind == AFTER_HOLIDAY] *= factors[_AFTER]
    return result


def _ratio(counts: Floats, expected: Floats) -> Floats:
    due = np.where(np.isnan(counts), 0.0, expected).sum(axis=0)
    return np.asarray((np.nansum(counts, axis=0) + _PRIOR_CASES) / (due + _PRIOR_CASES))
