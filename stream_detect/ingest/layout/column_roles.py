"""Decide what each column of a file means.

The user's own mapping wins, then a field's own name, then the agency's dialect, and then the usual names.
`layout_of` lists the steps. The longer ones are in `find_dates`, `find_counts`, `find_region` and
`find_wide_columns`.
"""

import re
from collections.abc import Iterable

from stream_detect.ingest.formats.grid import CellGrid
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import ColumnPicker, Layout
from stream_detect.ingest.layout.dialects import ESSENCE
from stream_detect.ingest.layout.find_counts import guess_count_column, note_other_counts, take_count_column
from stream_detect.ingest.layout.find_dates import take_date_columns
from stream_detect.ingest.layout.find_region import take_region_column
from stream_detect.ingest.layout.find_wide_columns import field_of_pivot, find_region_columns, take_wide_columns
from stream_detect.ingest.table import position_of
from stream_detect.model.ages import AGE_STRATUM
from stream_detect.model.errors import InputError, nearest, quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings


def layout_of(grid: CellGrid, settings: ResolvedSettings) -> Layout:
    """Return the layout of a file. Warn where it is a guess, and raise `InputError` where it cannot be guessed."""
    picker = ColumnPicker(grid, settings)
    _take_mapped_columns(picker)
    _take_by_field_name(picker)
    take_date_columns(picker)
    if dimension := grid.header.column_dimension:
        take_wide_columns(picker, picker.free(), field_of_pivot(grid.name, dimension))
        return picker.layout
    for name in ("id", "condition", "source", "revision", *usual.FREE_TEXT):
        picker.take(name, usual.FIELDS.get(name, ()))
    _take_strata(picker)
    if settings.input.layout != "wide":
        take_count_column(picker)
    if regions := find_region_columns(picker):
        take_wide_columns(picker, regions, "region")
    else:
        take_region_column(picker)
        guess_count_column(picker)
        note_other_counts(picker)
    if "revision" in picker.columns and "id" not in picker.columns:
        raise InputError(f"{grid.name}: has a column 'revision' but no column 'id' to say what is revised")
    return picker.layout


def check_fields(columns: Iterable[str], settings: ResolvedSettings) -> None:
    """Raise `InputError` if the user has mapped a column to something that is neither a field nor a stratum."""
    fields = [
        *usual.REPORT_FIELDS,
        *usual.DATE_PARTS,
        "denominator",
        "age",
        "age_unit",
        *usual.FREE_TEXT,
        *settings.strata,
    ]
    for name in columns:
        if name not in fields:
            advice = nearest(name, fields)
            raise InputError(f"--column or input.columns: {quote(name)} is not a field, nor in series.strata; {advice}")


def _take_mapped_columns(picker: ColumnPicker) -> None:
    """Take the columns that `--column` or `input.columns` names."""
    grid = picker.grid
    for name, column in picker.settings.input.columns.items():
        if not column:
            continue
        if (pos := position_of(column, grid)) is not None:
            picker.columns[name] = pos
        elif normalize_name(column) in picker.names:
            picker.columns[name] = picker.names.index(normalize_name(column))
        elif position_of(name, grid) is not None:
            warn(f"{grid.name}: has no column {quote(column)}, so its column {name!r} is read")
        else:
            advice = nearest(column, [name[:40].lower() for name in grid.names[:50]])
            raise InputError(f"{grid.name}: has no column {quote(column)} to read as {name}; {advice}")


def _take_by_field_name(picker: ColumnPicker) -> None:
    """Take the columns that are named after a field, unless the dialect or a mapped week or day overrules that."""
    overruled = set(picker.layout.dialect.columns)
    if picker.columns.keys() & {"week", "day"}:
        overruled.add("date")
    # A column of this name may hold anything, so it is read only where a denominator is wanted.
    denominator = ["denominator"] * picker.settings.wants_denominator()
    for name in (*usual.REPORT_FIELDS, *denominator, *picker.settings.strata):
        if name not in overruled and picker.needs(name) and (pos := position_of(name, picker.grid)) in picker.free():
            picker.columns[name] = pos


def _take_strata(picker: ColumnPicker) -> None:
    """Take a column for each stratum. Age groups come either from their own column or from a column of ages."""
    strata, options, columns = picker.settings.strata, picker.settings.input, picker.columns
    if AGE_STRATUM in strata and "age" not in strata:
        if AGE_STRATUM in columns and picker.names[columns[AGE_STRATUM]] in usual.AGE:
            columns["age"] = columns.pop(AGE_STRATUM)
        elif AGE_STRATUM not in options.columns:
            if not (options.age_bands or picker.layout.dialect is ESSENCE):
                picker.take(AGE_STRATUM, usual.STRATA[AGE_STRATUM])
            if options.age_bands or AGE_STRATUM not in columns:
                picker.take("age", usual.AGE)
        if "age" in columns:
            columns.pop(AGE_STRATUM, None)
            picker.ignored.add(AGE_STRATUM)
    for name in strata:
        picker.take(name, (normalize_name(name), *usual.STRATA.get(name, ())))
    if "age" in columns and not re.search("years|yrs", picker.names[columns["age"]]):
        picker.take("age_unit", usual.AGE_UNIT)
