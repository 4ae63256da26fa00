"""Notice a table that holds several measures, such as cases, tests and positivity, whose sum would mean nothing."""

from collections.abc import Collection, Iterator

import numpy as np

from stream_detect.ingest.count_tables.count_table import CountTable, Dimension, summed
from stream_detect.ingest.count_tables.labels import measure_named
from stream_detect.ingest.count_tables.overlap_warnings import option
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.model.errors import InputError, quote, warn

_MOST_LABELS = 500
# Columns with these names hold alternatives, whatever their labels say.
_MEASURE_COLUMNS = [
    "indicator",
    "indicatorname",
    "indikator",
    "measure",
    "measurename",
    "metric",
    "metricname",
    "statistic",
    "signal",
]
_VERSION_COLUMNS = [
    "asof",
    "dataasof",
    "asofdate",
    "issue",
    "issuedate",
    "version",
    "snapshot",
    "snapshotdate",
    "vintage",
    "datenstand",
]
# These may be outcomes or kinds of visit, which are disjoint, unless another label says that it counts the cases.
_MAY_BE_PARTS = {"deaths", "intensive care", "admissions", "everyone seen"}


def check_measures(table: CountTable, chosen: Collection[str], has_bad_rows: bool) -> None:
    """Warn if the table adds up different measures.

    Raise `InputError` instead if the column's name and its labels both say so, or if the table has bad rows, since
    those are then likely to be the other measures. `chosen` names the columns in which the user has chosen labels.
    """
    for problem, is_sure in _problems(table, set(map(normalize_name, chosen))):
        if is_sure or has_bad_rows:
            raise InputError(f"{table.name}: {problem}")
        warn(f"{table.name}: {problem}")
        return


def _problems(table: CountTable, chosen: set[str]) -> Iterator[tuple[str, bool]]:
    for dimension in table.dimensions[1:]:
        name, labels = normalize_name(dimension.name), dimension.labels
        if (dimension.is_read and dimension.column) or name in chosen or not 1 < len(labels) <= _MOST_LABELS:
            continue
        measures = [measure_named(label) for label in labels]
        named = set(measures) - {None}
        differ = len(set(measures)) > 1 and bool(named - _MAY_BE_PARTS - {"cases"} or {"cases"} < named)
        is_suspect = name in (*_MEASURE_COLUMNS, *_VERSION_COLUMNS)
        listed = shortened_list([quote(label) for label in labels], 8)
        example = next((measures.index(each) for each in ("cases", "admissions", None) if each in measures), 0)
        if differ and not dimension.column:
            problem = (
                f"the columns {listed} seem to hold different measures, which must not be added up as if they were "
                f"regions. Choose one, as with --column {quote(f'count={labels[example]}')}."
            )
            yield problem, False
        elif (is_suspect or (differ and len(named) > 1)) and _is_added_up(table, dimension):
            choose = option("--where", dimension, example)
            problem = (
                f"rows of the same series and date differ in {quote(dimension.column)} ({listed}), so their sum may be "
                f"no count of cases. Choose the rows to read, as with {choose}. To add up several values, give --where "
                "once for each."
            )
            yield problem, name in _MEASURE_COLUMNS and len(named) > 1


def _is_added_up(table: CountTable, dimension: Dimension) -> bool:
    """Say whether rows with different labels ever share their series source and date."""
    pairs, pair_of = np.unique(table.of_groups * len(dimension.labels) + dimension.index, return_inverse=True)
    return bool((summed(summed(table.sample.rows, pair_of) > 0, pairs // len(dimension.labels)) > 1).any())
