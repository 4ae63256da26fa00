"""Keep only the rows that `--where` chooses."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.layout.column_roles import layout_of
from stream_detect.ingest.layout.total_rows import normalize_mark
from stream_detect.ingest.layout.unpivot import unpivot
from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.model.errors import InputError, InputWarning, nearest, quote, warn
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings

_VALUES_SHOWN = 12


class ChosenRows:
    """This filters a file by `input.where`. A row must have one of the given values in each of the given columns.

    Attributes:
        grid: The file without the other rows. It is filtered before anything else is judged from its rows.
        left_out: The number of other rows, once the whole file has been read.
    """

    def __init__(self, grid: CellGrid, settings: ResolvedSettings) -> None:
        self.left_out = 0
        self._whole = grid
        self._wanted: dict[int, dict[str, str]] = {}  # For each column, this maps a normalized value to the given one.
        for name, values in settings.input.where.items():
            if (pos := _position(name, grid, settings)) is not None:
                self._wanted.setdefault(pos, {}).update({normalize_mark(value): value for value in as_tuple(values)})
        self._matched: dict[int, set[str]] = {pos: set() for pos in self._wanted}
        self._examples: dict[int, set[str]] = {pos: set() for pos in self._wanted}
        self.grid = replace(grid, blocks=self._blocks) if self._wanted else grid

    @property
    def identity(self) -> str:
        """Text that differs between two choices of rows from one file. It is empty if all rows are read."""
        return "".join(f"\n{pos}={sorted(values)}" for pos, values in sorted(self._wanted.items()))

    def warn_of_unseen(self) -> None:
        """Warn of chosen values that no row had, since they may be misspelt."""
        for problem in self._unseen():
            warn(f"{self._whole.name}: {problem}")

    def _blocks(self) -> Iterator[Block]:
        left_out, any_kept = 0, False
        for block in self._whole.blocks():
            keep = np.ones(len(block.rows), dtype=bool)
            for pos, wanted in self._wanted.items():
                column = block.encoded(pos)
                self._matched[pos] |= wanted.keys() & map(normalize_mark, column.cells)
                if len(self._examples[pos]) < 100:
                    self._examples[pos].update(filter(None, column.cells[:100]))
                keep &= column.where(lambda cell: normalize_mark(cell) in wanted)  # noqa: B023
            keep |= block.is_broken()  # Its cells may be in the wrong columns, so it is reported as a bad row.
            left_out += int((~keep).sum())
            if keep.any():
                any_kept = True
                yield block.filter(keep)
        if not any_kept:
            problem = next(self._unseen(), "no row has all the values that --where or input.where asks for")
            raise InputError(f"{self._whole.name}: {problem}")
        self.left_out = left_out

    def _unseen(self) -> Iterator[str]:
        for pos, wanted in self._wanted.items():
            if unseen := [quote(value) for mark, value in wanted.items() if mark not in self._matched[pos]]:
                found = shortened_list([quote(cell) for cell in sorted(self._examples[pos])], _VALUES_SHOWN)
                yield (
                    f"no row has {self._whole.names[pos]} {' or '.join(unseen)}, which --where or input.where asks "
                    f"for. The column holds {found or 'nothing'}."
                )


def choose_wide_columns(grid: CellGrid, layout: Layout, settings: ResolvedSettings) -> None:
    """Keep only the columns of a wide table that `input.where` names under their field, if it does."""
    if not layout.wide_columns or not (wanted := as_tuple(settings.input.where.get(layout.wide_field, ()))):
        return
    positions = {normalize_mark(grid.names[pos]): pos for pos in layout.wide_columns}
    for name in wanted:
        if normalize_mark(name) not in positions:
            raise InputError(f"{grid.name}: has no column {quote(name)}, which --where or input.where asks for")
    layout.wide_columns = sorted({positions[normalize_mark(name)] for name in wanted})


def _position(name: str, grid: CellGrid, settings: ResolvedSettings) -> int | None:
    """Return the position of the column or field `name`, or None if it is the field of a wide table's columns."""
    names = [normalize_name(each) for each in grid.names]
    for column in (settings.input.columns.get(name), name):
        if column and normalize_name(column) in names:
            return names.index(normalize_name(column))
    with warnings.catch_warnings():  # The layout is worked out again from the chosen rows, and warns then.
        warnings.simplefilter("ignore", InputWarning)
        layout = layout_of(unpivot(grid), settings)
    if layout.wide_columns and name == layout.wide_field:
        return None
    if name not in layout.columns or (unpivot(grid) is not grid and name in ("date", "week", "count")):
        advice = nearest(name, [each[:40] for each in grid.names[:50] if each])
        raise InputError(f"{grid.name}: has no column {quote(name)} for --where or input.where; {advice}")
    return layout.columns[name]
