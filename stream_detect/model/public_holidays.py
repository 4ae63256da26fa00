"""Tell public holidays, and the working days after them, from ordinary days.

Few cases are seen on a holiday and many on the next working day, so the daily methods allow for both.
"""

import datetime as dt
from collections.abc import Container
from functools import lru_cache

from stream_detect.model.errors import nearest, quote

ORDINARY, HOLIDAY, AFTER_HOLIDAY = range(3)

_WEEKEND = frozenset({5, 6})


def check_place(place: str) -> None:
    """Raise ValueError unless the holidays of this country, or part of one, are known."""
    import holidays  # The import is slow, and most monitors never need it.

    country, dash, part = place.partition("-")
    try:
        parts = holidays.country_holidays(country).subdivisions if country.isupper() else None
    except NotImplementedError:
        parts = None
    if parts is None:
        raise ValueError(f"{quote(place)} is not a country with known holidays; write a code like 'US' or 'DE-BY'")
    if dash and part not in parts:
        advice = nearest(place, [country, *(f"{country}-{each}" for each in parts)])
        raise ValueError(f"{quote(place)} is not a part of {country} with known holidays; {advice}")


@lru_cache(maxsize=16_384)
def kind_of_day(day: int, place: str | None, more: tuple[dt.date, ...]) -> int:
    """Return `HOLIDAY`, `AFTER_HOLIDAY` for the first working day after one, or `ORDINARY`.

    Args:
        day: The day, as `datetime.date.toordinal` gives it.
        place: The setting `calendar.holidays`.
        more: The setting `calendar.more_holidays`.
    """

    def is_holiday(date: dt.date) -> bool:
        return date in more or date in _holidays_and_weekend(place, date.year)[0]

    date = dt.date.fromordinal(day)
    weekend = _holidays_and_weekend(place, date.year)[1]
    if is_holiday(date):
        return HOLIDAY
    if date.weekday() in weekend:
        return ORDINARY
    date -= dt.timedelta(1)
    while date.weekday() in weekend:
        date -= dt.timedelta(1)
    return AFTER_HOLIDAY if is_holiday(date) else ORDINARY


@lru_cache(maxsize=256)
def _holidays_and_weekend(place: str | None, year: int) -> tuple[Container[dt.date], Container[int]]:
    """Return the place's holidays in that year, and the days of the week that make its weekend."""
    if place is None:
        return (), _WEEKEND
    import holidays

    country, _, part = place.partition("-")
    known = holidays.country_holidays(country, subdiv=part or None, years=year)
    return frozenset(known), frozenset(known.weekend)
