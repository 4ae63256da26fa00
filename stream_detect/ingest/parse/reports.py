"""One file's rows as reports, checked cell by cell and a block at a time."""

import datetime as dt
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.checks.bad_rows import BadRows
from stream_detect.ingest.checks.coverage import RowsByDay
from stream_detect.ingest.checks.undeclared_totals import warn_of_total_column, warn_of_total_rows
from stream_detect.ingest.formats.grid import Block, Grid, distinct, joined
from stream_detect.ingest.layout.column_roles import ESSENCE, FREE_TEXT, layout_of
from stream_detect.ingest.layout.total_rows import TotalRows
from stream_detect.ingest.parse.ages import with_unit
from stream_detect.ingest.parse.codes import CodeCells, Codes
from stream_detect.ingest.parse.date_columns import CELLS_REMEMBERED, NO_DAY, DateCells
from stream_detect.ingest.parse.numbers import DASHES, read_whole_number, shows_decimal_point
from stream_detect.ingest.parse.visit_table import VisitCells
from stream_detect.ingest.table import MISSING_MARKS, Table, filled_blocks, spelling
from stream_detect.model.errors import quote, warn
from stream_detect.model.report import MAX_COUNT, MAX_ID_LENGTH, MAX_REVISION
from stream_detect.model.series import UNKNOWN
from stream_detect.model.settings.resolved import ResolvedSettings

Kind = Literal["reports with ids", "case list", "count table", "visits"]

MISSING_COUNT = -1

_ROUNDED = re.compile(r"\d[.,]\d{1,9}E\+[1-3]\d")


class ReportCells:
    """`batches` gives `series_source` and `day`; `report_day` unless it is `day`; `count` unless it is 1; by `kind`:

    reports with ids: `id`, and `revision` unless it is 0. visits: `id`. case list: `number`, the row's, from 1.
    """

    def __init__(
        self, grid: Grid, settings: ResolvedSettings, today: dt.date, stem: str, condition: str, publishing: bool
    ) -> None:
        self.rows = 0  # that were read, whether good or bad
        self.any_good = False
        self.days = RowsByDay()
        self.no_report_date = 0  # rows in which that column is empty
        self._grid, self._settings = grid, settings
        self.layout = layout = layout_of(grid, settings)
        self.totals = TotalRows(grid, layout, settings, self._filled)
        self.codes = CodeCells(grid, layout, settings, condition)
        self._dates = [
            DateCells(name, grid, layout, stem, settings, today)
            for name in ("date", "report_date")
            if name == "date" or name in layout.columns
        ]
        self._visits = None
        if layout.dialect is ESSENCE or layout.columns.keys() & {*FREE_TEXT} - {*settings.strata}:
            self._visits = VisitCells(grid, layout, settings, condition, publishing)
        self._count = lru_cache(CELLS_REMEMBERED)(self._read_count)
        self._empty_counts = self._cases = 0
        self._decimal_point = False
        self._totals_named: set[str] = set()

    @property
    def kind(self) -> Kind:
        if "id" in self.layout.columns:
            return "visits" if self._visits else "reports with ids"
        return "count table" if self.layout.across or "count" in self.layout.columns else "case list"

    def batches(self, bad_rows: BadRows) -> Iterator[pa.RecordBatch]:
        for block in self._blocks(counting=True):
            yield from self._batches(block, bad_rows)

    def warn(self) -> None:
        name, layout, input_settings = self._grid.name, self.layout, self._settings.input
        given = {*layout.columns, *(["age_group"] if "age" in layout.columns else ())}
        for stratum in self._settings.strata:
            if stratum not in given and not (layout.across and stratum == layout.across_field):
                warn(f"{name}: has no column {stratum!r}, so that stratum is {UNKNOWN!r} in every row")
        if input_settings.age_bands and not {"age", "age_group"} & {*self._settings.strata}:
            warn('input.age_bands has no effect until series.strata holds "age_group"')
        if self._empty_counts and not input_settings.empty_count and not layout.dialect.empty_is_zero:
            warn(
                f"{name}: its empty cells are missing counts, and so are dashes. "
                'If they are zeros, set input.empty_count = "zero".'
            )
        self.totals.warn_of_unseen()
        self.codes.warn_of_odd_codes(self._totals_named)

    def _filled(self) -> Iterator[Block]:
        return filled_blocks(self._grid, self.layout.date_place)

    def _blocks(self, counting: bool = False) -> Iterator[Block]:
        for block in self._filled():
            if len((kept := self.totals.without(block, counting)).rows):
                yield kept

    def _batches(self, block: Block, bad_rows: BadRows) -> Iterator[pa.RecordBatch]:
        table, layout, first = self._table(block), self.layout, not self.rows
        day, *reported = (dates.days(block, table, self._blocks) for dates in self._dates)
        fields: dict[str, Any] = {"day": day}
        if reported:
            fields["report_day"] = np.where(reported[0] == NO_DAY, day, reported[0])
            self.no_report_date += int(np.count_nonzero(reported[0] == NO_DAY))
        codes = self.codes.read(table, but=layout.across_field if layout.across else None)
        # In a table a bad count is missing. If it took its row with it, it would be a zero.
        lost = table.bad() if self.kind == "count table" else None
        if first:
            self._see_first(block)
        if "count" in layout.columns:
            fields["count"] = table.values("count", self._count, MISSING_COUNT, np.int32)
        if "id" in layout.columns:
            fields["id"] = self._ids(block, table)
        if self.kind == "reports with ids" and "revision" in layout.columns:
            fields["revision"] = table.values("revision", self._revision, 0, np.int64)
        elif self.kind == "case list":
            fields["number"] = np.arange(self.rows + 1, self.rows + 1 + len(day))
        self.rows += len(day)

        faulty = table.bad()
        bad = faulty if lost is None else lost
        self.any_good |= not faulty.all()
        if layout.across:
            counts, idle = self._counts_across(block, table)
            bad_rows.note(table, block, table.bad() & ~(bad & idle))  # a sheet may list the weeks to come
        elif self.kind == "count table":
            bad_rows.note(table, block, faulty & ~self._bare_sums(block, bad, fields["count"]))
        else:
            bad_rows.note(table, block, bad)
        if bad.all():
            return
        if bad.any():
            block, fields = block.only(~bad), {name: _only(values, ~bad) for name, values in fields.items()}
            codes = {name: _only(values, ~bad) for name, values in codes.items()}

        self.days.add(fields["day"])
        if first and layout.across:
            warn_of_total_column(self._grid.name, layout.across_field, self._names_across(), counts[:, ~bad])
        elif first and self.kind == "count table":
            self._totals_named = warn_of_total_rows(self._grid, layout, block, fields["day"], fields["count"])

        if layout.across:
            yield self._melted(fields, codes, counts[:, ~bad])
        elif self._visits:
            for name, ids, count in self._visits.reports(block, fields["id"]):
                named = {"condition": self.codes.named("condition", [name]).repeat(len(ids))} if name else {}
                yield self._batch(fields | {"id": ids, "count": count}, codes | named)
        else:
            yield self._batch(fields, codes)

    def _see_first(self, block: Block) -> None:
        """What a spreadsheet has done to a whole column shows in its first rows."""
        few, columns = block.only(np.arange(len(block.rows)) < 1000), self.layout.columns
        places = [columns["count"]] if "count" in columns else self.layout.across
        self._decimal_point = any(shows_decimal_point(distinct(few.cells(place)).cells) for place in places)
        ids = few.text(columns["id"]).to_pylist() if "id" in columns else ()
        if rounded := next(filter(_ROUNDED.fullmatch, ids), None):
            warn(
                f"{self._grid.name}: ids such as {quote(rounded)} were rounded by a spreadsheet, so different cases "
                "may count as one. Export them as text, or give --column id= to count every row."
            )

    def _bare_sums(self, block: Block, bad: NDArray[np.bool_], counts: NDArray[np.int32]) -> NDArray[np.bool_]:
        """A last row with nothing in it but the sum of all the counts."""
        found = np.zeros(len(bad), dtype=bool)
        self._cases += int(np.maximum(counts[~bad] if bad.any() else counts, 0).sum())
        if bad[-1] and counts[-1] == self._cases and block.rows[-1] not in block.broken:
            filled = sum(bool(block.text(place)[-1].as_py()) for place in range(len(self._grid.header.names)))
            found[-1] = filled == 1
            self.totals.left_out += int(found[-1])
            self.rows -= int(found[-1])
        return found

    def _names_across(self) -> list[str]:
        return [self._grid.header.names[place].strip() for place in self.layout.across]

    def _table(self, block: Block) -> Table:
        names, strata = self._grid.header.names, self._settings.strata
        read = {*strata, "condition", "region", "source", "count", "revision", "age"}
        columns = {name: distinct(block.cells(place)) for name, place in self.layout.columns.items() if name in read}
        if "age_unit" in self.layout.columns and "age" in columns:
            units = distinct(block.cells(self.layout.columns["age_unit"]))
            columns["age"] = joined([columns["age"], units], with_unit)
        labels = {name: names[at].strip() for name, at in self.layout.columns.items() if spelling(names[at]) != name}
        return Table(self._grid.name, columns, block.rows, self._grid.decimal_comma, labels, block.broken)

    def _batch(self, fields: dict[str, Any], codes: Codes) -> pa.RecordBatch:
        return pa.record_batch({"series_source": self.codes.series_source_numbers(codes, len(fields["day"])), **fields})

    def _counts_across(self, block: Block, table: Table) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """One row a column of counts. Also, which of the file's rows have none at all."""
        counts, idle = [], np.ones(len(block.rows), dtype=bool)
        for place in self.layout.across:
            key = f"column {place}"
            table.columns[key], table.labels[key] = distinct(block.cells(place)), self._grid.header.names[place].strip()
            counts.append(table.values(key, self._count, MISSING_COUNT, np.int32))
            idle &= (empty := table.columns[key].where(lambda cell: not cell))
            self._empty_counts += int(empty.sum())
        return np.array(counts), idle & ~np.isin(block.rows, list(block.broken))

    def _melted(self, fields: dict[str, Any], codes: Codes, counts: NDArray[np.int32]) -> pa.RecordBatch:
        (columns, rows), field = counts.shape, self.layout.across_field
        codes = {name: each if isinstance(each, int) else np.tile(each, columns) for name, each in codes.items()}
        codes[field] = self.codes.named(field, self._names_across()).repeat(rows)
        fields = {name: np.tile(values, columns) for name, values in fields.items()}
        return self._batch(fields | {"count": counts.ravel()}, codes)

    def _read_count(self, cell: str) -> int:
        empty = self._settings.input.empty_count or ("zero" if self.layout.dialect.empty_is_zero else "missing")
        self._empty_counts += cell in DASHES
        if (not cell or cell in DASHES) and empty == "zero":
            return 0
        if self._decimal_point:
            cell = re.sub(r"^(\d+\.\d{3})$", r"\g<1>0", cell)
        number = read_whole_number(cell, self._grid.decimal_comma, MAX_COUNT)
        return MISSING_COUNT if number is None else number

    def _revision(self, cell: str) -> int:
        return read_whole_number(cell, self._grid.decimal_comma, MAX_REVISION) or 0

    def _ids(self, block: Block, table: Table) -> pa.Array:
        ids, label = block.text(self.layout.columns["id"]), table.labels.get("id", "id")
        lengths = pc.binary_length(ids).to_numpy()
        missing, long = lengths <= max(map(len, MISSING_MARKS)), lengths > MAX_ID_LENGTH
        missing[missing] = np.asarray(pc.is_in(ids.filter(missing), pa.array(MISSING_MARKS)))
        long[long] = pc.utf8_length(ids.filter(long)).to_numpy() > MAX_ID_LENGTH
        table.fault(
            missing, lambda at: f"{label} {quote(str(ids[at]))} is missing" if lengths[at] else f"{label} is empty"
        )
        table.fault(long, lambda at: f"{label} {quote(str(ids[at]))} is longer than {MAX_ID_LENGTH} characters")
        return ids


def _only(values: Any, keep: NDArray[np.bool_]) -> Any:
    return values if isinstance(values, int) else values.filter(keep) if isinstance(values, pa.Array) else values[keep]
