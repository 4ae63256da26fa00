"""Read the regions file, which lists the regions with their names, parents, neighbours and positions."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from stream_detect.ingest.geography.mismatches import as_retyped
from stream_detect.ingest.geography.positions import position_columns, read_positions
from stream_detect.ingest.geography.satscan import COORDINATES
from stream_detect.ingest.geography.sources import Source
from stream_detect.ingest.geography.tables import FileKind, read_people, read_table
from stream_detect.ingest.parse.normalize_codes import by_normal_form, normalize_code
from stream_detect.ingest.parse.numbers import read_number
from stream_detect.ingest.table import FieldTable, unless_missing
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.geography import MAX_LEVELS, Position, Region
from stream_detect.model.series import TOTAL, UNKNOWN, clean_code
from stream_detect.model.settings.monitor import Settings


def read_regions(path: Source, settings: Settings) -> tuple[dict[str, Region], dict[str, Position]]:
    """Return the regions in a file and their positions, both by code.

    A parent that has no row is included as a top-level region. A faulty position is an error only if the monitor uses
    a map, or the file is SaTScan's and so holds nothing else. Otherwise it is a warning, and there are no positions.
    """
    wanted = ["region", "name", "population", "neighbours", "neighbour_weights", "parent"]
    table, is_satscan = read_table(path, settings, FileKind(wanted, "region", COORDINATES, position_columns))
    regions = _regions_in(table, path)
    try:
        return regions, read_positions(table)
    except InputError as error:
        if is_satscan or settings.series.boundaries or any(options.needs_map for options in settings.detector):
            raise
        warn(f"{str(error).splitlines()[0].removesuffix('.')}. No detector needs the positions, so they are ignored.")
        return regions, {}


def _regions_in(table: FieldTable, path: Source) -> dict[str, Region]:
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
        table.values("population", partial(read_people, table), None),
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


def _warn_of_misspelt_parents(path: Source, implied: Sequence[str], listed: Iterable[str]) -> None:
    spellings = {as_retyped(code): code for code in listed} if implied else {}
    for parent in implied:
        if meant := spellings.get(as_retyped(parent)):
            warn(f"{path}: parent {quote(parent)} has no row, and is a region of its own. Is {quote(meant)} meant?")
