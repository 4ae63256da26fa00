"""Dates as files spell them."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from stream_detect.feeds.table import MISSING_MARKS, Table
from stream_detect.model.calendar import FIRST_YEAR, Calendar
from stream_detect.model.errors import InputError, quote
from stream_detect.model.report import iso_day

# English, German, French, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_TIME = r"(?:(?:T|:|,? +)(?P<time>\d{1,2}:\d\d.*))?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>[^\W\d]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:\.|st|nd|rd|th|er)?"
_WEEKDAY = r"(?:[^\W\d]+\.?,? )??"
_WEEK = re.compile(r"(\d{4})[-/_ ]?K?W[- ]?(\d\d?)(?:-([1-7]))?", re.IGNORECASE | re.ASCII)
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?", re.ASCII)
# With dashes, a year of two digits could as well be the first number.
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)(?P<mark>[/.]|-(?=.*-\d{{4}})) ?(?P<b>\d\d?)(?P=mark) ?{_YEAR}{_TIME}", re.ASCII)
_UNAMBIGUOUS = [
    re.compile(pattern + _TIME, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.] ?(?P<month>\d\d?|[^\W\d]{3,10})[-/.] ?(?P<day>\d\d?)\.?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_WEEKDAY}{_DAY}[-/ ]?(?:de |of )?{_MONTH},?[-/ ]?(?:de )?{_YEAR}",
        rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ](?P<year>\d{{4}})",
    )
]
_CLOCK = re.compile(
    r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?(AM|PM)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?", re.IGNORECASE | re.ASCII
)
_LOCAL_TIME = r"(?i)(T|,? +)([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?( ?[AP]M)? *$"
_SERIAL_ZERO = dt.date(1899, 12, 30).toordinal()
_FIRST_SERIAL = 25569  # 1970, so that a mistyped year such as 20244 is not a date
_FEW_ROWS = 1000


class DayOrder:
    """Whether the day or the month comes first in one column, which may be seen in several tables."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._seen: dict[str, str] = {}  # by what a cell shows, the place of the first that did
        self._name = ""

    @property
    def settled(self) -> str | None:
        return next((order for order in ("day_first", "month_first") if order in self._seen), None)

    @property
    def wanted(self) -> bool:
        """Whether a cell cannot be read yet."""
        return "unclear" in self._seen and not self.settled

    def see(self, table: Table) -> None:
        if (column := table.columns.get(self._column)) is None:
            return
        self._name, label = table.name, table.labels.get(self._column, self._column)
        for number, match in enumerate(map(_YEAR_LAST.fullmatch, column.cells)):
            if match and (shown := _order_shown(int(match["a"]), int(match["b"]))) and shown not in self._seen:
                self._seen[shown] = f"row {table.rows[(column.index == number).argmax()]}: {label} {quote(match[0])}"
        if (day := self._seen.get("day_first")) and (month := self._seen.get("month_first")):
            raise InputError(f"{self._name}, {day} has the day first, but {month} the month")

    def ambiguous(self) -> InputError:
        return InputError(
            f"{self._name}, {self._seen['unclear']} is ambiguous, as no day in the column is above 12. In the "
            'settings, under [input], set date_order = "day_first" or "month_first", or give --date-order.'
        )


def _order_shown(first: int, second: int) -> str | None:
    if first == second or not 1 <= min(first, second) <= 12 or max(first, second) > 31:
        return None
    return "day_first" if first > 12 else "month_first" if second > 12 else "unclear"


def day_reader(table: Table, column: str, calendar: Calendar, order: str | None) -> Callable[[str], int]:
    """A function from a cell of the column to its day. The order of day and month is settled once, for all cells."""
    seen = DayOrder(column)
    if order is None:
        seen.see(table)
    if seen.wanted:
        raise seen.ambiguous()
    return lambda cell: read_day(cell, calendar, order or seen.settled)


def read_day(cell: str, calendar: Calendar, order: str | None) -> int:
    """Raises ValueError with the cause."""
    if not cell.isascii():
        cell = " ".join(unicodedata.normalize("NFKC", cell).split())
    if match := _WEEK.fullmatch(cell):
        return _week_day(match, calendar)
    if (match := _SERIAL.fullmatch(cell)) and int(match[1]) >= _FIRST_SERIAL:
        return _SERIAL_ZERO + int(match[1])
    if match := _YEAR_LAST.fullmatch(cell):
        day, month = (match["b"], match["a"]) if order == "month_first" else (match["a"], match["b"])
    elif match := next(filter(None, (pattern.fullmatch(cell) for pattern in _UNAMBIGUOUS)), None):
        day, month = match["day"], match["month"]
    elif cell in MISSING_MARKS:
        raise ValueError("is missing")
    else:
        return iso_day(cell, calendar)
    year = int(match["year"])
    if len(match["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    return iso_day(f"{year:04d}-{_month(month):02d}-{int(day):02d}{_iso_time(match['time'])}", calendar)


def looks_like_a_date(cell: str) -> bool:
    if cell.isdigit():
        return bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell))
    return any(pattern.fullmatch(cell) for pattern in (_WEEK, _YEAR_LAST, *_UNAMBIGUOUS))


def without_times(cells: pa.Array, calendar: Calendar) -> pa.Array:
    """The same days with fewer distinct cells, where that can be done for a whole column at once."""
    if len(cells) < _FEW_ROWS:
        return cells
    if pa.types.is_string(cells.type) and (pc.max(pc.binary_length(cells)).as_py() or 0) > len("2011-11-08"):
        missing = pc.is_in(cells, pa.array(MISSING_MARKS))
        filled = pc.if_else(missing, None, cells) if missing.true_count else cells
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with suppress(pa.ArrowInvalid):
                filled[:20].cast(kind)  # a whole column is slow to fail
                return without_times(filled.cast(kind), calendar)
        return pc.replace_substring_regex(cells, _LOCAL_TIME, "", max_replacements=1)
    if pa.types.is_timestamp(cells.type):
        if cells.type.tz:
            cells = pa.array(cells.to_pandas().dt.tz_convert(calendar.timezone).dt.tz_localize(None))
        return cells.cast(pa.date32()).cast(pa.string())
    return pc.floor(cells) if pa.types.is_floating(cells.type) else cells


def read_date_argument(name: str, value: str | dt.date, calendar: Calendar) -> dt.date:
    """An ISO date, timestamp or week that was given as an argument."""
    text = str(value).strip()
    try:
        week = _WEEK.fullmatch(text)
        day = _week_day(week, calendar) if week else iso_day(text, calendar)
    except ValueError as error:
        raise InputError(f"{name}: {quote(text)} {error}") from None
    if (date := dt.date.fromordinal(day)).year < FIRST_YEAR:
        raise InputError(f"{name}: {quote(text)} is before {FIRST_YEAR}")
    return date


def _week_day(week: re.Match[str], calendar: Calendar) -> int:
    year, number, weekday = int(week[1]), int(week[2]), week[3]
    if weekday:  # as in ISO 8601, whatever the monitor's weeks
        calendar = Calendar()
    if calendar.period != "week":
        raise ValueError("is a week, but the monitor counts by day")
    if not dt.MINYEAR < year < dt.MAXYEAR:
        raise ValueError("is not a week that exists")
    if not 1 <= number <= calendar.weeks_in(year):
        raise ValueError(f"is not a week that exists: {year} has {calendar.weeks_in(year)} weeks")
    return calendar.week_start(year, number).toordinal() + int(weekday or 1) - 1


def _month(text: str) -> int:
    if text.isdecimal():
        return int(text)
    start = unicodedata.normalize("NFKD", text.lower()).encode("ascii", errors="ignore").decode()
    found = [number for number, names in enumerate(_MONTHS, 1) if len(start) > 2 and f" {start}" in f" {names}"]
    if len(found) != 1:
        raise ValueError("has no known name of a month")
    return found[0]


def _iso_time(text: str | None) -> str:
    if text is None:
        return ""
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError("has a time that is not like 14:30 or 14:30:00+01:00")
    hour = int(match[1]) % 12 + 12 * (match[3].upper() == "PM") if match[3] else int(match[1])
    zone = match[4] or ""
    return f"T{hour:02d}{match[2]}{'Z' if zone.isalpha() else zone}"
