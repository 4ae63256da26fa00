"""The one reader of reports from files. Every file is checked before any report is used."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import pandas as pd
from msgspec import structs

from stream_detect.ingest.checks import coverage
from stream_detect.ingest.checks.bad_rows import BadRows
from stream_detect.ingest.formats.archives import STANDARD_INPUT, head_of, open_unpacked, size_of
from stream_detect.ingest.formats.dataframes import frame_grid
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import Grid, NoHeaderError
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.hl7.adt import VisitReader
from stream_detect.ingest.hl7.batch_files import HEAD_BYTES, is_hl7, read_batch, report_frame
from stream_detect.ingest.hl7.visit_ids import read_visit_key
from stream_detect.ingest.hl7.visits import Visit
from stream_detect.ingest.layout.column_roles import NAME_THE_DATES, check_fields
from stream_detect.ingest.layout.header_row import find_header
from stream_detect.ingest.layout.unpivot import upright
from stream_detect.ingest.parse.date_columns import YEAR_IN_A_NAME
from stream_detect.ingest.parse.normalize_codes import unified
from stream_detect.ingest.parse.reports import Kind, ReportCells
from stream_detect.ingest.spill import Scratch, Stored
from stream_detect.model.errors import InputError, quote
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.resolved import ResolvedSettings


@dataclass(frozen=True)
class ReportRows:
    """One file's reports, in the batches that `ReportCells` describes.

    A count table has no `id` or `revision` yet: they come from its rows' content and the time of sending.
    """

    name: str
    kind: Kind
    series_sources: Sequence[SeriesSource]
    batches: Sequence[Stored]
    id_prefix: str  # of a case list: from its content, so the same list counts once and different lists add up
    days: Mapping[int, int]  # the rows of each
    no_report_date: int  # rows


class ReportReader:
    """Only with `publishing` are the reports' ids fit to be sent. `stdin_name` is the name of standard input."""

    def __init__(
        self,
        settings: ResolvedSettings,
        today: dt.date,
        *,
        skip_invalid: bool = False,
        publishing: bool = False,
        stdin_name: str = "",
    ) -> None:
        check_fields(settings.input.columns, settings)
        self.notes: list[str] = []  # how each file was understood
        self.bad_rows: list[tuple[str, BadRows]] = []  # of the files that have some, with their stems
        self._settings, self._today = settings, today
        self._skip, self._publishing, self._stdin_name = skip_invalid, publishing, stdin_name
        self._find = partial(find_header, mapped=settings.input.columns)
        self._scratch = Scratch()
        self._stems: dict[str, str] = {}  # by condition, the name that gave it
        self._hl7: VisitReader | None = None

    def read_files(self, paths: Sequence[Path]) -> list[ReportRows]:
        if not paths:
            raise InputError("no file was given")
        if list(paths).count(STANDARD_INPUT) > 1:
            raise InputError("standard input can be read only once")
        tables, visits = [], []
        for path in paths:
            name = self._stdin_name or "standard input" if path == STANDARD_INPUT else str(path)
            stem = stem_of(Path(self._stdin_name or "cases") if path == STANDARD_INPUT else path)
            with open_unpacked(path, name) as file, _needing_dates(name):
                if is_hl7(head_of(file, HEAD_BYTES)):
                    visits += self._read_hl7(file, name, stem)
                else:
                    grid = grid_of(file, name, self._find, self._settings.input)
                    # Ids tell a list from the same list again, and take a tenth of the time.
                    told_apart = self._publishing or len(paths) > 1
                    tables.append(self._read(grid, stem, condition_from_stem(stem), told_apart))
        tables = self._spelt_alike(tables)
        # A visit's messages may be in several files. Their codes stay as the listener would publish them.
        if self._hl7 and len(frame := report_frame(visits, self._hl7, self._settings, self._today)):
            as_they_are = structs.replace(self._settings, input=InputSettings())
            reader = ReportReader(as_they_are, self._today)
            tables.append(reader._read(frame_grid(frame, "HL7", reader._find), "", ""))
        if not tables:
            raise InputError(
                f"{', '.join(map(str, paths))}: no HL7 message is of a visit with a complaint or diagnosis"
            )
        self._warn_of_coverage(tables)
        return tables

    def read_frame(self, frame: pd.DataFrame, condition: str, name: str) -> ReportRows:
        with _needing_dates(name):
            tables = self._spelt_alike([self._read(frame_grid(frame, name, self._find), "", condition)])
        self._warn_of_coverage(tables)
        return tables[0]

    def _warn_of_coverage(self, tables: Sequence[ReportRows]) -> None:
        calendar, days = self._settings.calendar, {day for table in tables for day in table.days}
        for table in tables:
            coverage.warn_of_longer_periods(table.name, table.days, calendar)
        coverage.warn_of_holes(days, calendar)
        lists = {table.id_prefix: table for table in tables if table.kind == "case list"}
        coverage.warn_of_overlaps(
            [coverage.CaseList(each.name, each.series_sources, each.days) for each in lists.values()]
        )
        coverage.warn_of_split_conditions(self._stems)

    def _spelt_alike(self, tables: Sequence[ReportRows]) -> list[ReportRows]:
        series_sources = unified([(table.series_sources, table.batches) for table in tables], self._settings)
        return [replace(table, series_sources=each) for table, each in zip(tables, series_sources, strict=True)]

    def _read(self, grid: Grid, stem: str, condition: str, told_apart: bool = True) -> ReportRows:
        grid = upright(grid)
        cells = ReportCells(grid, self._settings, self._today, stem, condition, self._publishing)
        bad_rows = BadRows(grid.name, grid.header.names, self._skip)
        batches = [self._scratch.put(batch) for batch in cells.batches(bad_rows)]
        self._check(bad_rows, stem, cells.any_good)
        if not batches:
            raise InputError(f"{grid.name}: has only totals and empty rows")
        cells.warn()
        dialect, totals = cells.layout.dialect.name, cells.totals.left_out
        by_name = cells.codes.conditions() == [condition] and "condition" not in cells.layout.columns
        if by_name:
            self._stems[condition] = stem
        self.notes.append(
            f"{grid.name}: {f'{dialect}, ' if dialect else ''}{cells.rows:,} rows, read as {cells.kind} "
            f"({cells.layout.described(grid)}){f' of {quote(condition)}' if by_name else ''}"
            f"{f'; {totals:,} rows of totals are left out' if totals else ''}"
        )
        prefix = ""
        if cells.kind == "case list" and told_apart:  # whose conditions may come from its name
            conditions = "\n".join(cells.codes.conditions())
            prefix = f"list-{grid.fingerprint(conditions.encode())}-"
        days = cells.days.whole()
        undated = cells.no_report_date if "report_date" in cells.layout.columns else days.total()
        return ReportRows(grid.name, cells.kind, cells.codes.series_sources, batches, prefix, days, undated)

    def _read_hl7(self, file: IO[bytes], name: str, stem: str) -> list[Visit]:
        if size_of(file) > MAX_WHOLE_BYTES:
            raise InputError(f"{name}: is larger than the limit of {MAX_WHOLE_BYTES // 2**20:,} MiB for HL7")
        self._hl7 = self._hl7 or VisitReader(self._settings, read_visit_key(publishing=self._publishing))
        content, now = head_of(file, size_of(file)), dt.datetime.now(dt.UTC)
        batch = read_batch(content, name, self._hl7, now, self._settings.input.encoding)
        bad_rows = BadRows(name, (), self._skip)
        bad_rows.note_messages(batch.problems)
        self._check(bad_rows, stem, any_good=True)
        ignored = f"; {batch.ignored:,} of other events are left out" if batch.ignored else ""
        self.notes.append(f"{name}: {len(batch.visits):,} HL7 messages, read as visits{ignored}")
        return batch.visits

    def _check(self, bad_rows: BadRows, stem: str, any_good: bool) -> None:
        bad_rows.check(any_good)
        if bad_rows.count:
            self.bad_rows.append((stem, bad_rows))


@contextmanager
def _needing_dates(name: str) -> Iterator[None]:
    try:
        yield
    except NoHeaderError as error:
        raise error.naming(name, "date", f". {NAME_THE_DATES}") from None


def rows_from_file(path: Path, settings: ResolvedSettings, today: dt.date) -> ReportRows:
    return ReportReader(settings, today, publishing=True).read_files([path])[0]


def rows_from_frame(
    frame: pd.DataFrame, settings: ResolvedSettings, today: dt.date, condition: str, name: str = "the DataFrame"
) -> ReportRows:
    return ReportReader(settings, today).read_frame(frame, condition, name)


def stem_of(path: Path) -> str:
    """`measles.csv.gz` is `measles`, and so is `measles.invalid.csv`, whose rows may be mended and sent."""
    packed = path.suffix.lower() in (".gz", ".gzip", ".zip") and re.search(r"\.[A-Za-z]\w{1,6}$", path.stem)
    return re.sub(r"\.invalid(-\d+)?$", "", Path(path.stem).stem if packed else path.stem)


def condition_from_stem(stem: str) -> str:
    """`salmonella_2020`, `2020-salmonella` and `salmonella_2020-21` are all `salmonella`."""
    stem = re.sub(r"(?<!\d)(\d\d(\d\d))[-_–](\d\d)(?![-_.]?\d)", _first_year_of_a_season, stem)
    return re.sub(rf"[-_. ]*{YEAR_IN_A_NAME.pattern}", "", stem).strip("-_. ") or "cases"


def _first_year_of_a_season(years: re.Match[str]) -> str:
    return years[1] if int(years[3]) == (int(years[2]) + 1) % 100 else years[0]
