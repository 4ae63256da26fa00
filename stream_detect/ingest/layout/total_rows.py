"""Rows that are already totals of other rows, and would count their cases twice."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from stream_detect.ingest.formats.grid import Block, Grid, distinct
from stream_detect.ingest.layout.column_names import loosely, mentions_total, says_total
from stream_detect.ingest.layout.column_roles import Layout
from stream_detect.model.errors import quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings


class TotalRows:
    """A column that holds nothing but its total, as in an extract of the national rows, marks no row."""

    def __init__(
        self, grid: Grid, layout: Layout, settings: ResolvedSettings, blocks: Callable[[], Iterator[Block]]
    ) -> None:
        self.left_out = 0
        self._name, names = grid.name, [loosely(name) for name in grid.header.names]
        self._marks = {
            names.index(name): set(map(_mark, marks)) for name, marks in layout.dialect.totals.items() if name in names
        }
        self._unseen: dict[tuple[int, str], str] = {}
        for name, given in settings.input.totals.items():
            place = layout.columns.get(name, names.index(loosely(name)) if loosely(name) in names else None)
            marks = [given] if isinstance(given, str) else given
            if layout.across and name == layout.across_field:
                self._leave_out_columns(grid, layout, set(map(_mark, marks)))
            elif place is None:
                warn(f"{grid.name}: has no column {quote(name)}, in which to look for totals")
            else:
                self._marks.setdefault(place, set()).update(map(_mark, marks))
                self._unseen |= {(place, _mark(mark)): f"{name} {quote(mark)}" for mark in marks}
        self._leave_out_columns(grid, layout, set())
        for place in [place for place in self._marks if all(self._only_totals(block, place) for block in blocks())]:
            del self._marks[place]
            self._unseen = {key: text for key, text in self._unseen.items() if key[0] != place}
            if layout.columns.get("region") == place:
                del layout.columns["region"]
        self._date, self._year = layout.date_place, layout.columns.get("year")
        self._is_label = mentions_total if layout.across or "count" in layout.columns else says_total
        self._labels = {0, *(layout.columns[name] for name in ("region", "condition") if name in layout.columns)}

    def without(self, block: Block, counting: bool) -> Block:
        """Also without a row that has `Total` in place of its date, or beside an empty one."""
        totals = np.zeros(len(block.rows), dtype=bool)
        for place, marks in self._marks.items():
            column = distinct(block.cells(place))
            found = marks.intersection(map(_mark, column.cells))
            self._unseen = {key: text for key, text in self._unseen.items() if key[0] != place or key[1] not in found}
            totals |= column.where(lambda cell: _mark(cell) in found)  # noqa: B023
        if (wordy := block.wordy(self._date)).any():
            few = block.only(wordy)
            dates = distinct(few.cells(self._date))
            found_in = dates.where(mentions_total)
            if (empty := dates.where(lambda cell: not cell)).any():
                for place in self._labels:
                    found_in |= empty & distinct(few.cells(place)).where(self._is_label)
            totals[wordy] |= found_in
        if self._year is not None and (wordy := block.wordy(self._year)).any():
            totals[wordy] |= distinct(block.only(wordy).cells(self._year)).where(mentions_total)
        if block.broken:
            totals &= ~np.isin(block.rows, list(block.broken))
        self.left_out += int(totals.sum()) if counting else 0
        return block.only(~totals)

    def warn_of_unseen(self) -> None:
        if self._unseen:
            warn(f"{self._name}: no row has these declared totals: {', '.join(self._unseen.values())}")

    def _only_totals(self, block: Block, place: int) -> bool:
        return self._marks[place].issuperset(map(_mark, distinct(block.cells(place)).cells))

    @staticmethod
    def _leave_out_columns(grid: Grid, layout: Layout, marks: set[str]) -> None:
        names = grid.header.names
        parts = [place for place in layout.across if not says_total(names[place]) and _mark(names[place]) not in marks]
        layout.across = parts or layout.across


def _mark(cell: str) -> str:
    """A spreadsheet makes 0 of 00."""
    return re.sub(r"^0+$", "0", cell.strip().casefold())
