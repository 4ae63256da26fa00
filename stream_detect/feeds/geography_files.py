"""The regions file and the population file."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from stream_detect.feeds.dates import day_reader
from stream_detect.feeds.numbers import read_number
from stream_detect.feeds.table import Table, table_from_text, unless_missing
from stream_detect.feeds.text import as_utf8, read_bytes
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.geography import ALWAYS, MAX_LEVELS, Census, Place, Population, Region
from stream_detect.model.series import TOTAL, UNKNOWN, clean_code
from stream_detect.model.settings import Settings


def read_regions(path: Path, settings: Settings) -> dict[str, Region]:
    """The listed regions. A parent that has no row of its own is listed too, with no parent."""
    wanted = ["region", "name", "population", "neighbours", "neighbour_weights", "parent"]
    table = _read_table(path, settings, wanted, required="region")

    def code(cell: str) -> str:
        if not cell:
            raise ValueError("is empty")
        return clean_code(cell)

    def weights(cell: str) -> tuple[float, ...]:
        parts = re.findall(r"[^\s;|]+", unless_missing(cell))
        numbers = tuple(read_number(part, table.decimal_comma) or 0.0 for part in parts)
        if not all(0 < number <= 1 for number in numbers):
            raise ValueError("must be numbers above 0 and at most 1, with spaces between them")
        return numbers

    codes = table.values("region", code, "")
    listed = set(codes)

    def parent(cell: str) -> str | None:
        return clean_code(cell) if unless_missing(cell, listed) not in ("", TOTAL) else None

    rows = zip(
        codes,
        table.values("name", lambda cell: unless_missing(cell) or None, None),
        table.values("population", _people_reader(table), None),
        table.values("neighbours", lambda cell: tuple(re.findall(r"[^\s,;|]+", unless_missing(cell))), ()),
        table.values("neighbour_weights", weights, Region().neighbour_weights),
        table.values("parent", parent, None),
        strict=True,
    )
    table.check()
    regions: dict[str, Region] = {}
    for row, (region, *facts) in zip(table.rows, rows, strict=True):
        if regions.setdefault(region, Region(*facts)) != Region(*facts):
            raise InputError(f"{path}, row {row}: region {quote(region)} is listed twice, with different values")
        if len(regions[region].neighbour_weights) not in (0, len(regions[region].neighbours)):
            raise InputError(f"{path}, row {row}: neighbour_weights must hold one weight for each of the neighbours")
    for row, region in zip(table.rows, codes, strict=True):
        if cause := _fault_above(region, regions):
            raise InputError(f"{path}, row {row}: {cause}")
    implied = sorted({region.parent for region in regions.values() if region.parent is not None} - listed)
    _warn_of_misspelt_parents(path, implied, regions)
    return regions | dict.fromkeys(implied, Region())


def _fault_above(code: str, regions: Mapping[str, Region]) -> str | None:
    chain = [code]
    while (parent := regions[chain[-1]].parent if chain[-1] in regions else None) is not None:
        if UNKNOWN in (code, parent):
            return f"{UNKNOWN!r} stands for reports with no region, so it can neither have a parent nor be one"
        if parent in chain:
            circle = " in ".join(map(quote, [*chain[chain.index(parent) :], parent]))
            return f"the parents form a cycle: {circle}. Leave the parent of the top region empty."
        chain.append(parent)
        if len(chain) > MAX_LEVELS:
            shown = " in ".join(map(quote, chain))
            return f"the parents form a cycle, or more than the limit of {MAX_LEVELS} levels: {shown}"
    return None


def _warn_of_misspelt_parents(path: Path, implied: Sequence[str], listed: Iterable[str]) -> None:
    def loosely(code: str) -> str:  # as a spreadsheet may have saved it
        return code.casefold().removesuffix(".0").lstrip("0")

    spellings = {loosely(code): code for code in listed} if implied else {}
    for parent in implied:
        if meant := spellings.get(loosely(parent)):
            warn(f"{path}: parent {quote(parent)} has no row, and is a region of its own. Is {quote(meant)} meant?")


def read_population(path: Path | None, settings: Settings, regions: Mapping[str, Region]) -> Population:
    """The population file's figures, or else those of the regions file."""
    strata, calendar = settings.series.strata, settings.calendar
    if path is None:
        if not any(region.population for region in regions.values()):
            return Population({})
        totals = (TOTAL,) * len(strata)
        return Population(
            {(code, *totals): {ALWAYS: region.population or math.nan} for code, region in regions.items()}, regions
        )

    table = _read_table(path, settings, ["population", "date", "region", *strata], required="population")
    read_day = day_reader(table, "date", calendar, settings.input.date_order)

    def day(cell: str) -> int:
        if re.fullmatch(r"[12]\d{3}", cell):
            return dt.date(int(cell), 1, 1).toordinal()
        return read_day(cell) if "date" in table.columns else ALWAYS

    def code_reader(name: str) -> Callable[[str], str]:
        if name not in table.columns:
            return lambda _: TOTAL
        return lambda cell: cell if cell == TOTAL else clean_code(unless_missing(cell, regions))

    places = zip(*(table.values(name, code_reader(name), "") for name in ("region", *strata)), strict=True)
    days, people = table.values("date", day, ALWAYS), table.values("population", _people_reader(table), None)
    table.check()
    # Rows that differ only in a column that is not a stratum here are parts of one figure.
    by_day: dict[tuple[int, Place], float] = {}
    for when, place, number in zip(days, places, people, strict=True):
        by_day[when, place] = by_day.get((when, place), 0.0) + (math.nan if number is None else number)
    given: dict[Place, Census] = {}
    for (when, place), total in sorted(by_day.items()):
        if not math.isnan(total):
            given.setdefault(place, {})[max(ALWAYS, calendar.period_of(when))] = total
    return Population(given, regions)


def _read_table(path: Path, settings: Settings, wanted: Sequence[str], required: str) -> Table:
    table = table_from_text(as_utf8(read_bytes(path), str(path), settings.input.encoding), str(path), wanted, required)
    if not len(table.rows):
        raise InputError(f"{path}: has a header but no rows")
    return table


def _people_reader(table: Table) -> Callable[[str], float | None]:
    def read(cell: str) -> float | None:
        people = read_number(cell, table.decimal_comma)
        if people is not None and people > 1e11:
            raise ValueError("is more people than there are")
        return people

    return read
