"""Take a parsed table of counts through the steps that make its counts new cases, each of which counts once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from stream_detect.ingest.checks.coverage import RowsByDay
from stream_detect.ingest.count_tables.absent_rows import add_missing_rows, warn_of_absent_rows
from stream_detect.ingest.count_tables.count_once import RowChoice
from stream_detect.ingest.count_tables.count_table import Cells, CountTable, Mask, with_column
from stream_detect.ingest.count_tables.find_totals import Totals, TotalSearch
from stream_detect.ingest.count_tables.overlap_warnings import (
    warn_of_other_overlaps,
    warn_of_possible_totals,
    warn_of_totals,
)
from stream_detect.ingest.count_tables.running_totals import NewCases, look_cumulative
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.model.errors import quote, warn
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings


@dataclass
class Findings:
    """This is what the steps found in one table.

    Attributes:
        left_out: The number of counts that were left out because they overlap others.
        totals: For each dimension whose totals were all left out, their labels.
        where: For each dimension of which only a total was kept, its label.
        mixed: The dimensions in which totals were kept in some places and their parts in others.
        named: Every label that was found to be, or may be, a total.
    """

    left_out: int = 0
    totals: dict[str, list[str]] = field(default_factory=dict)
    where: dict[str, str] = field(default_factory=dict)
    mixed: list[str] = field(default_factory=list)
    named: set[str] = field(default_factory=set)
    looks_cumulative: bool = False


def settle_counts(
    table: CountTable, rows: ReportRows, layout: Layout, count_name: str, settings: ResolvedSettings
) -> tuple[ReportRows, Findings]:
    """Return the reports as they are to be counted, and what was found. Warn of whatever the file does not settle.

    Args:
        table: The same reports as `rows`, with their groups.
        count_name: The name of the column of counts. It is empty for a wide table.
    """
    options, findings, parsed = settings.input, Findings(), table.batches
    if options.cumulative:
        NewCases(table, settings.calendar).apply()
    elif options.cumulative is None and look_cumulative(table, count_name):
        findings.looks_cumulative = True
        warn(
            f"{table.name}: the counts{f' in {quote(count_name)}' if count_name else ''} look cumulative, since they "
            "hardly ever fall, but they are read as new cases. If they are running totals, give --cumulative, and if "
            "they are not, --no-cumulative."
        )
    search = TotalSearch(table, settings.regions, layout.dialect.totals, findings.looks_cumulative)
    if options.find_totals:
        _count_once(search, findings, settings)
        warn_of_other_overlaps(table, "report_date" in layout.columns or "id" in layout.columns)
    if rows.kind == "count table" and options.absent_rows == "missing":
        add_missing_rows(table)
    elif rows.kind == "count table" and not options.absent_rows and "report_date" not in layout.columns:
        warn_of_absent_rows(table, settings)
    if table.batches is parsed:
        return replace(rows, series_sources=table.series_sources), findings
    return _as_report_rows(table, rows), findings


def _count_once(search: TotalSearch, findings: Findings, settings: ResolvedSettings) -> None:
    """Find the totals of every dimension, and leave out the rows that overlap others."""
    table = search.table
    found = [search.within_contexts(dimension) for dimension in search.dimensions]
    if len(found) > 1 and (unsettled := [pos for pos, totals in enumerate(found) if not totals.sure]):
        cells = table.sample
        if any(totals.sure for totals in found):
            kept = RowChoice(table, found).chosen(cells)
            cells = Cells(np.where(kept, cells.counts, 0), cells.rows * kept)
        for pos in unsettled:
            totals = search.across_contexts(found[pos].dimension, cells)
            found[pos] = totals if totals.sure or not found[pos].doubtful else found[pos]
    for totals in found:
        findings.named.update(totals.dimension.labels[label] for label in (*totals.sure, *totals.doubtful))
        warn_of_possible_totals(table.name, totals)
    if found := [totals for totals in found if totals.sure]:
        (choice := RowChoice(table, found)).apply()
        findings.left_out = int(choice.left_out.sum())
        for totals in found:
            warn_of_totals(table.name, totals, choice)
            _record(totals, choice, findings)
            dimension = totals.dimension
            _make_unknown(table, dimension.name, np.isin(dimension.index, _grand_totals(totals, settings)), settings)
    for dimension in table.dimensions:  # An extract of an agency's national rows has no region.
        if dimension.name == "region" and dimension.is_read and len(dimension.labels) == 1:
            _make_unknown(table, "region", np.isin(dimension.index, list(search.known_labels(dimension))), settings)


def _record(totals: Totals, choice: RowChoice, findings: Findings) -> None:
    dimension = totals.dimension
    kept = set(dimension.index[choice.kept > 0].tolist())
    if kept.isdisjoint(totals.sure):
        findings.totals[dimension.name] = [dimension.labels[label] for label in totals.sure]
    elif len(kept) == 1 and not dimension.is_read:
        findings.where[dimension.name] = dimension.labels[kept.pop()]
    else:
        findings.mixed.append(dimension.name)


def _grand_totals(totals: Totals, settings: ResolvedSettings) -> Sequence[int]:
    """Return the label that stands for all others in a dimension that is read, unless it is a listed region."""
    dimension = totals.dimension
    listed: Collection[str] = settings.regions if dimension.name == "region" else ()
    grand = (label for label in totals.sure if dimension.is_read and totals.is_grand_total(label))
    return [label for label in grand if dimension.labels[label] not in listed]


def _make_unknown(table: CountTable, name: str, groups: Mask, settings: ResolvedSettings) -> None:
    """Give some groups the code `unknown` in a field, since a total does not say to which part its cases belong."""
    for number in np.unique(table.of_groups[groups]).tolist():
        series, source = table.series_sources[number]
        codes = [*series.codes, source]
        codes[["condition", "region", *settings.strata, "source"].index(name)] = UNKNOWN
        table.series_sources[number] = SeriesSource(SeriesKey(codes[0], codes[1], tuple(codes[2:-1])), codes[-1])


def _as_report_rows(table: CountTable, parsed: ReportRows) -> ReportRows:
    """Return the table's rows as reports, without the series sources that have no row left."""
    used, days = np.zeros(len(table.series_sources), dtype=bool), RowsByDay()
    for spilled in table.batches:
        used[(batch := spilled.load())["series_source"].to_numpy()] = True
        days.add(batch["day"].to_numpy())
    numbers = np.cumsum(used) - 1

    def renumbered(batch: pa.RecordBatch) -> pa.RecordBatch:
        return with_column(batch, "series_source", numbers[batch["series_source"].to_numpy()])

    if not used.all():
        table.rewrite(renumbered(spilled.load()) for spilled in table.batches)
    series_sources = [table.series_sources[number] for number in np.flatnonzero(used).tolist()]
    by_day = days.totals()
    undated = round(by_day.total() * parsed.no_report_date / sum(parsed.days.values()))
    return replace(parsed, series_sources=series_sources, batches=table.batches, days=by_day, no_report_date=undated)
