"""Record how one table was read, for its summary line and for `detect --explain`."""

from dataclasses import dataclass

from stream_detect.ingest.checks.bad_rows import BadRows
from stream_detect.ingest.count_tables.steps import Findings
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.report_rows import ReportRows


@dataclass(frozen=True)
class ReadingRecord:
    """This holds the decisions that were made about one table.

    Attributes:
        names: The names of its columns.
        summed: The names of the unread columns that tell rows apart, whose rows are added up.
        not_chosen: The number of rows that `--where` left out.
        declared_totals: The number of rows that are totals by `--total`, or by having `Total` for a date.
        total_columns: The names of a wide table's columns that are totals by their name or by `--total`.
        date_order: The order of day and month, if the dates have one.
    """

    rows: ReportRows
    names: list[str]
    layout: Layout
    summed: list[str]
    not_chosen: int
    declared_totals: int
    total_columns: list[str]
    bad_rows: BadRows
    findings: Findings
    date_order: str | None
