"""The regions file and the population file."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from stream_detect.ingest.formats.archives import open_unpacked, size_of
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import Header, NoHeaderError, distinct
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import loosely
from stream_detect.ingest.parse.dates import day_reader
from stream_detect.ingest.parse.normalize_codes import by_folded, folded
from stream_detect.ingest.parse.numbers import read_number
from stream_detect.ingest.table import Table, place_of, read_whole, unless_missing
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.geography import ALWAYS, MAX_LEVELS, Census, Place, Population, Region
from stream_detect.model.series import TOTAL, UNKNOWN, clean_code
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.monitor import Settings

_NAMES = {
    "region": usual.REGION,
    "date": (*usual.DATE, *usual.YEAR),
    "population": ("pop", "inhabitants", "einwohner", "bevolkerung", "bevoelkerung"),
    "neighbours": ("neighbors",),
    "neighbour_weights": ("neighborweights",),
    "parent": ("parentid", "parentcode", "parentregion"),
}
_CODE = ("code", "id", "geoid")
_SUMS = usual.TOTALS - {"all", "overall"}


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
    listed, spellings = set(codes), by_folded(codes)

    def parent(cell: str) -> str | None:
        if unless_missing(cell, listed) in ("", TOTAL):
            return None
        return spellings.get(folded(cell)) or clean_code(cell)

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
    def retyped(code: str) -> str:  # as a spreadsheet may have saved it
        return code.casefold().removesuffix(".0").lstrip("0")

    spellings = {retyped(code): code for code in listed} if implied else {}
    for parent in implied:
        if meant := spellings.get(retyped(parent)):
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
        listed = by_folded(regions) if name == "region" else {}
        return lambda cell: (
            cell if cell == TOTAL else listed.get(folded(cell)) or clean_code(unless_missing(cell, regions))
        )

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
    """In any format that reports may have. Each column is the first of its names that the file has."""
    mapped = {name: [loosely(column)] for name, column in settings.input.columns.items() if column}
    usual_names = _NAMES | usual.STRATA | ({"region": (*usual.REGION, *_CODE)} if required == "region" else {})
    names = {name: [loosely(name), *mapped.get(name, ()), *usual_names.get(name, ())] for name in wanted}

    def find(rows: Sequence[list[str]]) -> Header | None:
        """Of the rows that name the required column, the first that names the most."""
        headers = [
            Header(place, row, sum(not spelt.isdisjoint(each) for each in names.values()))
            for place, row in enumerate(rows)
            if not (spelt := set(map(loosely, row))).isdisjoint(names[required])
        ]
        return max(headers, key=lambda header: header.rank, default=None)

    with open_unpacked(path, str(path)) as file:
        if size_of(file) > MAX_WHOLE_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MAX_WHOLE_BYTES // 2**20:,} MiB")
        try:
            grid = grid_of(file, str(path), find, InputSettings(encoding=settings.input.encoding))
        except NoHeaderError as error:
            raise error.naming(str(path), required) from None
        spelt = [loosely(name) for name in grid.header.names]
        places = {name: place for name in wanted if (place := place_of(name, grid)) is not None}
        for name in wanted:
            found = (spelt.index(each) for each in names[name] if each in spelt)
            if (place := next((at for at in found if at not in places.values()), None)) is not None:
                places.setdefault(name, place)
        if required not in places:
            raise NoHeaderError(str(path), [grid.header.names]).naming(str(path), required)
        return _without_its_total(read_whole(grid, places, required))


def _without_its_total(table: Table) -> Table:
    """A last row `Total` is the sum of the others, unless one of them has that code too, say as its parent."""
    last = {name: column.cells[column.index[-1]] for name, column in table.columns.items()}
    total = next((cell for name in ("date", "region") if loosely(cell := last.get(name, "")) in _SUMS), None)
    if total is None or len(table.rows) == 1:
        return table
    columns = {name: distinct(pa.array(each.cells).take(each.index[:-1])) for name, each in table.columns.items()}
    if any(total in column.cells for column in columns.values()):
        return table
    return replace(table, columns=columns, rows=table.rows[:-1])


def _people_reader(table: Table) -> Callable[[str], float | None]:
    def read(cell: str) -> float | None:
        people = read_number(cell, table.decimal_comma)
        if people is not None and people > 1e11:
            raise ValueError("is more people than there are")
        return people

    return read
