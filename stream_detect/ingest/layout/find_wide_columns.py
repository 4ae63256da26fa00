"""Recognise a wide table, which has one column of counts for each region, age group or disease."""

import numpy as np

from stream_detect.ingest.checks.date_patterns import are_scattered
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import ColumnPicker
from stream_detect.ingest.table import snake_case
from stream_detect.model.ages import AGE_STRATUM
from stream_detect.model.errors import InputError, quote, warn

_NOT_REGIONS = {*usual.NOT_A_REGION, *usual.DATE_PART_NAMES, *usual.DATE}


def take_wide_columns(picker: ColumnPicker, positions: list[int], field: str) -> None:
    """Record that the columns hold counts, and that their names are values of `field`."""
    names = [snake_case(picker.grid.names[pos]) for pos in positions]
    if len(set(names)) < len(names):
        raise InputError(f"{picker.grid.name}: has more than one column {max(names, key=names.count)!r}")
    picker.layout.wide_columns, picker.layout.wide_field = positions, field


def field_of_pivot(file: str, dimension: str) -> str:
    """Return the field that SurvStat means by the title over its columns. Columns of an unused stratum add up."""
    name = normalize_name(dimension)
    if name in usual.FIELDS["condition"] or name.startswith(("disease", "krankheit")):
        return "condition"
    if name in usual.YEAR or name.startswith(("year", "season", "saison")):
        raise InputError(f"{file}: has {quote(dimension)} across. Export 'Year and week' down instead.")
    if name.startswith(("age", "alter")):
        return AGE_STRATUM
    return "sex" if name in usual.STRATA["sex"] else "region"


def find_region_columns(picker: ColumnPicker) -> list[int]:
    """Return the columns that each hold the counts of one region, or none if the table is long."""
    taken, declared = picker.columns.keys() & {"id", "count", "region"}, picker.settings.input.layout
    if declared == "wide" and taken:
        raise InputError(f'{picker.grid.name}: has a column for {min(taken)}, but input.layout is "wide"')
    if taken or declared == "long":
        return []
    listed = {pos for pos, name in enumerate(picker.grid.names) if name in picker.settings.regions}
    free = [pos for pos in picker.free() if pos in listed or _may_be_a_region(picker, pos)]
    if declared == "wide":
        return free
    numeric = [pos for pos in free if picker.sample.is_numeric(pos, or_empty=True)]
    if listed.intersection(numeric):
        return sorted(listed.intersection(free).union(numeric))
    return numeric if _looks_wide(picker, free, numeric) else []


def _may_be_a_region(picker: ColumnPicker, pos: int) -> bool:
    """Rule out a column whose name means something else, and row numbers in front of the dates."""
    if (name := picker.names[pos]) in _NOT_REGIONS or name in map(normalize_name, picker.settings.input.where):
        return False
    return pos >= picker.layout.date_pos or not (name in usual.ROW_NUMBER or picker.sample.holds_row_numbers(pos))


def _looks_wide(picker: ColumnPicker, free: list[int], numeric: list[int]) -> bool:
    """Say whether most free columns hold numbers, with about one row a date. Warn if it may still be a case list."""
    if picker.has_any(*usual.PERSONAL, *usual.AGE, *usual.REGION):
        return False
    sample, file = picker.sample, picker.grid.name
    regions = [pos for pos in numeric if picker.names[pos] not in {*usual.MAYBE_COUNT, *usual.TOTALS}]
    keys = np.column_stack([sample.head.encoded(pos).index for pos in picker.columns.values()])
    one_row_a_date = len(np.unique(keys, axis=0)) >= 0.8 * len(keys)
    if (
        len(regions) < 2
        or 2 * len(numeric) <= len(free)
        or not one_row_a_date
        or not any(map(sample.is_numeric, regions))
    ):
        return False
    text = picker.quoted(pos for pos in free if pos not in numeric)
    date = picker.columns.get("date")
    scattered = date is not None and are_scattered(sample.texts(date), picker.settings.calendar)
    if scattered and (text or picker.has_any(*usual.STRATA["sex"])):
        return False
    advice = 'If each row is one case, set input.layout = "long".'
    if text:
        warn(f"{file}: these columns hold text, so they were not read as regions: {text}. {advice}")
    elif scattered and not picker.has_any(*usual.TOTALS):
        warn(f"{file}: its columns are read as regions, but its dates are unevenly spaced. {advice}")
    return True
