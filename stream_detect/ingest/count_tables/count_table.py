"""Hold a parsed table of counts, and give its counts as matrices of groups by dates.

The rows stay in the temporary file. Checks look at a sample of dates from the whole file, and changes go through the
table one part at a time, so memory grows with the number of groups and not with the number of rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.ingest.factorize import factorize
from stream_detect.ingest.report_rows import MISSING_COUNT
from stream_detect.ingest.spill import SpilledBatch, SpillFile
from stream_detect.model.series import SeriesSource

CELLS_AT_ONCE = 2**21

_SAMPLE_CELLS = 2**18
_SAMPLE_DATES = 64  # A sample has at least this many dates, if they fit into `CELLS_AT_ONCE`.
_LAST_DATES = 8

Index = NDArray[np.intp]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Dimension:
    """A dimension is something in which a table's rows differ, such as the region or an unread column of age groups.

    Attributes:
        name: The name of the field if it is read, and else the name of the column. Options take either.
        column: The file's name for the column. It is empty for the header of a wide table.
        labels: Its distinct cells, as the file spells them.
        index: Each group's position in `labels`.
        is_read: Whether it is a part of the series source. If not, its rows are added up.
        is_key: Whether it is needed to tell groups apart. If not, it describes them, as a state does a county.
    """

    name: str
    column: str
    labels: Sequence[str]
    index: Index
    is_read: bool
    is_key: bool = True


class Cells(NamedTuple):
    """These matrices have one row for each group and one column for each date.

    Attributes:
        counts: The sum of the table's rows. It is 0 if there are none, and NaN if a count is missing.
        rows: The number of the table's rows.
    """

    counts: Floats
    rows: NDArray[np.int32]


class CountTable:
    """This is one file's reports, in batches that have a column `group` or else one group for each series source.

    Args:
        of_groups: The series source of each group.
        dimensions: The condition first, and then the other dimensions. The unread ones that are likeliest to be
            superfluous come first among them.
        days: The days on which there are rows.
    """

    def __init__(
        self,
        name: str,
        batches: Sequence[SpilledBatch],
        series_sources: Sequence[SeriesSource],
        of_groups: Index,
        dimensions: Sequence[Dimension],
        days: Iterable[int],
    ) -> None:
        self.name, self.batches, self.series_sources = name, list(batches), list(series_sources)
        self.of_groups, self.dimensions = of_groups, list(dimensions)
        self.days = np.array(sorted(days), dtype=np.intp)
        self._merged = np.arange(len(of_groups))  # This maps the groups in the batches to those of `of_groups`.
        self._merge_groups()

    def __len__(self) -> int:
        """Return the number of groups."""
        return len(self.of_groups)

    @property
    def conditions(self) -> Index:
        """The number of each group's condition."""
        return self.dimensions[0].index

    @cached_property
    def sample_days(self) -> Index:
        """All days of a small table. Of a large one, the last few and others spread evenly through it."""
        most = max(_SAMPLE_CELLS // len(self), min(_SAMPLE_DATES, CELLS_AT_ONCE // len(self)), 2 * _LAST_DATES)
        if len(self.days) <= most:
            return self.days
        spread = np.linspace(0, len(self.days) - _LAST_DATES - 1, most - _LAST_DATES).astype(np.intp)
        return np.union1d(self.days[spread], self.days[-_LAST_DATES:])

    @cached_property
    def sample(self) -> Cells:
        """The cells on `sample_days`."""
        return self.cells(self.sample_days)

    def cells(self, days: Index, groups: Index | None = None, power: int = 1) -> Cells:
        """Read the cells of some days and groups, by default of all groups. Each count is raised to `power`."""
        height = len(self) if groups is None else len(groups)
        counts, rows = np.zeros(height * len(days)), np.zeros(height * len(days), dtype=np.int32)
        for batch, chosen, cell in self.located(days, groups):
            count = batch["count"].to_numpy()[chosen].astype(np.float64)
            count[count == MISSING_COUNT] = np.nan
            np.add.at(counts, cell, count**power)
            np.add.at(rows, cell, np.int32(1))
        return Cells(counts.reshape(height, -1), rows.reshape(height, -1))

    def located(self, days: Index, groups: Index | None = None) -> Iterator[tuple[pa.RecordBatch, Index, Index]]:
        """Yield each batch, the positions of its rows on these days and groups, and their places in flat `cells`."""
        column_of = np.full(self.days[-1] + 1, -1, dtype=np.int32)
        column_of[days] = np.arange(len(days))
        row_of = self._merged
        if groups is not None:
            (row_of := np.full(len(self), -1))[groups] = np.arange(len(groups))
            row_of = row_of[self._merged]
        is_day, is_group = column_of >= 0, row_of >= 0
        for batch in map(SpilledBatch.load, self.batches):
            day, group = batch["day"].to_numpy(), _groups_in(batch)
            chosen = np.flatnonzero(is_day.take(day) if groups is None else is_group.take(group))
            row, column = row_of.take(group[chosen]), column_of.take(day[chosen])
            if groups is not None and len(days) < len(self.days):
                chosen, row, column = (each[column >= 0] for each in (chosen, row, column))
            yield batch, chosen, row * len(days) + column

    def groups_of(self, batch: pa.RecordBatch) -> Index:
        """Return the group of each row of a batch."""
        return self._merged.take(_groups_in(batch))

    def parts_by_day(self) -> list[Index]:
        """Split the days into parts whose cells fit in memory."""
        step = max(1, CELLS_AT_ONCE // len(self))
        return [self.days[begin : begin + step] for begin in range(0, len(self.days), step)]

    def rewrite(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Replace the rows. `batches` may be made from the old ones as it goes."""
        spill = SpillFile()
        self.batches = [spill.put(batch) for batch in batches if len(batch)]
        self.__dict__.pop("sample", None)

    def _merge_groups(self) -> None:
        """Merge the groups that differ only in columns which never tell two rows of one date apart, such as a note."""
        keys = [each for each in self.dimensions if not each.is_read]
        if not keys and np.bincount(self.of_groups).max() == 1:
            return
        merged = combined([self.of_groups, *(each.index for each in keys)])
        filled = self.sample.rows > 0
        groups, cells = merged.max() + 1, np.count_nonzero(summed(filled, merged))
        for dimension in list(keys):
            others = [each for each in keys if each is not dimension]
            merged = combined([self.of_groups, *(each.index for each in others)])
            if merged.max() + 1 == groups or np.count_nonzero(summed(filled, merged)) == cells:
                keys, groups = others, merged.max() + 1
        merged = combined([self.of_groups, *(each.index for each in keys)])
        example = np.unique(merged, return_index=True)[1]
        self.dimensions = [
            replace(each, index=each.index[example], is_key=each.is_read or any(each is key for key in keys))
            for each in self.dimensions
            if np.array_equal(each.index[example][merged], each.index)
        ]
        if len(example) < len(self):
            del self.sample, self.sample_days
        self.of_groups, self._merged = self.of_groups[example], merged


def combined(keys: Sequence[NDArray[Any]]) -> Index:
    """Number the distinct combinations of some keys from 0, in the order in which they first occur."""
    numbers = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        numbers = factorize(numbers * (int(key.max(initial=0)) + 1) + key)[0]
    return numbers


def summed(matrix: NDArray[Any], keys: Index, size: int | None = None) -> Floats:
    """Add up the rows of a matrix that have the same key. Return one row for each key below `size`."""
    size, width = int(keys.max()) + 1 if size is None else size, matrix.shape[1]
    if np.bincount(keys).max(initial=0) <= 1:  # There is nothing to add, and copying is quicker.
        (sums := np.zeros((size, width)))[keys] = matrix
        return sums
    cells = (keys[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, matrix.ravel(), size * width).astype(np.float64, copy=False).reshape(size, width)


def with_column(batch: pa.RecordBatch, name: str, values: NDArray[Any]) -> pa.RecordBatch:
    """Return a batch in which a column of 32-bit numbers has these values."""
    return batch.set_column(batch.schema.get_field_index(name), name, pa.array(values.astype(np.int32)))


def _groups_in(batch: pa.RecordBatch) -> NDArray[np.int32]:
    groups: NDArray[np.int32] = batch["group" if "group" in batch.schema.names else "series_source"].to_numpy()
    return groups
