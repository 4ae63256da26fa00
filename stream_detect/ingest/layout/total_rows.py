"""Leave out the rows and columns that are declared to be totals. `count_tables` finds the other totals."""

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.layout.column_names import mentions_total, normalize_name, says_total
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.model.errors import quote, warn
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings


class TotalRows:
    """This removes the totals that the settings declare, and those that are labelled `Total`.

    It also removes columns of totals from `layout`. If a column holds nothing but its total, as in an extract of the
    national rows, those rows are kept. `blocks` yields the file's rows, so that this can be found out.
    """

    def __init__(
        self, grid: CellGrid, layout: Layout, settings: ResolvedSettings, blocks: Callable[[], Iterator[Block]]
    ) -> None:
        self.left_out, wide_columns = 0, layout.wide_columns
        self._name, names = grid.name, [normalize_name(name) for name in grid.names]
        self._marks: dict[int, set[str]] = {}  # For each column's position, these are the values that mark a total.
        self._unseen: dict[tuple[int, str], str] = {}
        for name, given in settings.input.totals.items():
            pos = layout.columns.get(name, names.index(normalize_name(name)) if normalize_name(name) in names else None)
            marks = as_tuple(given)
            if layout.wide_columns and name == layout.wide_field:
                _leave_out_columns(grid, layout, _marks(marks))
            elif pos is None:
                warn(f"{grid.name}: has no column {quote(name)}, in which to look for totals")
            else:
                self._marks.setdefault(pos, set()).update(_marks(marks))
                self._unseen |= {(pos, normalize_mark(mark)): f"{name} {quote(mark)}" for mark in marks}
        _leave_out_columns(grid, layout, set())
        self.columns_left_out = [grid.names[pos] for pos in sorted({*wide_columns} - {*layout.wide_columns})]
        # The region comes first, so that its rows survive in a table that gives them only for all ages together.
        earlier: list[int] = []
        for pos in sorted(self._marks, key=lambda pos: pos != layout.columns.get("region")):
            if not all(self._only_totals(block, pos, earlier) for block in blocks()):
                earlier.append(pos)
                continue
            del self._marks[pos]
            self._unseen = {key: text for key, text in self._unseen.items() if key[0] != pos}
            if layout.columns.get("region") == pos:
                del layout.columns["region"]
        self._date, self._year = layout.date_pos, layout.columns.get("year")
        self._is_label = mentions_total if layout.wide_columns or "count" in layout.columns else says_total
        self._labels = {0, *(layout.columns[name] for name in ("region", "condition") if name in layout.columns)}

    def remove_from(self, block: Block, counting: bool) -> Block:
        """Return the block without its totals. With `counting`, add their number to `left_out`.

        A row is also a total if it has `Total` in place of its date, or beside an empty date.
        """
        totals = np.zeros(len(block.rows), dtype=bool)
        for pos, marks in self._marks.items():
            column = block.encoded(pos)
            found = marks & _marks(column.cells)
            self._unseen = {key: text for key, text in self._unseen.items() if key[0] != pos or key[1] not in found}
            totals |= column.where(lambda cell: normalize_mark(cell) in found)  # noqa: B023
        if (no_digit := block.lacks_digit(self._date)).any():
            unusual = block.filter(no_digit)
            dates = unusual.encoded(self._date)
            found_in = dates.where(mentions_total)
            if (empty := ~dates.where(bool)).any():
                for pos in self._labels:
                    found_in |= empty & unusual.encoded(pos).where(self._is_label)
            totals[no_digit] |= found_in
        if self._year is not None and (no_digit := block.lacks_digit(self._year)).any():
            totals[no_digit] |= block.filter(no_digit).encoded(self._year).where(mentions_total)
        totals &= ~block.is_broken()
        self.left_out += int(totals.sum()) if counting else 0
        return block.filter(~totals)

    def warn_of_unseen(self) -> None:
        """Warn of declared totals that no row had, since they may be misspelt."""
        if self._unseen:
            warn(f"{self._name}: no row has these declared totals: {', '.join(self._unseen.values())}")

    def _only_totals(self, block: Block, pos: int, earlier: Iterable[int]) -> bool:
        """Say whether a column holds only totals, in the rows that are no totals by the `earlier` columns."""
        return bool(np.any([self._is_marked(block, each) for each in (pos, *earlier)], axis=0).all())

    def _is_marked(self, block: Block, pos: int) -> NDArray[np.bool_]:
        return block.encoded(pos).where(lambda cell: normalize_mark(cell) in self._marks[pos])


def _leave_out_columns(grid: CellGrid, layout: Layout, marks: set[str]) -> None:
    """Remove a wide table's columns of totals from the layout, unless it has no others."""
    totals = {pos for pos, name in enumerate(grid.names) if says_total(name) or normalize_mark(name) in marks}
    layout.wide_columns = [pos for pos in layout.wide_columns if pos not in totals] or layout.wide_columns


def _marks(cells: Iterable[str]) -> set[str]:
    return set(map(normalize_mark, cells))


def normalize_mark(cell: str) -> str:
    """Return a value without case or padding. A spreadsheet turns 00 into 0, so those are the same too."""
    return re.sub(r"^0+$", "0", cell.strip().casefold())
