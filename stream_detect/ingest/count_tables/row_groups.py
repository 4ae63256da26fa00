"""Number the groups of a table's rows while it is read.

A *group* is a series source together with the labels in the columns that are not read, such as an age group or an
indicator. Rows that differ only in those labels are added up, so the labels are needed to judge whether that is right.
"""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.factorize import Numbers, PairFactorizer
from stream_detect.ingest.formats.grid import Block, CellGrid, EncodedColumn
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.table import MISSING_MARKS

_MOST_COLUMNS = 10
_MOST_GROUPS = 2**17  # Beyond the series sources, there may be this many groups.
_FEW_LABELS = 25
_NUMBER = re.compile(r"[-+−<]?[\d.,'’\s]+([eE][-+]?\d+)?%?")
_CODE_WORDS = {"id", "code", "group", "grp", "age", "fips", "type", "level", "category", "class", "issue", "version"}
_CODE_NAMES = {*usual.REGION, *usual.POSTCODE, *usual.AGE, *(name for each in usual.STRATA.values() for name in each)}
_NOT_LABELS = {"", "unnamed0", "indexlevel0", "invalidrow", "invalidcause", *usual.DATE_PART_NAMES}


@dataclass
class LabelColumn:
    """This is an unread column, or the header of a wide table whose columns are added up.

    Attributes:
        pos: The column's position, or None for the header.
        numbers: The number of each label.
        of_groups: The number of each group's label, in pieces.
    """

    name: str
    pos: int | None
    is_numeric: bool = False
    numbers: dict[str, int] = field(default_factory=dict)
    of_groups: list[Numbers] = field(default_factory=list)
    pairs: PairFactorizer = field(default_factory=PairFactorizer)
    is_given_up: bool = False

    def numbered(self, column: EncodedColumn) -> Numbers:
        known = self.numbers
        return np.array([known.setdefault(cell, len(known)) for cell in column.cells], np.int32).take(column.index)


class RowGroups:
    """This gives each row its group. If the table has no columns of labels, the groups are the series sources.

    Args:
        head: The file's first rows, which show the columns that hold labels.
        adds_up_columns: Whether the table is wide by a field that the monitor does not use.
    """

    def __init__(self, grid: CellGrid, layout: Layout, head: Block, adds_up_columns: bool) -> None:
        self.columns = _label_columns(grid, layout, head)
        if adds_up_columns:
            self.columns.append(LabelColumn(layout.wide_field, None))
        self._wide_names = [grid.names[pos] for pos in layout.wide_columns]
        self._series_sources: list[Numbers] = []
        self._size = 0

    def series_sources(self, how_many: int) -> NDArray[np.int32]:
        """Return the series source of each group. `how_many` is the number of series sources."""
        return np.concatenate(self._series_sources) if self.columns else np.arange(how_many, dtype=np.int32)

    def numbers(self, block: Block, series_sources: Numbers) -> Numbers:
        """Return the group of each report. A wide table has one report for each cell, column after column."""
        groups, labels = series_sources, []
        for column in self.columns:
            labels.append(self._labels(column, block, len(groups)))
            groups = column.pairs.numbers(groups, labels[-1])
        if len(new := np.flatnonzero(groups >= self._size)):
            examples = new[np.unique(groups[new], return_index=True)[1]]
            self._size += len(examples)
            self._series_sources.append(series_sources[examples])
            for column, numbers in zip(self.columns, labels, strict=True):
                column.of_groups.append(numbers[examples])
            if self._size > _MOST_GROUPS + series_sources.max():  # Free text must not make memory grow with the rows.
                max(self.columns, key=lambda column: (not column.is_given_up, len(column.numbers))).is_given_up = True
        return groups

    def _labels(self, column: LabelColumn, block: Block, reports: int) -> Numbers:
        if column.is_given_up:
            return np.zeros(reports, dtype=np.int32)
        if column.pos is None:
            header = EncodedColumn(self._wide_names, np.arange(len(self._wide_names), dtype=np.int32))
            return column.numbered(header).repeat(len(block.rows))
        numbers = column.numbered(block.encoded(column.pos))
        return np.tile(numbers, len(self._wide_names)) if self._wide_names else numbers


def _label_columns(grid: CellGrid, layout: Layout, head: Block) -> list[LabelColumn]:
    """Return the unread columns that may tell rows apart. Other measures, row ids and further dates do not."""
    read, found = {*layout.columns.values(), *layout.wide_columns}, []
    unread = [pos for pos, name in enumerate(grid.names) if pos not in read and normalize_name(name) not in _NOT_LABELS]
    dates = [head.encoded(pos).index for name, pos in layout.columns.items() if name in ("date", *usual.DATE_PARTS)]
    for pos in unread[:100]:
        name, column = grid.names[pos], head.encoded(pos)
        cells = [cell for cell in column.cells if cell not in MISSING_MARKS]
        is_numeric = bool(cells) and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)
        named = normalize_name(name) in _CODE_NAMES or not _CODE_WORDS.isdisjoint(usual.words(name))
        if is_numeric and not named and (len(cells) > _FEW_LABELS or _names_a_measure(name) or layout.wide_columns):
            continue
        many = len(cells) > _FEW_LABELS and normalize_name(name) not in _CODE_NAMES
        if many and (len(cells) > 0.9 * len(head.rows) > 100 or _distinct([*dates, column.index]) == _distinct(dates)):
            continue
        found.append(LabelColumn(name, pos, is_numeric and not named))
    return sorted(found, key=lambda column: column.is_numeric)[:_MOST_COLUMNS]


def _names_a_measure(name: str) -> bool:
    measures = (*usual.COUNT, *usual.MAYBE_COUNT, *usual.NOT_A_REGION, *usual.COUNT_OR_FLAG, *usual.TOTALS)
    counted = not usual.words(name).isdisjoint((*usual.COUNT_WORDS, *measures))
    return counted or normalize_name(name) in measures or usual.names_a_share(name)


def _distinct(columns: list[Numbers]) -> int:
    return len(set(zip(*(column.tolist() for column in columns), strict=True)))
