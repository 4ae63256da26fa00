"""Turn one file's rows into reports, a block at a time, and check every cell on the way."""

import datetime as dt
import re
import shlex
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.cases.kept_rows import RowKeeper
from stream_detect.ingest.checks.bad_rows import BadRows
from stream_detect.ingest.checks.coverage import RowsByDay
from stream_detect.ingest.checks.week_systems import warn_of_other_weeks
from stream_detect.ingest.count_tables.row_groups import RowGroups
from stream_detect.ingest.formats.grid import Block, CellGrid, combine_columns, string_buffers
from stream_detect.ingest.layout.chosen_rows import choose_wide_columns
from stream_detect.ingest.layout.column_names import FREE_TEXT
from stream_detect.ingest.layout.column_roles import layout_of
from stream_detect.ingest.layout.dialects import ESSENCE
from stream_detect.ingest.layout.first_rows import SAMPLE_ROWS
from stream_detect.ingest.layout.shares import refuse_shares_as_counts
from stream_detect.ingest.layout.total_rows import TotalRows
from stream_detect.ingest.parse.ages import with_unit
from stream_detect.ingest.parse.codes import CodeParser, Codes
from stream_detect.ingest.parse.date_columns import NO_DAY, DateParser
from stream_detect.ingest.parse.dates import CACHED_CELLS, other_weeks
from stream_detect.ingest.parse.numbers import DASHES, read_whole_number, shows_decimal_point
from stream_detect.ingest.parse.visit_table import VisitParser
from stream_detect.ingest.report_rows import MISSING_COUNT, FileKind
from stream_detect.ingest.table import ERROR_CELLS, IS_AN_ERROR_CELL, MISSING_MARKS, FieldTable, data_blocks, labels_of
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.report import MAX_COUNT, MAX_ID_LENGTH, MAX_REVISION
from stream_detect.model.series import UNKNOWN
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings

_ROUNDED_ID = re.compile(r"\d[.,]\d{1,9}E\+[1-3]\d")
_MARK = re.compile(r"[^\d#]{1,20}|[<≤] ?=? ?\d\d?|-9+")
_MOST_MARKS = 3


class ReportParser:
    """A parser finds a file's layout, and then reads its rows into the batches that `ReportRows` describes.

    Args:
        stem: The file's name without its suffix, which may give the year.
        condition: The condition to use if the file has no such column.
        publishing: Whether the ids of visits must be hashed, because they will be sent to Kafka.
    """

    def __init__(
        self, grid: CellGrid, settings: ResolvedSettings, today: dt.date, stem: str, condition: str, publishing: bool
    ) -> None:
        self.rows = 0  # This counts good and bad rows.
        self.any_good = False
        self.keep_rows: RowKeeper | None = None  # If this is set, each report gets the number of its `row`.
        self.days = RowsByDay()
        self.no_report_date = 0  # This counts the rows in which that column is empty.
        self._grid, self._settings = grid, settings
        self.layout = layout = layout_of(grid, settings)
        choose_wide_columns(grid, layout, settings)
        self.totals = TotalRows(grid, layout, settings, self._data_blocks)
        self._wide_names = [grid.names[pos] for pos in layout.wide_columns]
        self.codes = CodeParser(grid, layout, settings, condition)
        self._dates = DateParser("date", grid, layout, stem, settings, today)
        self._report_dates = None
        if "report_date" in layout.columns:
            self._report_dates = DateParser("report_date", grid, layout, stem, settings, today)
        self._visits = None
        if layout.dialect is ESSENCE or layout.columns.keys() & {*FREE_TEXT} - {*settings.strata}:
            self._visits = VisitParser(grid, layout, settings, condition, publishing)
        self._count = lru_cache(CACHED_CELLS)(self._read_count)
        self._empty_counts = self._cases = 0
        self._decimal_point = False
        self._missing = frozenset(as_tuple(settings.input.missing))
        self._marks: set[str] = set()  # These counts are no numbers, and may be the file's marks for "no value".
        self._head: Block | None = None
        self._no_region = 0
        self.groups: RowGroups | None = None  # Only a table of counts has these.

    @property
    def kind(self) -> FileKind:
        if "id" in self.layout.columns:
            return "visits" if self._visits else "reports with ids"
        return "count table" if self.layout.wide_columns or "count" in self.layout.columns else "case list"

    def batches(self, bad_rows: BadRows) -> Iterator[pa.RecordBatch]:
        """Yield the reports of the good rows, and add the other rows to `bad_rows`."""
        for block in self._blocks(counting=True):
            yield from self._parse_block(block, bad_rows)

    @property
    def date_order(self) -> str | None:
        """The order of day and month that the dates have shown, or None."""
        return self._dates.order

    def refuse_shares(self) -> None:
        """Raise `InputError` if the counts of the rows read so far are shares."""
        if self._head:
            refuse_shares_as_counts(self._grid, self.layout, self._head)

    def warn(self) -> None:
        """Give the warnings that can be judged only after the whole file has been read."""
        name, layout, input_settings = self._grid.name, self.layout, self._settings.input
        given = {*layout.columns, *(["age_group"] if "age" in layout.columns else ())}
        for stratum in self._settings.strata:
            if stratum not in given and not (layout.wide_columns and stratum == layout.wide_field):
                warn(f"{name}: has no column {stratum!r}, so that stratum is {UNKNOWN!r} in every row")
        if input_settings.age_bands and not {"age", "age_group"} & {*self._settings.strata}:
            warn('input.age_bands has no effect until series.strata holds "age_group"')
        if self._empty_counts and not input_settings.empty_count and not layout.dialect.empty_is_zero:
            warn(
                f"{name}: its empty cells are missing counts, and so are dashes. "
                'If they are zeros, set input.empty_count = "zero".'
            )
        self._warn_of_unknown_regions()
        if self._head:
            warn_of_other_weeks(self._grid, layout, self._head, self.days.totals(), self._settings.calendar)
            self._head = None  # It keeps a whole block in memory.
        self.totals.warn_of_unseen()

    def _warn_of_unknown_regions(self) -> None:
        """Warn if most rows have no region. If none has one and no other column could be it, that needs no warning."""
        names, others = self._grid.names, self.layout.alternatives.get("region")
        if 2 * self._no_region > self.rows and (others or self._no_region < self.rows):
            advice = quote(f"region={names[others[0]]}") if others else "region=NAME"
            warn(
                f"{self._grid.name}: {self._no_region:,} of {self.rows:,} rows have no region in "
                f"{quote(names[self.layout.columns['region']])}, and count under {UNKNOWN!r}. To read another column, "
                f"give --column {advice}."
            )

    def _advice(self) -> str:
        """Return advice for the bad rows so far, if a setting may be all that they need."""
        if self._dates.has_other_weeks:
            weeks = other_weeks(self._settings.calendar).weeks
            return f'The file seems to have {weeks.upper()} weeks. In the settings, set calendar.weeks = "{weeks}".'
        if 0 < len(self._marks) <= _MOST_MARKS:
            options = " ".join(f"--missing {shlex.quote(mark)}" for mark in sorted(self._marks))
            return (
                f"If {' or '.join(map(quote, sorted(self._marks)))} means that there is no value, give {options}. "
                "Otherwise mend the rows, or give --skip-invalid."
            )
        return ""

    def _data_blocks(self) -> Iterator[Block]:
        return data_blocks(self._grid, self.layout.date_pos)

    def _blocks(self, counting: bool = False) -> Iterator[Block]:
        for block in self._data_blocks():
            if len((kept := self.totals.remove_from(block, counting)).rows):
                yield kept

    def _parse_block(self, block: Block, bad_rows: BadRows) -> Iterator[pa.RecordBatch]:
        table, layout, first = self._table(block), self.layout, not self.rows
        day = self._dates.days(block, table, self._blocks)
        fields: dict[str, Any] = {"day": day}
        if self._report_dates:
            reported = self._report_dates.days(block, table, self._blocks)
            fields["report_day"] = np.where(reported == NO_DAY, day, reported)
            self.no_report_date += int(np.count_nonzero(reported == NO_DAY))
        codes = self.codes.read(table, skip=layout.wide_field if layout.wide_columns else None)
        # In a count table, a row whose only error is its count stays as a missing count. Dropped, it would be a zero.
        unusable = table.bad() if self.kind == "count table" else None
        if first:
            self._inspect_first_rows(block)
        if "count" in layout.columns:
            fields["count"] = table.values("count", self._count, MISSING_COUNT, np.int32)
        if "denominator" in layout.columns:
            fields["denominator"] = self._denominators(table, fields.get("count"))
        if "id" in layout.columns:
            fields["id"] = self._ids(block, table)
        if self.kind == "reports with ids" and "revision" in layout.columns:
            fields["revision"] = table.values("revision", self._revision, 0, np.int64)
        elif self.kind == "case list":
            fields["number"] = np.arange(self.rows + 1, self.rows + 1 + len(day))
        self.rows += len(day)

        with_errors = table.bad()
        bad = with_errors if unusable is None else unusable
        self.any_good |= not with_errors.all()
        if layout.wide_columns:
            counts, empty_rows = self._wide_counts(block, table)
            with_errors = table.bad() & ~(bad & empty_rows)  # A sheet may list weeks that are still to come.
        elif self.kind == "count table":
            with_errors &= ~self._unlabelled_total(block, bad, fields["count"])
        bad_rows.advice = self._advice()
        bad_rows.add_rows(table, block, with_errors)
        if bad.all():
            return
        if bad.any():
            block, fields = block.filter(~bad), {name: _filter(values, ~bad) for name, values in fields.items()}
            codes = {name: _filter(values, ~bad) for name, values in codes.items()}

        self.days.add(fields["day"])
        if "region" in layout.columns:
            self._no_region += self.codes.count_unknown("region", codes)

        if layout.wide_columns:
            yield self._wide_batch(block, fields, codes, counts[:, ~bad])
        elif self._visits:
            for name, ids, count in self._visits.reports(block, fields["id"]):
                condition = {"condition": self.codes.read_names("condition", [name]).repeat(len(ids))} if name else {}
                if self._visits.has_syndromes and self._settings.wants_denominator():
                    fields["denominator"] = np.ones(len(ids), dtype=np.int32)
                yield self._batch(block, fields | {"id": ids, "count": count}, codes | condition)
        else:
            yield self._batch(block, fields, codes)

    def _inspect_first_rows(self, block: Block) -> None:
        """Look for what a spreadsheet has done to a whole column: three decimals in counts, or rounded ids."""
        head, columns = block.head(SAMPLE_ROWS), self.layout.columns
        self._head = head
        if self._holds_counts(head):
            adds_up = bool(self.layout.wide_columns) and self.layout.wide_field not in self.codes.cells
            self.groups = RowGroups(self._grid, self.layout, head, adds_up)
        positions = [columns["count"]] if "count" in columns else self.layout.wide_columns
        self._decimal_point = any(shows_decimal_point(head.encoded(pos).cells) for pos in positions)
        ids = head.text(columns["id"]).to_pylist() if "id" in columns else ()
        if rounded := next(filter(_ROUNDED_ID.fullmatch, ids), None):
            warn(
                f"{self._grid.name}: ids such as {quote(rounded)} were rounded by a spreadsheet, so different cases "
                "may count as one. Export them as text, or give --column id= to count every row."
            )

    def _holds_counts(self, head: Block) -> bool:
        """Say whether this is a table of counts. One whose rows have ids is, unless each is one case or a revision."""
        columns = self.layout.columns
        if self.kind != "reports with ids" or "count" not in columns:
            return self.kind == "count table"
        plain = not self._settings.input.cumulative and {"", "0", "1"}.issuperset(head.encoded(columns["count"]).cells)
        return "revision" not in columns and not plain

    def _unlabelled_total(self, block: Block, bad: NDArray[np.bool_], counts: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Return a mask that marks the last row if it holds nothing but the sum of all the counts."""
        found = np.zeros(len(bad), dtype=bool)
        self._cases += int(np.maximum(counts[~bad] if bad.any() else counts, 0).sum())
        if bad[-1] and counts[-1] == self._cases and block.rows[-1] not in block.broken:
            filled = sum(bool(block.text(pos)[-1].as_py()) for pos in range(len(self._grid.names)))
            found[-1] = filled == 1
            self.totals.left_out += int(found[-1])
            self.rows -= int(found[-1])
        return found

    def _table(self, block: Block) -> FieldTable:
        """Collect the columns that are parsed cell by cell. The dates are added later, and ids are not parsed."""
        read = {*self._settings.strata, "condition", "region", "source", "count", "denominator", "revision", "age"}
        columns = {name: block.encoded(pos) for name, pos in self.layout.columns.items() if name in read}
        if "age_unit" in self.layout.columns and "age" in columns:
            units = block.encoded(self.layout.columns["age_unit"])
            columns["age"] = combine_columns([columns["age"], units], with_unit)
        labels = labels_of(self._grid, self.layout.columns)
        return FieldTable(self._grid.name, columns, block.rows, self._grid.decimal_comma, labels, block.broken)

    def _batch(self, block: Block, fields: dict[str, Any], codes: Codes) -> pa.RecordBatch:
        numbers = self.codes.series_source_numbers(codes, len(fields["day"]))
        groups = {"group": self.groups.numbers(block, numbers)} if self.groups and self.groups.columns else {}
        # The reports of a wide table go through the block's rows once for each column.
        rows = {"row": np.resize(self.keep_rows(block), len(numbers))} if self.keep_rows else {}
        return pa.record_batch({"series_source": numbers, **fields, **groups, **rows})

    def _wide_counts(self, block: Block, table: FieldTable) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Return a wide table's counts, with one row for each of its columns, and a mask of its rows that have none."""
        counts, empty_rows = [], np.ones(len(block.rows), dtype=bool)
        for pos in self.layout.wide_columns:
            key = f"column {pos}"
            table.columns[key], table.labels[key] = block.encoded(pos), self._grid.names[pos]
            counts.append(table.values(key, self._count, MISSING_COUNT, np.int32))
            empty_rows &= (empty := ~table.columns[key].where(bool))
            self._empty_counts += int(empty.sum())
        return np.array(counts), empty_rows & ~block.is_broken()

    def _wide_batch(
        self, block: Block, fields: dict[str, Any], codes: Codes, counts: NDArray[np.int32]
    ) -> pa.RecordBatch:
        """Make one report of each cell of a wide table."""
        (columns, rows), field = counts.shape, self.layout.wide_field
        codes = {name: each if isinstance(each, int) else np.tile(each, columns) for name, each in codes.items()}
        codes[field] = self.codes.read_names(field, self._wide_names).repeat(rows)
        fields = {name: np.tile(values, columns) for name, values in fields.items()}
        return self._batch(block, fields | {"count": counts.ravel()}, codes)

    def _read_count(self, cell: str) -> int:
        if cell in self._missing:
            return MISSING_COUNT
        empty = self._settings.input.empty_count or ("zero" if self.layout.dialect.empty_is_zero else "missing")
        self._empty_counts += cell in DASHES
        if (not cell or cell in DASHES) and empty == "zero":
            return 0
        if self._decimal_point:
            cell = re.sub(r"^(\d+\.\d{3})$", r"\g<1>0", cell)
        try:
            number = read_whole_number(cell, self._grid.decimal_comma, MAX_COUNT)
        except ValueError:
            if len(self._marks) <= _MOST_MARKS and _MARK.fullmatch(cell):
                self._marks.add(cell)
            raise
        return MISSING_COUNT if number is None else number

    def _denominators(self, table: FieldTable, counts: NDArray[np.int32] | None) -> NDArray[np.int32]:
        """Return each row's denominator, with 0 where it has none."""
        layout, label = self.layout, table.labels.get("denominator", "denominator")
        if layout.wide_columns or self._settings.input.cumulative:
            kind = "a wide table" if layout.wide_columns else "running totals"
            raise InputError(
                f"{self._grid.name}: {quote(label)} cannot be the denominator of {kind}. Give each count of new cases "
                "and its denominator a row of their own."
            )
        values: NDArray[np.int32] = table.values("denominator", self._count, 0, np.int32).clip(0)
        if counts is not None:
            too_low = (values > 0) & (values < counts)
            table.add_error(too_low, lambda pos: f"{label} {values[pos]} is less than the count, {counts[pos]}")
        return values

    def _revision(self, cell: str) -> int:
        return read_whole_number(cell, self._grid.decimal_comma, MAX_REVISION) or 0

    def _ids(self, block: Block, table: FieldTable) -> pa.Array:
        ids, label = block.text(self.layout.columns["id"]), table.labels.get("id", "id")
        lengths = pc.binary_length(ids).to_numpy()
        missing, long = lengths <= max(map(len, MISSING_MARKS)), lengths > MAX_ID_LENGTH
        if missing.any():
            missing[missing] = np.asarray(pc.is_in(ids.filter(missing), pa.array(MISSING_MARKS)))
        if long.any():
            long[long] = pc.utf8_length(ids.filter(long)).to_numpy() > MAX_ID_LENGTH
        table.add_error(missing & (lengths == 0), lambda _: f"{label} is empty")
        table.add_error(missing & (lengths > 0), lambda pos: f"{label} {quote(str(ids[pos]))} is missing")
        chars, starts = string_buffers(ids)
        if (chars[starts[0] : starts[-1]] == ord("#")).any():  # This is far quicker than looking up every id.
            errors = np.asarray(pc.is_in(ids, pa.array(ERROR_CELLS)))
            table.add_error(errors, lambda pos: f"{label} {quote(str(ids[pos]))} {IS_AN_ERROR_CELL}")
        table.add_error(long, lambda pos: f"{label} {quote(str(ids[pos]))} is longer than {MAX_ID_LENGTH} characters")
        return ids


def _filter(values: Any, keep: NDArray[np.bool_]) -> Any:
    if isinstance(values, int):
        return values
    return values.filter(keep) if isinstance(values, pa.Array) else values[keep]
