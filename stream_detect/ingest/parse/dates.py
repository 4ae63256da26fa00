"""Read dates and weeks in the many ways in which files spell them. A day is returned as its date's ordinal."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from stream_detect.ingest.formats.local_times import without_local_times
from stream_detect.ingest.table import MISSING_MARKS, FieldTable
from stream_detect.model.calendar import FIRST_YEAR, Calendar
from stream_detect.model.errors import InputError, quote
from stream_detect.model.report import iso_day

# The names are English, German, French, Spanish, Italian, Dutch and Portuguese, without accents.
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
_TIME = r"(?:(?:T|:|,? +)(?P<time>\d{1,2}[:.h]\d\d.*))?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>[^\W\d]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:\.|st|nd|rd|th|er)?"
_WEEKDAY = r"(?:[^\W\d]+(?:-feira)?\.?,? )??"
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_WEEK_WORD = r"(?:[KCE]?W|wk|week|woche|S|SE|sem|semaine|semana)\.?[-_ ]?"
_WEEK = re.compile(rf"(\d{{4}})[-/_, ]{{0,3}}{_WEEK_WORD}(\d\d?)(?:-([1-7]))?", re.IGNORECASE | re.ASCII)
_WEEK_FIRST = re.compile(rf"{_WEEK_WORD}(\d\d?)(?:[-/_, ]{{1,3}}| of )(\d{{4}})", re.IGNORECASE | re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d{6})(?:\.0+|T?(\d\d)(\d\d)(?:\d\d(?:\.\d+)?)?(Z|[+-]\d{4})?)", re.ASCII)
_MILLISECONDS = re.compile(r"1\d{12}", re.ASCII)  # pandas and JavaScript write dates in JSON like this.
_DASHED = re.compile(r"(\d\d?)-(\d\d?)-(\d\d)((?: .*)?)", re.ASCII)
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?", re.ASCII)
# With dashes, a year of two digits could as well be the first number.
_YEAR_LAST = re.compile(
    rf"(?:[A-Za-z]+\.?,? )?(?P<a>\d\d?)(?P<mark>[/.]|-(?=.*-\d{{4}})) ?(?P<b>\d\d?)(?P=mark) ?{_YEAR}\.?{_TIME}",
    re.ASCII,
)
_UNAMBIGUOUS = [
    re.compile(pattern + _TIME, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.] ?(?P<month>\d\d?|[^\W\d]{3,10})[-/.] ?(?P<day>\d\d?)\.?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_WEEKDAY}{_DAY}[-/ ]?(?:de |of )?{_MONTH},?[-/ ]?(?:de )?{_YEAR}",
        rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}(?:,?[-/ ](?=\d{{4}})|, ?){_YEAR}",
    )
]
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)[:.h](?P<minute>\d\d)(?P<second>[:.]\d\d(?:[.,:]\d+)?)?\s?(?:(?P<half>AM|PM)|Uhr|uur|hrs|h)? ?"
    r"(?:(?:UTC|GMT)?(?P<offset>[+-]\d\d(?::?\d\d)?)(?: [A-Z]+| \(.*\))?|(?P<zone>[A-Z]{1,5}))?",
    re.IGNORECASE | re.ASCII,
)
_SERIAL_ZERO = dt.date(1899, 12, 30).toordinal()
_FIRST_SERIAL = 25569  # This is 1970, so that a mistyped year such as 20244 is not a date.
_FEW_ROWS = 1000
CACHED_CELLS = 2**16  # A parser remembers this many distinct cells from one block to the next.


class OtherWeeksError(ValueError):
    """A week exists only in the system of weeks that the settings do not have."""


def other_weeks(calendar: Calendar) -> Calendar:
    """Return a calendar with CDC weeks for one with ISO weeks, and the reverse."""
    return Calendar(weeks="cdc" if calendar.weeks == "iso" else "iso", timezone=calendar.timezone)


class DayOrder:
    """This works out whether the day or the month comes first in a column, from one block of it after another."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._seen: dict[str, str] = {}  # For each order, this names the first cell that showed it.
        self._name = ""
        self._known: set[str] = set()  # These cells need not be looked at again.

    @property
    def settled(self) -> str | None:
        """The order that the cells have shown, or None."""
        return next((order for order in ("day_first", "month_first") if order in self._seen), None)

    @property
    def is_ambiguous(self) -> bool:
        """Whether some cell could be read both ways, and none has shown the order yet."""
        return "unclear" in self._seen and not self.settled

    def observe(self, table: FieldTable) -> None:
        """Learn from the column's cells in a table. Raise `InputError` if both orders occur."""
        if (column := table.columns.get(self._column)) is None or self._known.issuperset(column.cells):
            return
        self._name, label = table.name, table.labels.get(self._column, self._column)
        if len(self._known) >= CACHED_CELLS:
            self._known.clear()
        self._known.update(column.cells)
        for number, match in enumerate(map(_YEAR_LAST.fullmatch, column.cells)):
            if match and (shown := _order_shown(int(match["a"]), int(match["b"]))) and shown not in self._seen:
                self._seen[shown] = f"row {table.rows[(column.index == number).argmax()]}: {label} {quote(match[0])}"
        if (day := self._seen.get("day_first")) and (month := self._seen.get("month_first")):
            raise InputError(f"{self._name}, {day} has the day first, but {month} the month")

    def ambiguity_error(self) -> InputError:
        return InputError(
            f"{self._name}, {self._seen['unclear']} is ambiguous, as no day in the column is above 12. In the "
            'settings, under [input], set date_order = "day_first" or "month_first", or give --date-order.'
        )


def _order_shown(first: int, second: int) -> str | None:
    if first == second or not 1 <= min(first, second) <= 12 or max(first, second) > 31:
        return None
    return "day_first" if first > 12 else "month_first" if second > 12 else "unclear"


def look_half_swapped(cells: Sequence[str]) -> bool:
    """Say whether a spreadsheet seems to have swapped day and month.

    One that expects the other order makes wrong dates of the cells that it can read, and leaves the rest as text.
    """
    texts = {_order_shown(int(match["a"]), int(match["b"])) for match in map(_YEAR_LAST.fullmatch, cells) if match}
    dates = {_order_shown(int(cell[8:10]), int(cell[5:7])) for cell in cells if texts and _ISO_DAY.match(cell)}
    return texts in ({"day_first"}, {"month_first"}) and dates - {None} == {"unclear"}


def day_reader(table: FieldTable, column: str, calendar: Calendar, order: str | None) -> Callable[[str], int]:
    """Return a function from a cell of the column to its day. The order of day and month is the same for all cells."""
    seen = DayOrder(column)
    if order is None:
        seen.observe(table)
    if seen.is_ambiguous:
        raise seen.ambiguity_error()
    return lambda cell: read_day(cell, calendar, order or seen.settled)


def read_day(cell: str, calendar: Calendar, order: str | None) -> int:
    """Return the day of a date, timestamp, week or spreadsheet serial, or raise `ValueError` with the cause.

    `order` is "day_first" or "month_first". If it is None, the day is taken to come first.
    """
    if _ISO_DAY.fullmatch(cell):  # The commonest form takes a shortcut.
        return iso_day(cell, calendar)
    if not cell.isascii() or "  " in cell:
        cell = " ".join(unicodedata.normalize("NFKC", cell).split())
    cell = _to_usual_form(cell, order)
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
    return iso_day(f"{year:04d}-{_month(month):02d}-{int(day):02d}{_iso_time(match['time'], calendar)}", calendar)


def _to_usual_form(cell: str, order: str | None) -> str:
    """Rewrite a rare form of a date as one of the usual forms."""
    if match := _WEEK_FIRST.fullmatch(cell):
        return f"{match[2]}-W{match[1]}"
    if match := _COMPACT.fullmatch(cell):
        return f"{match[1]}T{match[2]}:{match[3]}{match[4] or ''}" if match[2] else match[1]
    if _MILLISECONDS.fullmatch(cell):
        moment = dt.datetime.fromtimestamp(int(cell) // 1000, dt.UTC)
        return moment.isoformat().removesuffix("T00:00:00+00:00")  # A date with no time has no zone either.
    if match := _DASHED.fullmatch(cell):
        if not order:
            raise ValueError("could start with its year. If the year comes last, give --date-order.")
        return match.expand(r"\1/\2/\3\4")
    return cell


def looks_like_a_date(cell: str) -> bool:
    """Say whether a cell has the shape of a date or a week, without checking that it exists."""
    if cell.isdigit():
        return bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell))
    return any(pattern.fullmatch(cell) for pattern in (_WEEK, _WEEK_FIRST, _YEAR_LAST, *_UNAMBIGUOUS))


def without_times(cells: pa.Array, calendar: Calendar) -> pa.Array:
    """Drop the times from a column of timestamps where that can be done at once, so that fewer cells are distinct."""
    if len(cells) < _FEW_ROWS or pa.types.is_dictionary(cells.type):
        return cells
    if pa.types.is_string(cells.type) and (pc.max(pc.binary_length(cells)).as_py() or 0) > len("2011-11-08"):
        if (dates := without_local_times(cells)) is not None:
            return dates
        missing = pc.is_in(cells, pa.array(MISSING_MARKS))
        filled = pc.if_else(missing, None, cells) if missing.true_count else cells
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with suppress(pa.ArrowInvalid):
                filled[:20].cast(kind)  # Try a few first, because a whole column is slow to fail.
                return without_times(filled.cast(kind), calendar)
        return cells
    if pa.types.is_timestamp(cells.type):
        if cells.type.tz:
            cells = pa.array(cells.to_pandas().dt.tz_convert(calendar.timezone).dt.tz_localize(None))
        return cells.cast(pa.date32()).cast(pa.string())
    return pc.floor(cells) if pa.types.is_floating(cells.type) else cells


def read_date_argument(name: str, value: str | dt.date, calendar: Calendar) -> dt.date:
    """Read an ISO date, timestamp or week that the user gave. `name` is what an error calls the argument."""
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
    if weekday:  # A week with a weekday follows ISO 8601, whatever the monitor's weeks are.
        calendar = Calendar()
    if calendar.period != "week":
        raise ValueError("is a week, but the monitor counts by day")
    if not dt.MINYEAR < year < dt.MAXYEAR:
        raise ValueError("is not a week that exists")
    if not weekday and calendar.weeks_in(year) < number <= (other := other_weeks(calendar)).weeks_in(year):
        raise OtherWeeksError(
            f"is not a week that exists: {year} has {calendar.weeks_in(year)} weeks, unless you set "
            f'calendar.weeks = "{other.weeks}"'
        )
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


def _iso_time(text: str | None, calendar: Calendar) -> str:
    if text is None:
        return ""
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError("has a time that is not like 14:30 or 14:30:00+01:00")
    hour, half, zone = int(match["hour"]), (match["half"] or "").upper(), (match["zone"] or "").upper()
    offset = "Z" if zone in ("Z", "UTC", "GMT") else match["offset"] or ""
    # Letters such as CST mean different zones in different countries, so only the monitor's own are known.
    seasons = (dt.datetime(2020, month, 1, tzinfo=ZoneInfo(calendar.timezone)) for month in (1, 7))
    if zone and not offset and zone not in (season.tzname() for season in seasons):
        raise ValueError(f"has a time zone that is not that of calendar.timezone, {calendar.timezone}")
    hour = hour % 12 + 12 * (half == "PM") if half else hour
    return f"T{hour:02d}:{match['minute']}:{(match['second'] or ':00')[1:3]}{offset}"
