"""Read the population file, which gives the number of people by region, stratum and date."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial

from stream_detect.ingest.geography.mismatches import describe_mismatch
from stream_detect.ingest.geography.satscan import population_format, with_full_year
from stream_detect.ingest.geography.sources import Source
from stream_detect.ingest.geography.tables import FileKind, read_people, read_table
from stream_detect.ingest.parse.dates import day_reader
from stream_detect.ingest.parse.normalize_codes import by_normal_form, normalize_code
from stream_detect.ingest.table import FieldTable, unless_missing
from stream_detect.model.errors import InputError
from stream_detect.model.geography import ALWAYS, Census, Place, Population, Region
from stream_detect.model.series import TOTAL, clean_code
from stream_detect.model.settings.monitor import Settings

_MONTH = re.compile(r"([12]\d{3})[-/](\d\d?)|(\d\d?)[-/]([12]\d{3})")


def read_population(
    path: Source | None, settings: Settings, regions: Mapping[str, Region]
) -> tuple[Population, dict[Place, Census]]:
    """Return the figures of the population file twice: by the period from which they apply, and by the day counted.

    If `path` is None, the population is that of the regions file, and there are no figures by day.
    """
    strata, calendar = settings.series.strata, settings.calendar
    if path is None:
        if not any(region.population for region in regions.values()):
            return Population({}), {}
        totals = (TOTAL,) * len(strata)
        sizes = {(code, *totals): {ALWAYS: region.population or math.nan} for code, region in regions.items()}
        return Population(sizes, regions), {}

    kind = FileKind(["population", "date", "region", *strata], "population", population_format(strata))
    table, is_satscan = read_table(path, settings, kind)
    spellings = by_normal_form(regions)

    def code(name: str, cell: str) -> str:
        if name not in table.columns or cell == TOTAL:
            return TOTAL
        listed = spellings.get(normalize_code(cell)) if name == "region" else None
        return listed or clean_code(unless_missing(cell, regions))

    keys = list(zip(*(table.values(name, partial(code, name), "") for name in ("region", *strata)), strict=True))
    days = table.values("date", _time_reader(table, settings, is_satscan), (ALWAYS, ALWAYS))
    people = table.values("population", partial(read_people, table), None)
    table.check()
    codes = {key[0] for key in keys} - {TOTAL}
    if codes and regions and codes.isdisjoint(regions) and any(options.needs_map for options in settings.detector):
        raise InputError(f"{path}: none of its codes is that of a region. {describe_mismatch(codes, regions)}")
    given = {
        place: {max(ALWAYS, calendar.period_of(day)): total for day, total in census.items()}
        for place, census in _add_up(keys, (first for first, _ in days), people).items()
    }
    return Population(given, regions), _add_up(keys, (middle for _, middle in days), people)


def _time_reader(table: FieldTable, settings: Settings, is_satscan: bool) -> Callable[[str], tuple[int, int]]:
    """Return a function from a year, a month or a date to its first day and its middle day."""
    if "date" not in table.columns:
        return lambda cell: (ALWAYS, ALWAYS)
    # SaTScan puts the month before the day, but a date with full stops was hardly written that way.
    month_first = is_satscan and not any("." in cell for cell in table.columns["date"].cells)
    read_day = day_reader(table, "date", settings.calendar, "month_first" if month_first else settings.input.date_order)

    def days(cell: str) -> tuple[int, int]:
        cell = with_full_year(cell) if is_satscan else cell
        if re.fullmatch(r"[12]\d{3}", cell):
            return dt.date(int(cell), 1, 1).toordinal(), dt.date(int(cell), 7, 1).toordinal()
        if (match := _MONTH.fullmatch(cell)) and 1 <= (month := int(match[2] or match[3])) <= 12:
            first = dt.date(int(match[1] or match[4]), month, 1)
            return first.toordinal(), first.replace(day=15).toordinal()
        day = read_day(cell)
        return day, day

    return days


def _add_up(places: Iterable[Place], days: Iterable[int], people: Iterable[float | None]) -> dict[Place, Census]:
    """Return each place's figures in the order of their days. A figure with a missing part is left out."""
    # Rows that differ only in a column that is not a stratum here are parts of one figure.
    by_day: dict[tuple[int, Place], float] = {}
    for day, place, number in zip(days, places, people, strict=True):
        by_day[day, place] = by_day.get((day, place), 0.0) + (math.nan if number is None else number)
    censuses: dict[Place, Census] = {}
    for (day, place), total in sorted(by_day.items()):
        if not math.isnan(total):
            censuses.setdefault(place, {})[day] = total
    return censuses
