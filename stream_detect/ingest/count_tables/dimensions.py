"""List the dimensions of a parsed table: the fields that were read, and the columns of labels that were not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stream_detect.ingest.count_tables.count_table import CountTable, Dimension, Index
from stream_detect.ingest.count_tables.row_groups import RowGroups
from stream_detect.ingest.formats.grid import CellGrid
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.parse.codes import CodeParser
from stream_detect.ingest.report_rows import ReportRows


def count_table_of(
    rows: ReportRows, grid: CellGrid, layout: Layout, codes: CodeParser, groups: RowGroups
) -> CountTable:
    """Return a file's reports as a `CountTable`, given the objects that parsed them."""
    of_groups = groups.series_sources(len(rows.series_sources))
    dimensions = [*_read(rows, grid, layout, codes, of_groups.astype(np.intp)), *_unread(groups)]
    return CountTable(rows.name, rows.batches, rows.series_sources, of_groups, dimensions, rows.days)


def _read(rows: ReportRows, grid: CellGrid, layout: Layout, codes: CodeParser, of_groups: Index) -> Iterator[Dimension]:
    columns = zip(*((*each.series.codes, each.source) for each in rows.series_sources), strict=True)
    for (name, cells), column in zip(codes.cells.items(), columns, strict=True):
        index, distinct = pd.factorize(np.array(column, dtype=object))
        pos = layout.columns.get(name, layout.columns.get("age") if name == "age_group" else None)
        labels = [cells.get(code, code) for code in distinct]
        yield Dimension(name, "" if pos is None else grid.names[pos], labels, index[of_groups], is_read=True)


def _unread(groups: RowGroups) -> Iterator[Dimension]:
    """Yield first the columns of numbers, and then those with few labels, since a finer column may imply them."""
    for column in sorted(groups.columns, key=lambda each: (not each.is_numeric, len(each.numbers))):
        if not column.is_given_up:
            index, name = np.concatenate(column.of_groups).astype(np.intp), "" if column.pos is None else column.name
            yield Dimension(column.name, name, list(column.numbers), index, is_read=False)
