"""List the dimensions of a parsed table: the fields that were read, and the columns of labels that were not.

Labels that differ only in how they were typed are one label here, as they will be when the cases are counted.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from stream_detect.ingest.count_tables.count_table import CountTable, Dimension, Index, combined
from stream_detect.ingest.count_tables.row_groups import RowGroups
from stream_detect.ingest.factorize import factorize
from stream_detect.ingest.formats.grid import CellGrid
from stream_detect.ingest.parse.normalize_codes import by_normal_form, normalize_code
from stream_detect.ingest.parse.reports import ReportParser
from stream_detect.ingest.report_rows import ReportRows


def count_table_of(
    rows: ReportRows, grid: CellGrid, parser: ReportParser, regions: Collection[str]
) -> CountTable | None:
    """Return a file's reports as a `CountTable`, or None if they are no counts. `regions` are the listed regions."""
    if not parser.groups or not rows.batches:
        return None
    read = list(_read(rows, grid, parser, regions))
    spelt_alike = combined([each.index for each in read])
    first = np.unique(spelt_alike, return_index=True)[1][spelt_alike]
    of_groups = first[parser.groups.series_sources(len(rows.series_sources))]
    dimensions = [*(replace(each, index=each.index[of_groups]) for each in read), *_unread(parser.groups)]
    return CountTable(rows.name, rows.batches, rows.series_sources, of_groups, dimensions, rows.days)


def _read(rows: ReportRows, grid: CellGrid, parser: ReportParser, regions: Collection[str]) -> Iterator[Dimension]:
    """Yield the dimension of each field, with an index for each series source."""
    columns = zip(*((*each.series.codes, each.source) for each in rows.series_sources), strict=True)
    positions, listed_apart = parser.layout.columns, set(regions) - set(by_normal_form(regions).values())
    for (name, cells), column in zip(parser.codes.cells.items(), columns, strict=True):
        index, distinct = factorize(column)
        apart = {"region": listed_apart, "source": set(distinct)}.get(name, set())
        codes, index = _one_spelling(distinct.tolist(), index, apart)
        pos = positions.get(name, positions.get("age") if name == "age_group" else None)
        labels = [cells.get(code, code) for code in codes]
        yield Dimension(name, "" if pos is None else grid.names[pos], labels, index, is_read=True)


def _unread(groups: RowGroups) -> Iterator[Dimension]:
    """Yield first the columns of numbers, and then those with few labels, since a finer column may imply them."""
    for column in sorted(groups.columns, key=lambda each: (not each.is_numeric, len(each.numbers))):
        if not column.is_given_up:
            labels, index = _one_spelling(list(column.numbers), np.concatenate(column.of_groups).astype(np.intp), ())
            yield Dimension(column.name, "" if column.pos is None else column.name, labels, index, is_read=False)


def _one_spelling(labels: Sequence[str], index: Index, apart: Collection[str]) -> tuple[list[str], Index]:
    """Merge the labels that have one normal form, except those in `apart`. The commonest spelling stands for them."""
    forms = [f" {label}" if label in apart else normalize_code(label) for label in labels]
    numbers = factorize(forms)[0]
    by_use = np.argsort(-np.bincount(index, minlength=len(labels)), kind="stable")
    return [labels[pos] for pos in by_use[np.unique(numbers[by_use], return_index=True)[1]]], numbers[index]
