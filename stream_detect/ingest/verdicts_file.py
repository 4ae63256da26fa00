"""Write and read the CSV file of dated verdicts. docs/verdicts.md describes its columns."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, cast, get_args

from msgspec import structs

from stream_detect.ingest.formats.archives import open_unpacked, size_of, too_large
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import CellGrid, EncodedColumn, Header, requiring_column
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.parse.dates import day_reader, read_day
from stream_detect.ingest.parse.numbers import read_whole_number
from stream_detect.ingest.table import MISSING_MARKS, FieldTable, position_of, read_whole, snake_case
from stream_detect.model.calendar import FIRST_YEAR, Calendar
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.responses.verdicts import DatedVerdict, ExcessCases, VerdictHistory, VerdictKind
from stream_detect.model.series import TOTAL, SeriesKey, clean_code
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.monitor import Settings
from stream_detect.model.spreadsheet import csv_line

_TYPES = (*get_args(VerdictKind), "excess")
_STRATUM = "stratum_"
_PERIODS = ("period", "first_close", "last_close", "complete_through")
_MAX_CASES = 2**31 - 1
# A spreadsheet would run these texts as formulas, or turn them into numbers, dates or truth values.
_FRAGILE = re.compile(r"\A[^\w*]|\d|\A(true|false)\Z", re.IGNORECASE)


class _Row(NamedTuple):
    """One row of the file. An empty cell for a period or for the cases is 0."""

    number: int
    episode: str
    type: str
    series: SeriesKey
    cases: int
    given_at: dt.datetime | None
    period: int
    first_close: int
    last_close: int
    complete_through: int


def _columns(strata: Sequence[str]) -> list[str]:
    series = ["condition", "region", *(_STRATUM + name for name in strata)]
    return ["episode", "type", *series, "period", "cases", "first_close", "last_close", "given_at", "complete_through"]


def verdict_lines(histories: Iterable[VerdictHistory], settings: Settings) -> Iterator[str]:
    """Yield the lines of a file: the header, and then each episode's verdicts and its excess."""
    calendar = settings.calendar

    def code(text: str) -> str:
        return f"'{text}" if _FRAGILE.search(text) else text

    def label(period: int | None) -> str | None:
        return ("'" if calendar.period == "day" else "") + calendar.label(period) if period else None

    # Without the byte-order mark, Excel would not read the file as UTF-8.
    yield "\ufeff" + csv_line(_columns(settings.series.strata))
    for history in histories:
        for verdict in history.verdicts:
            start = [code(history.episode), verdict.kind, *map(code, verdict.series.codes), label(verdict.period)]
            dates = [label(verdict.first_close), None, verdict.at.isoformat(), label(history.complete_through)]
            yield csv_line([*start, None, *dates])
        for each in history.excess:
            start = [code(history.episode), "excess", *map(code, each.series.codes), label(each.period)]
            yield csv_line([*start, each.cases, label(each.first_close), label(each.last_close), None, None])


def read_verdicts_file(path: Path, settings: Settings) -> list[VerdictHistory]:
    """Return the verdict histories of a file, in any format that reports may have. Its rows may be in any order.

    Raises:
        InputError: The file is not a verdicts file for these settings, or has bad rows. The message names them.
    """
    name, columns = str(path), _columns(settings.series.strata)

    def find_header(rows: Sequence[list[str]]) -> Header | None:
        ranks = [(pos, row, set(map(snake_case, row)).intersection(columns)) for pos, row in enumerate(rows)]
        return next((Header(pos, row, len(names)) for pos, row, names in ranks if "first_close" in names), None)

    with open_unpacked(path, name) as file, requiring_column(name, "first_close", ". Use `export-verdicts`."):
        if size_of(file) > MAX_WHOLE_BYTES:
            raise too_large(name, MAX_WHOLE_BYTES)
        grid = grid_of(file, name, find_header, InputSettings())
        positions = _positions(grid, columns)
        if not any(len(block.rows) for block in grid.blocks()):
            return []
        table = read_whole(grid, positions, "episode")
    by_episode = defaultdict(list)
    for row in _read_rows(table, settings):
        by_episode[row.episode].append(row)
    return [_history(rows, name) for rows in by_episode.values()]


def _positions(grid: CellGrid, columns: Sequence[str]) -> dict[str, int]:
    """Return the position of each column. The file must have all of them, and no stratum that the settings lack."""
    for other in sorted(set(map(snake_case, grid.names)).difference(map(snake_case, columns))):
        if other.startswith(_STRATUM):
            raise InputError(f"{grid.name}: has the column {quote(other)}, but series.strata has no such stratum")
    positions = {column: pos for column in columns if (pos := position_of(column, grid)) is not None}
    if missing := [column for column in columns if column not in positions]:
        cause = ", which series.strata calls for" if missing[0].startswith(_STRATUM) else ""
        raise InputError(f"{grid.name}: has no column {quote(missing[0])}{cause}")
    return positions


def _read_rows(table: FieldTable, settings: Settings) -> list[_Row]:
    """Parse every cell, and raise one error that lists the bad rows."""
    calendar = settings.calendar
    for name, column in table.columns.items():
        table.columns[name] = EncodedColumn([cell.removeprefix("'") for cell in column.cells], column.index)
    names = ["condition", "region", *(_STRATUM + name for name in settings.series.strata)]
    episodes, *codes = (table.values(name, _read_code, "") for name in ("episode", *names))
    types = table.values("type", _read_type, "")
    cases = table.values("cases", lambda cell: read_whole_number(cell, table.decimal_comma, _MAX_CASES) or 0, -1, int)
    times = table.values("given_at", lambda cell: _read_time(cell, calendar, settings.input.date_order), None)
    periods = [table.values(name, _period_reader(table, name, settings), -1, int) for name in _PERIODS]
    period, first_close, last_close, _ = periods
    excess, verdict = types == "excess", (types != "excess") & (types != "")
    for rows, cause in (
        (period == 0, "period is empty"),
        (first_close == 0, "first_close is empty"),
        (excess & (cases == 0), "an excess needs a number of cases above 0"),
        (excess & (first_close > 0) & (first_close <= period), "first_close must be after period"),
        ((last_close > 0) & (last_close < first_close), "last_close is before first_close"),
        (verdict & table.columns["given_at"].where(MISSING_MARKS.__contains__), "a verdict needs given_at"),
    ):
        table.add_error(rows, lambda _, cause=cause: cause)  # type: ignore[misc]
    table.check()
    series = [SeriesKey(condition, region, tuple(strata)) for condition, region, *strata in zip(*codes, strict=True)]
    cells = table.rows.tolist(), episodes, types, series, cases.tolist(), times, *(each.tolist() for each in periods)
    return [_Row(*row) for row in zip(*cells, strict=True)]


def _read_code(cell: str) -> str:
    if not cell:
        raise ValueError("is empty")
    return TOTAL if cell == TOTAL else clean_code(cell)


def _read_type(cell: str) -> str:
    if (name := snake_case(cell)) not in _TYPES:
        raise ValueError(f"is not known; {nearest(name, _TYPES)}")
    return name


def _read_time(cell: str, calendar: Calendar, order: str | None) -> dt.datetime | None:
    """Read a time, which is in UTC unless it says otherwise. Of one that a spreadsheet has rewritten, read the day."""
    if cell in MISSING_MARKS:
        return None
    with suppress(ValueError):
        time = dt.datetime.fromisoformat(cell)
        return time if time.tzinfo else time.replace(tzinfo=dt.UTC)
    return dt.datetime.fromordinal(read_day(cell, calendar, order)).replace(tzinfo=dt.UTC)


def _period_reader(table: FieldTable, column: str, settings: Settings) -> Callable[[str], int]:
    calendar = settings.calendar
    day_of = day_reader(table, column, calendar, settings.input.date_order)

    def read(cell: str) -> int:
        if cell in MISSING_MARKS:
            return 0
        if not FIRST_YEAR <= dt.date.fromordinal(day := day_of(cell)).year < dt.MAXYEAR:
            raise ValueError("is not in a plausible year")
        if calendar.first_day(period := calendar.period_of(day)) != day:
            raise ValueError("is not a week or the first day of one, and the monitor counts by week")
        return period

    return read


def _history(rows: Sequence[_Row], file_name: str) -> VerdictHistory:
    """Put one episode's rows together."""
    first = rows[0]

    def error(row: _Row, cause: str) -> InputError:
        return InputError(f"{file_name}, row {row.number}: episode {quote(row.episode)} {cause}")

    if other := next((row for row in rows if row.series.condition != first.series.condition), None):
        raise error(other, f"has the condition {quote(first.series.condition)} in row {first.number}")
    verdicts = [
        DatedVerdict(cast(VerdictKind, row.type), row.given_at, row.first_close, row.series, row.period)
        for row in rows
        if row.type != "excess" and row.given_at
    ]
    if not verdicts:
        raise error(first, "has excess, but no row with a verdict")
    verdicts = sorted(dict.fromkeys(verdicts), key=lambda each: (each.first_close, each.at, each.kind == "merged"))
    excess = sorted(
        (row for row in rows if row.type == "excess"), key=lambda row: (row.series, row.period, row.first_close)
    )
    for before, row in pairwise(excess):
        if (before.series, before.period) == (row.series, row.period) and not 0 < before.last_close < row.first_close:
            raise error(row, f"already has an excess for this series and period in row {before.number}")
    pieces = [
        ExcessCases(row.episode, row.series, row.period, row.cases, row.first_close, row.last_close or None)
        for row in excess
    ]
    complete_through = max(row.complete_through for row in rows)
    return VerdictHistory(
        first.episode, first.series.condition, verdicts, _while_confirmed(pieces, verdicts), complete_through
    )


def _while_confirmed(excess: Iterable[ExcessCases], verdicts: Sequence[DatedVerdict]) -> list[ExcessCases]:
    """End each excess where its verdict is taken back, so that a person can do that by editing one row of the file."""
    stands = {verdict.first_close: verdict.kind in ("outbreak", "merged") for verdict in verdicts}
    kept = []
    for each in excess:
        if [confirmed for close, confirmed in stands.items() if close <= each.first_close][-1:] == [True]:
            end = next((close for close, confirmed in stands.items() if not confirmed and each.applies(close)), None)
            kept.append(each if end is None else structs.replace(each, last_close=end - 1))
    return kept
