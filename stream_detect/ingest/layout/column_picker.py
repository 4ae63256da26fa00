"""The layout of a file, and the object that fills it in by giving columns to fields one at a time."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from stream_detect.ingest.formats.grid import CellGrid
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.dialects import Dialect, dialect_of
from stream_detect.ingest.layout.first_rows import FirstRows
from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.ingest.table import labels_of
from stream_detect.model.errors import quote
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings

# These columns hold pandas' index, or were added by --skip-invalid.
_NOT_DATA = {"", "unnamed0", "indexlevel0", "invalidrow", "invalidcause"}


@dataclass
class Layout:
    """A layout says which column of a file holds which field of a report.

    Attributes:
        columns: The position of the column of each field or stratum that the file has.
        wide_columns: The positions of the columns of counts in a wide table. A long table has none.
        wide_field: The field whose values are the names of those columns.
        alternatives: For the region and the count, the positions of unread columns that could also have been it.
    """

    dialect: Dialect
    columns: dict[str, int] = field(default_factory=dict)
    wide_columns: list[int] = field(default_factory=list)
    wide_field: str = "region"
    alternatives: dict[str, list[int]] = field(default_factory=dict)

    @property
    def date_pos(self) -> int:
        """The position of the column that holds the date, or its week or day."""
        return next(self.columns[name] for name in ("date", "week", "day") if name in self.columns)

    def describe(self, grid: CellGrid) -> str:
        """List the columns that are read, as `--column` would name them."""
        names, labels = grid.names, labels_of(grid, self.columns)
        read = [f"{name}={labels[name]}" if name in labels else name for name in self.columns]
        if wide := self.wide_columns:
            first, last = quote(names[wide[0]]), quote(names[wide[-1]])
            read.append(f"{len(wide):,} columns by {self.wide_field}, from {first} to {last}")
        return ", ".join(read)

    def describe_alternatives(self, grid: CellGrid) -> list[str]:
        """Say which other columns could have been read as the region or the count."""
        return [
            f"{shortened_list([quote(grid.names[pos]) for pos in positions], 3)} could also be the {name}"
            for name, positions in self.alternatives.items()
            if positions
        ]


class ColumnPicker:
    """A picker tracks which columns have been given to a field while a layout is worked out.

    Attributes:
        names: The file's column names, as `normalize_name` leaves them.
        columns: The choices so far. This is the same dictionary as `layout.columns`.
        ignored: The fields that must not be given a column.
    """

    def __init__(self, grid: CellGrid, settings: ResolvedSettings) -> None:
        self.grid, self.settings = grid, settings
        self.names = [normalize_name(name) for name in grid.names]
        self.layout = Layout(dialect_of(grid, set(self.names)))
        self.columns = self.layout.columns
        self.sample = FirstRows(grid, self.names, self.columns, as_tuple(settings.input.missing))
        self.ignored = {name for name, column in settings.input.columns.items() if not column}
        two_letter_codes = [name for name in grid.names if re.fullmatch("[A-Z]{2}", name)]
        if len(two_letter_codes) > max(2, len(self.names) / 2):  # Among such codes, ID is Idaho or Indonesia.
            self.ignored.add("id")

    def take(self, name: str, usual_names: Sequence[str]) -> None:
        """If the field `name` still needs a column, give it one under the dialect's names or the usual names."""
        if self.needs(name):
            names = [*self.layout.dialect.columns.get(name, ()), *usual_names]
            pos = self.find(names, filled=name not in ("count", "region"))
            if pos is not None:
                self.columns[name] = pos

    def find(self, names: Sequence[str], filled: bool = True) -> int | None:
        """Return the position of the free column that has the earliest of `names`.

        With `filled`, an empty column is chosen only if no other is found and the dialect names it.
        """
        free = {self.names[pos]: pos for pos in reversed(self.free())}
        positions = [free[name] for name in names if name in free]
        usable = (pos for pos in positions if not filled or self.sample.is_filled(pos))
        in_dialect = {name for names in self.layout.dialect.columns.values() for name in names}
        return next(usable, next((pos for pos in positions if self.names[pos] in in_dialect), None))

    def needs(self, name: str) -> bool:
        """Say whether a field has no column yet and may be given one."""
        return name not in self.columns and name not in self.ignored

    def free(self) -> list[int]:
        """Return the positions of the columns that no field has taken."""
        taken = set(self.columns.values())
        return [pos for pos, name in enumerate(self.names) if name not in _NOT_DATA and pos not in taken]

    def has_any(self, *names: str) -> bool:
        """Say whether any column, free or taken, has one of the names."""
        return not set(self.names).isdisjoint(names)

    def words(self, pos: int) -> set[str]:
        """Return the words in the name of a column."""
        return usual.words(self.grid.names[pos])

    def quoted(self, positions: Iterable[int]) -> str:
        """List the names of some columns for a message."""
        return ", ".join(quote(self.grid.names[pos]) for pos in positions)
