"""Choose, on each date, rows of a table that do not overlap.

Two rows overlap if, in every dimension, their labels are the same or one is a total that holds the other. Rows are
taken in order of preference, and a row is left out if it overlaps one that was taken. So a total stays wherever it has
no parts, and of a breakdown by region and another by age, only one is used.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from stream_detect.ingest.count_tables.count_table import Cells, CountTable, Index, Mask, combined, summed
from stream_detect.ingest.count_tables.find_totals import Totals


class RowChoice:
    """This chooses among the rows of a table whose totals are known.

    In a dimension that is read, the finest rows are preferred, and the region comes before the strata. In one that is
    added up anyway, the total is preferred unless its parts are known to be complete.

    Attributes:
        kept: The number of rows of each group that `apply` has kept.
        left_out: The number that it has left out.
    """

    def __init__(self, table: CountTable, totals: Sequence[Totals]) -> None:
        self.kept, self.left_out = np.zeros((2, len(table)), dtype=np.int64)
        self._table = table
        totals = sorted((each for each in totals if each.sure), key=lambda each: not each.dimension.is_read)
        flat = [each for each in table.dimensions if each.is_key and all(each is not t.dimension for t in totals)]
        self._context = combined([each.index for each in flat])
        self._paths: list[Index] = []  # For each dimension, group and depth, this is the label that holds the group's.
        self._is_read_total, self._is_unread_total = np.zeros((2, len(table)), dtype=bool)
        depths, signs = [], []
        for each in totals:
            dimension, paths = each.dimension, [each.path(label) for label in range(len(each.parent))]
            deepest = max(map(len, paths))
            self._paths.append(np.array([path + path[-1:] * (deepest - len(path)) for path in paths])[dimension.index])
            depths.append(np.array([len(path) - 1 for path in paths])[dimension.index])
            is_total = self._is_read_total if dimension.is_read else self._is_unread_total
            is_total |= np.isin(dimension.index, list(each.sure))
            complete = len(table.sample_days) == len(table.days) and all(m.is_exact for m in each.sure.values())
            signs.append(-1 if dimension.is_read or complete else 1)
        # Groups that have the same depth in every dimension cannot overlap each other, so they are chosen together.
        levels, level_of = np.unique(np.column_stack(depths) * signs, axis=0, return_inverse=True)
        self._levels = [(np.abs(level), np.flatnonzero(level_of == number)) for number, level in enumerate(levels)]

    def chosen(self, cells: Cells) -> Mask:
        """Return a mask of the cells whose rows are kept."""
        filled = cells.rows > 0
        kept = np.zeros_like(filled)
        # A total whose count is missing must not push out parts that are known.
        for offered in (filled & ~(np.isnan(cells.counts) & self._is_unread_total[:, None]), filled):
            for number, (_, groups) in enumerate(self._levels):
                if (waiting := offered[groups] & ~kept[groups]).any():
                    kept[groups] |= waiting & ~self._overlapped(number, kept)
        # Many tables leave out the parts that are zero. Their total would then make a series that is always zero.
        has_parts = self._is_read_total & (filled & ~kept).any(axis=1)
        return np.asarray(kept & ~(has_parts[:, None] & (cells.counts == 0) & kept[~has_parts].any(axis=0)))

    def apply(self) -> None:
        """Take the other rows out of the table."""
        self._table.rewrite(self._chosen_rows())

    def _chosen_rows(self) -> Iterator[pa.RecordBatch]:
        table = self._table
        for days in table.parts_by_day():
            cells = table.sample if np.array_equal(days, table.sample_days) else table.cells(days)
            kept = self.chosen(cells)
            self.kept += (cells.rows * kept).sum(axis=1)
            self.left_out += (cells.rows * ~kept).sum(axis=1)
            for batch, rows, cell in table.located(days):
                yield batch.take(rows[kept.ravel()[cell]])

    def _overlapped(self, number: int, kept: Mask) -> Mask:
        """Mark the cells of one level's groups that overlap a kept cell of another level."""
        depth, groups = self._levels[number]
        found = np.zeros((len(groups), kept.shape[1]), dtype=bool)
        for other_depth, others in self._levels:
            if others is not groups and len(others := others[kept[others].any(axis=1)]):
                both, common = np.concatenate([groups, others]), np.minimum(depth, other_depth)
                labels = (paths[both, at] for paths, at in zip(self._paths, common, strict=True))
                keys = combined([self._context[both], *labels])
                found |= (summed(kept[others], keys[len(groups) :], keys.max() + 1) > 0)[keys[: len(groups)]]
        return found
