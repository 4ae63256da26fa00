"""Read files and DataFrames into reports. Every command uses this, and checks all its files before it uses any."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

from msgspec import structs

from stream_detect.ingest.cases.kept_rows import KeptRows
from stream_detect.ingest.checks import coverage
from stream_detect.ingest.checks.bad_rows import BadRows, BadRowsError
from stream_detect.ingest.count_tables.count_table import CountTable
from stream_detect.ingest.count_tables.dimensions import count_table_of
from stream_detect.ingest.count_tables.measures import check_measures
from stream_detect.ingest.count_tables.steps import Findings, settle_counts
from stream_detect.ingest.formats.archives import STANDARD_INPUT, head_of, open_unpacked, size_of
from stream_detect.ingest.formats.dataframes import frame_grid
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import CellGrid, requiring_column
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.hl7.recognition import HEAD_BYTES, is_hl7
from stream_detect.ingest.hl7.visit_ids import read_visit_key
from stream_detect.ingest.layout.chosen_rows import ChosenRows
from stream_detect.ingest.layout.column_roles import check_fields
from stream_detect.ingest.layout.find_dates import NAME_THE_DATES
from stream_detect.ingest.layout.header_row import find_header
from stream_detect.ingest.layout.unpivot import unpivot
from stream_detect.ingest.parse.date_columns import YEAR_IN_A_NAME
from stream_detect.ingest.parse.normalize_codes import unify_spellings
from stream_detect.ingest.parse.reports import ReportParser
from stream_detect.ingest.reading_record import ReadingRecord
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.ingest.spill import SpillFile
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.slow_imports import pd

if TYPE_CHECKING:  # These modules are imported only for a file of HL7 messages.
    from stream_detect.ingest.hl7.batch_files import BatchContents, Remember
    from stream_detect.ingest.hl7.message_reader import MessageReader


class ReportReader:
    """A reader turns the files of one command into reports, and warns of anything doubtful in them.

    Args:
        today: The last day that a report may have. A later date is an error.
        skip_invalid: Whether to set bad rows aside in `bad_rows`, instead of raising `BadRowsError`.
        publishing: Whether the reports will be sent to Kafka. Only then are their ids fit to be sent.
        stdin_name: A file name for standard input, which gives it a condition and a year.
        remember: This shares laboratory results with other runs, so that a patient counts once in all of them.
        kept_rows: If it is given, it keeps all cells of the rows that are read, and their reports.
    """

    def __init__(
        self,
        settings: ResolvedSettings,
        today: dt.date,
        *,
        skip_invalid: bool = False,
        publishing: bool = False,
        stdin_name: str = "",
        remember: "Remember | None" = None,
        kept_rows: KeptRows | None = None,
    ) -> None:
        check_fields(settings.input.columns, settings)
        self.notes: list[str] = []  # Each line says how one file was understood.
        self.records: list[ReadingRecord] = []
        self.bad_rows: list[tuple[str, BadRows]] = []  # Each is paired with the stem of its file's name.
        self._settings, self._today = settings, today
        self._skip, self._publishing, self._stdin_name = skip_invalid, publishing, stdin_name
        self._find = partial(find_header, mapped=settings.input.columns)
        self._spill = SpillFile()
        self._stems: dict[str, str] = {}  # This maps a condition to the file name that it was taken from.
        self._hl7: MessageReader | None = None
        self._remember, self._kept_rows = remember, kept_rows

    def read_files(self, paths: Sequence[Path]) -> list[ReportRows]:
        """Return the reports of each file. The messages of all HL7 files are merged, and come last."""
        if not paths:
            raise InputError("no file was given")
        if list(paths).count(STANDARD_INPUT) > 1:
            raise InputError("standard input can be read only once")
        tables, batches = [], []
        for path in paths:
            name, stem = str(path), stem_of(path)
            if path == STANDARD_INPUT:
                name, stem = self._stdin_name or "standard input", stem_of(Path(self._stdin_name or "cases"))
            with open_unpacked(path, name) as file, requiring_column(name, "date", f". {NAME_THE_DATES}"):
                if is_hl7(head_of(file, HEAD_BYTES)):
                    _warn_of_options_for_tables(name, self._settings.input)
                    batches.append(self._read_hl7(file, name, stem))
                else:
                    grid = grid_of(file, name, self._find, self._settings.input)
                    # A case list's ids only serve to recognise the same list again, and add a tenth to the time.
                    with_ids = self._publishing or len(paths) > 1
                    tables.append(self._read(grid, stem, condition_from_stem(stem), with_ids))
        tables = unify_spellings(tables, self._settings)
        if self._hl7:
            tables += self._merge_hl7(batches, self._hl7)
        if not tables:
            names = ", ".join(map(str, paths))
            raise InputError(f"{names}: no HL7 message has a complaint, a diagnosis or a result of a listed test")
        self._warn_of_coverage(tables)
        if self._kept_rows:
            self._kept_rows.reports = tables
        return tables

    def read_frame(self, frame: "pd.DataFrame", condition: str) -> ReportRows:
        """Return a DataFrame's reports. `condition` is used if it has no such column."""
        name = "the DataFrame"
        with requiring_column(name, "date", f". {NAME_THE_DATES}"):
            tables = unify_spellings([self._read(frame_grid(frame, name, self._find), "", condition)], self._settings)
        self._warn_of_coverage(tables)
        return tables[0]

    def _warn_of_coverage(self, tables: Sequence[ReportRows]) -> None:
        calendar, days = self._settings.calendar, {day for table in tables for day in table.days}
        for table in tables:
            coverage.warn_of_longer_periods(table.name, table.days, calendar)
        coverage.warn_of_gaps(days, calendar)
        lists = {table.id_prefix: table for table in tables if table.kind == "case list"}
        coverage.warn_of_overlaps(list(lists.values()))
        coverage.warn_of_split_conditions(self._stems)

    def _read(
        self, grid: CellGrid, stem: str, condition: str, with_ids: bool = True, of_messages: bool = False
    ) -> ReportRows:
        """Parse one table. `stem` may give its year, and `condition` is used if it has no such column."""
        chosen = ChosenRows(grid, self._settings)
        grid = unpivot(chosen.grid)
        parser = ReportParser(grid, self._settings, self._today, stem, condition, self._publishing)
        parser.keep_rows = self._kept_rows.keeper(grid, of_messages) if self._kept_rows else None
        bad_rows = BadRows(grid.name, grid.header.names, self._skip)
        rows, table = self._parse(parser, grid, bad_rows)
        self._check_bad_rows(bad_rows, stem, parser.any_good)
        if not rows.batches:
            raise InputError(f"{grid.name}: has only totals and empty rows")
        parser.warn()
        chosen.warn_of_unseen()
        layout, findings = parser.layout, Findings()
        if table:
            count_name = grid.names[layout.columns["count"]] if "count" in layout.columns else ""
            rows, findings = settle_counts(table, rows, layout, count_name, self._settings)
        elif self._settings.input.cumulative:
            raise InputError(f"{grid.name}: --cumulative needs a table of counts. Name them with --column count=NAME.")
        parser.codes.warn_of_odd_codes(rows.series_sources, findings.named)
        if parser.kind == "case list" and with_ids:  # The conditions may come from the file's name.
            identity = "\n".join(parser.codes.conditions()) + chosen.identity
            rows = replace(rows, id_prefix=f"list-{grid.fingerprint(identity.encode())}-")
        summed = [each.name for each in table.dimensions if each.is_key and not each.is_read] if table else []
        record = ReadingRecord(
            rows,
            grid.names,
            layout,
            summed,
            chosen.left_out,
            parser.totals.left_out,
            parser.totals.columns_left_out,
            bad_rows,
            findings,
            parser.date_order,
        )
        self.records.append(record)
        by_name = parser.codes.conditions() == [condition] and "condition" not in layout.columns
        if by_name:
            self._stems[condition] = stem
        self.notes.append(_note(record, grid, parser.rows, condition if by_name else ""))
        return rows

    def _parse(self, parser: ReportParser, grid: CellGrid, bad_rows: BadRows) -> tuple[ReportRows, CountTable | None]:
        """Read every row. Refuse a table of shares or of several measures before its bad rows, which that explains."""
        batches, stopped = [], None
        try:
            for batch in parser.batches(bad_rows):
                batches.append(self._spill.put(batch))
        except BadRowsError as error:
            stopped = error
        days = parser.days.totals()
        undated = parser.no_report_date if "report_date" in parser.layout.columns else days.total()
        rows = ReportRows(grid.name, parser.kind, parser.codes.series_sources, batches, "", days, undated)
        if table := count_table_of(rows, grid, parser, self._settings.regions):
            check_measures(table, self._settings.input.where, has_bad_rows=bool(bad_rows.count) and not self._skip)
        parser.refuse_shares()
        if stopped:
            raise stopped
        return rows, table

    def _merge_hl7(self, batches: Sequence["BatchContents"], messages: "MessageReader") -> list[ReportRows]:
        """Return a list with one table of the reports in all HL7 files, or an empty list if they hold no report.

        The files are merged because the messages of one visit may be spread over several of them.
        """
        from stream_detect.ingest.hl7.batch_files import report_frame

        if not len(frame := report_frame(batches, messages, self._today, self._remember)):
            return []
        # The codes stay as the listener would publish them.
        plain_settings = structs.replace(self._settings, input=InputSettings())
        reader = ReportReader(plain_settings, self._today, kept_rows=self._kept_rows)
        return [reader._read(frame_grid(frame, "HL7", reader._find), "", "", of_messages=True)]

    def _read_hl7(self, file: IO[bytes], name: str, stem: str) -> "BatchContents":
        from stream_detect.ingest.hl7.batch_files import read_batch
        from stream_detect.ingest.hl7.message_reader import MessageReader

        if size_of(file) > MAX_WHOLE_BYTES:
            raise InputError(f"{name}: is larger than the limit of {MAX_WHOLE_BYTES // 2**20:,} MiB for HL7")
        note = self._kept_rows.note_identifiers if self._kept_rows else None
        self._hl7 = self._hl7 or MessageReader(self._settings, read_visit_key(publishing=self._publishing), note)
        batch = read_batch(head_of(file, size_of(file)), name, self._hl7, dt.datetime.now(dt.UTC))
        bad_rows = BadRows(name, (), self._skip)
        bad_rows.add_messages(batch.problems)
        self._check_bad_rows(bad_rows, stem, any_good=True)
        self.notes.append(f"{name}: {batch.describe()}")
        return batch

    def _check_bad_rows(self, bad_rows: BadRows, stem: str, any_good: bool) -> None:
        bad_rows.check(any_good)
        if bad_rows.count:
            self.bad_rows.append((stem, bad_rows))


def _warn_of_options_for_tables(name: str, options: InputSettings) -> None:
    if given := [key for key in ("where", "cumulative", "missing") if getattr(options, key)]:
        warn(f"{name}: holds HL7 messages, so --{given[0]} and input.{given[0]} have no effect on it")


def _note(record: ReadingRecord, grid: CellGrid, rows: int, condition: str) -> str:
    """Say in one line how a table was understood. `condition` is given if it comes from the file's name."""
    layout, overlapping = record.layout, record.findings.left_out
    read = f"{rows:,} rows, read as {record.rows.kind} ({layout.describe(grid)})"
    facts = [
        ", ".join(filter(None, [layout.dialect.name, f"{read} of {quote(condition)}" if condition else read])),
        record.not_chosen and f"--where leaves out {record.not_chosen:,} rows",
        record.declared_totals and f"{record.declared_totals:,} rows of totals are left out",
        overlapping and f"{overlapping:,} counts are left out, because totals and their parts overlap",
        *layout.describe_alternatives(grid),
    ]
    return f"{grid.name}: {'; '.join(fact for fact in facts if fact)}"


def rows_from_file(path: Path, settings: ResolvedSettings, today: dt.date) -> ReportRows:
    """Read one file, with ids that are fit to be sent to Kafka."""
    return ReportReader(settings, today, publishing=True).read_files([path])[0]


def rows_from_frame(frame: "pd.DataFrame", settings: ResolvedSettings, today: dt.date, condition: str) -> ReportRows:
    """Read one DataFrame. `condition` is used if it has no such column."""
    return ReportReader(settings, today).read_frame(frame, condition)


def stem_of(path: Path) -> str:
    """Return a file's name without its suffixes.

    Both `measles.csv.gz` and `measles.invalid.csv` give `measles`, so that skipped rows can be mended and sent.
    """
    packed = path.suffix.lower() in (".gz", ".gzip", ".zip") and re.search(r"\.[A-Za-z]\w{1,6}$", path.stem)
    return re.sub(r"\.invalid(-\d+)?$", "", Path(path.stem).stem if packed else path.stem)


def condition_from_stem(stem: str) -> str:
    """Return a file's stem without its year or season, so that `salmonella_2020-21` gives `salmonella`."""
    stem = re.sub(r"(?<!\d)(\d\d(\d\d))[-_–](\d\d)(?![-_.]?\d)", _first_year_of_a_season, stem)
    return re.sub(rf"[-_. ]*{YEAR_IN_A_NAME.pattern}", "", stem).strip("-_. ") or "cases"


def _first_year_of_a_season(years: re.Match[str]) -> str:
    return years[1] if int(years[3]) == (int(years[2]) + 1) % 100 else years[0]
