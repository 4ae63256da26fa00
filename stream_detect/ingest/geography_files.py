"""Read the regions file and the population file that the settings name."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from stream_detect.ingest.formats.archives import open_unpacked, size_of, too_large
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import Header, NoHeaderError, encode_column, requiring_column
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.parse.dates import day_reader
from stream_detect.ingest.parse.normalize_codes import by_normal_form, normalize_code
from stream_detect.ingest.parse.numbers import read_number
from stream_detect.ingest.table import FieldTable, position_of, read_whole, unless_missing
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.geography import ALWAYS, MAX_LEVELS, Census, Place, Population, Region
from stream_detect.model.series import TOTAL, UNKNOWN, clean_code
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.monitor import Settings

_USUAL_NAMES = {
    "region": usual.REGION,
    "date": (*usual.DATE, *usual.YEAR),
    "population": ("pop", "inhabitants", "einwohner", "bevolkerung", "bevoelkerung"),
    "neighbours": ("neighbors",),
    "neighbour_weights": ("neighborweights",),
    "parent": ("parentid", "parentcode", "parentregion"),
}
_CODE_COLUMNS = ("code", "id", "geoid")
_TOTAL_LABELS = usual.TOTALS - {"all", "overall"}


def read_regions(path: Path, settings: Settings) -> dict[str, Region]:
    """Return the regions in a file by their codes. A parent that has no row is included as a top-level region."""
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
    listed, spellings = set(codes), by_normal_form(codes)

    def parent(cell: str) -> str | None:
        if unless_missing(cell, listed) in ("", TOTAL):
            return None
        return spellings.get(normalize_code(cell)) or clean_code(cell)

    rows = zip(
        codes,
        table.values("name", lambda cell: unless_missing(cell) or None, None),
        table.values("population", partial(_people, table), None),
        table.values("neighbours", lambda cell: tuple(re.findall(r"[^\s,;|]+", unless_missing(cell))), ()),
        table.values("neighbour_weights", weights, Region().neighbour_weights),
        table.values("parent", parent, None),
        strict=True,
    )
    table.check()
    regions: dict[str, Region] = {}
    for row, (region, *values) in zip(table.rows, rows, strict=True):
        if regions.setdefault(region, given := Region(*values)) != given:
            raise InputError(f"{path}, row {row}: region {quote(region)} is listed twice, with different values")
        if len(given.neighbour_weights) not in (0, len(given.neighbours)):
            raise InputError(f"{path}, row {row}: neighbour_weights must hold one weight for each of the neighbours")
    for row, region in zip(table.rows, codes, strict=True):
        if cause := _parent_error(region, regions):
            raise InputError(f"{path}, row {row}: {cause}")
    implied = sorted({region.parent for region in regions.values() if region.parent is not None} - listed)
    _warn_of_misspelt_parents(path, implied, regions)
    return regions | dict.fromkeys(implied, Region())


def _parent_error(code: str, regions: Mapping[str, Region]) -> str | None:
    """Say what is wrong with the chain of parents above a region, if anything is."""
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
    def retyped(code: str) -> str:  # A spreadsheet may have saved the code as a number.
        return code.casefold().removesuffix(".0").lstrip("0")

    spellings = {retyped(code): code for code in listed} if implied else {}
    for parent in implied:
        if meant := spellings.get(retyped(parent)):
            warn(f"{path}: parent {quote(parent)} has no row, and is a region of its own. Is {quote(meant)} meant?")


def read_population(path: Path | None, settings: Settings, regions: Mapping[str, Region]) -> Population:
    """Return the figures of the population file, or those of the regions file if `path` is None."""
    strata, calendar = settings.series.strata, settings.calendar
    if path is None:
        if not any(region.population for region in regions.values()):
            return Population({})
        totals = (TOTAL,) * len(strata)
        sizes = {(code, *totals): {ALWAYS: region.population or math.nan} for code, region in regions.items()}
        return Population(sizes, regions)

    table = _read_table(path, settings, ["population", "date", "region", *strata], required="population")
    read_day = day_reader(table, "date", calendar, settings.input.date_order)

    def day(cell: str) -> int:
        if re.fullmatch(r"[12]\d{3}", cell):
            return dt.date(int(cell), 1, 1).toordinal()
        return read_day(cell) if "date" in table.columns else ALWAYS

    spellings = by_normal_form(regions)

    def code(name: str, cell: str) -> str:
        if name not in table.columns or cell == TOTAL:
            return TOTAL
        listed = spellings.get(normalize_code(cell)) if name == "region" else None
        return listed or clean_code(unless_missing(cell, regions))

    keys = zip(*(table.values(name, partial(code, name), "") for name in ("region", *strata)), strict=True)
    days, people = table.values("date", day, ALWAYS), table.values("population", partial(_people, table), None)
    table.check()
    # Rows that differ only in a column that is not a stratum here are parts of one figure.
    by_day: dict[tuple[int, Place], float] = {}
    for when, key, number in zip(days, keys, people, strict=True):
        by_day[when, key] = by_day.get((when, key), 0.0) + (math.nan if number is None else number)
    given: dict[Place, Census] = {}
    for (when, key), total in sorted(by_day.items()):
        if not math.isnan(total):
            given.setdefault(key, {})[max(ALWAYS, calendar.period_of(when))] = total
    return Population(given, regions)


def _read_table(path: Path, settings: Settings, wanted: Sequence[str], required: str) -> FieldTable:
    """Read the wanted columns from a file in any format that reports may have, under their own or usual names."""
    mapped = {name: [normalize_name(column)] for name, column in settings.input.columns.items() if column}
    usual_names = (
        _USUAL_NAMES | usual.STRATA | ({"region": (*usual.REGION, *_CODE_COLUMNS)} if required == "region" else {})
    )
    names = {name: [normalize_name(name), *mapped.get(name, ()), *usual_names.get(name, ())] for name in wanted}

    def find(rows: Sequence[list[str]]) -> Header | None:
        """Among the rows that name the required column, return the first that names the most wanted columns."""
        headers = [
            Header(pos, row, sum(not normalized.isdisjoint(each) for each in names.values()))
            for pos, row in enumerate(rows)
            if not (normalized := set(map(normalize_name, row))).isdisjoint(names[required])
        ]
        return max(headers, key=lambda header: header.rank, default=None)

    with open_unpacked(path, str(path)) as file, requiring_column(str(path), required):
        if size_of(file) > MAX_WHOLE_BYTES:
            raise too_large(str(path), MAX_WHOLE_BYTES)
        grid = grid_of(file, str(path), find, InputSettings(encoding=settings.input.encoding))
        normalized = [normalize_name(name) for name in grid.names]
        positions = {name: pos for name in wanted if (pos := position_of(name, grid)) is not None}
        for name in wanted:
            found = (normalized.index(each) for each in names[name] if each in normalized)
            if (pos := next((pos for pos in found if pos not in positions.values()), None)) is not None:
                positions.setdefault(name, pos)
        if required not in positions:
            raise NoHeaderError(str(path), [grid.header.names])
        return _without_its_total(read_whole(grid, positions, required))


def _without_its_total(table: FieldTable) -> FieldTable:
    """Drop a last row such as `Total`, unless another row uses that code too, for example as its parent."""
    last = (column.cells[column.index[-1]] for name in ("date", "region") if (column := table.columns.get(name)))
    total = next((cell for cell in last if normalize_name(cell) in _TOTAL_LABELS), None)
    if total is None or len(table.rows) == 1:
        return table
    columns = {name: encode_column(pa.array(each.cells).take(each.index[:-1])) for name, each in table.columns.items()}
    if any(total in column.cells for column in columns.values()):
        return table
    return replace(table, columns=columns, rows=table.rows[:-1])


def _people(table: FieldTable, cell: str) -> float | None:
    people = read_number(cell, table.decimal_comma)
    if people is not None and people > 1e11:
        raise ValueError("is more people than there are")
    return people
