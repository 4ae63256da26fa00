"""Merge the reports of several files, in chunks that fit in memory.

This is where the rows of a count table are added up, and where the revisions of a report are put in order.
"""

import datetime as dt
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.factorize import factorize
from stream_detect.ingest.formats.grid import string_buffers
from stream_detect.ingest.messages import Ints
from stream_detect.ingest.report_rows import MISSING_COUNT, ReportRows
from stream_detect.ingest.spill import SpilledBatch, SpillFile
from stream_detect.methods.numerics.compiled import kernel
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.report import MAX_COUNT
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.ledger import Ledger, ReportColumns, delay_advice, write_ledger

CHUNK_ROWS = 250_000

_ROW_KEY = ("series_source", "day", "report_day")  # These columns identify a row of a count table.


class ReportChunk(NamedTuple):
    """A chunk holds some reports with all their revisions.

    Attributes:
        reports: The reports, sorted by identity and then by revision.
        ids: Their ids. A count table has nulls here, and a case list has the numbers that follow `id_prefix`.
    """

    reports: ReportColumns
    ids: pa.Array
    id_prefix: str = ""


class ReportChunks:
    """Iterate over this once to get the files' reports. It warns of conflicting rows at the end.

    A later count table replaces the rows that it shares with an earlier one. `now` gives the rows of count tables and
    visits their revision, so that a file that is sent later wins too.
    """

    def __init__(self, tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> None:
        self.series_sources = sorted({series_source for table in tables for series_source in table.series_sources})
        self._tables, self._calendar, self._sent_at = tables, settings.calendar, int(now.timestamp() * 1000)
        self._numbers = {series_source: number for number, series_source in enumerate(self.series_sources)}
        self.with_denominators = any(table.has_denominators for table in tables)
        self._lost_to_missing: Counter[str] = Counter()
        self._replaced, self._clashes, self._clashing_id = 0, 0, ""

    def __iter__(self) -> Iterator[ReportChunk]:
        delayed = total = 0.0
        for chunk in self._chunks():
            reports = chunk.reports
            total += np.nansum(reports.count)
            if (reports.report_day > reports.day).any():
                late = reports.buckets(self._calendar) > reports.periods(self._calendar)
                delayed += np.nansum(reports.count[late & (np.diff(reports.identity, prepend=-1) != 0)])
            yield chunk
        self._warn_of_conflicts()
        if advice := delay_advice(delayed, total, "cases"):
            warn(advice)

    def counted_rows(self) -> Iterator[tuple[ReportColumns, Ints]]:
        """Yield the rows that no later revision or file replaces, as reports and with their numbers in `KeptRows`."""
        for batch in self._batches(list(self._case_lists().values()), with_rows=True):
            yield self._with_rows(batch)
        for batch in self._split_by_id(("count table",), with_rows=True):
            identity, table = _groups(_arrays(batch, *_ROW_KEY)), batch["table"].to_numpy()
            np.maximum.at(latest := np.zeros(len(batch), dtype=table.dtype), identity, table)
            yield self._with_rows(batch.filter(table == latest[identity]))
        for batch in self._split_by_id(("reports with ids", "visits"), with_rows=True):
            identity = batch["id"].dictionary_encode().indices.to_numpy().astype(np.int64)
            reports, positions, _ = self._order_revisions(batch, identity, pa.array(np.arange(len(batch))))
            is_new = (np.diff(reports.identity, prepend=-1) != 0) | (np.diff(reports.revision, prepend=-1) != 0)
            is_last = np.diff(reports.identity[is_new], append=-1) != 0
            yield self._with_rows(batch.take(positions.filter(is_new).filter(is_last)))

    def _with_rows(self, batch: pa.RecordBatch) -> tuple[ReportColumns, Ints]:
        return self._columns(batch, np.arange(len(batch))), batch["row"].to_numpy()

    def _case_lists(self) -> dict[str, int]:
        """Return the number of each distinct case list, by the prefix of its ids."""
        return {table.id_prefix: number for number, table in enumerate(self._tables) if table.kind == "case list"}

    def _chunks(self) -> Iterator[ReportChunk]:
        for prefix, number in self._case_lists().items():
            for batch in self._batches([number]):
                yield ReportChunk(self._columns(batch, np.arange(len(batch))), batch["number"], prefix)
        for batch in self._split_by_id(("count table",)):
            yield self._sum_rows(batch)
        for batch in self._split_by_id(("reports with ids", "visits")):
            identity = batch["id"].dictionary_encode().indices.to_numpy().astype(np.int64)
            yield self._order_revisions(batch, identity, batch["id"])

    def _batches(self, numbers: Sequence[int], with_rows: bool = False) -> Iterator[pa.RecordBatch]:
        """Yield the batches of these files, with defaults filled in and series sources numbered across all files."""
        for number in numbers:
            table = self._tables[number]
            renumbered = np.array([self._numbers[each] for each in table.series_sources], dtype=np.int32)
            for spilled in table.batches:
                batch = spilled.load()
                given = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns = {
                    "series_source": renumbered.take(given["series_source"].to_numpy()),
                    "day": given["day"],
                    "report_day": given.get("report_day", given["day"]),
                    "count": given.get("count", np.ones(len(batch), dtype=np.int32)),
                }
                if self.with_denominators:
                    columns["denominator"] = given.get("denominator", np.zeros(len(batch), dtype=np.int32))
                if with_rows:  # A missing count that stands for an absent row has no number.
                    columns["row"] = given.get("row", np.full(len(batch), -1))
                if table.kind == "case list":
                    columns["number"] = given["number"]
                elif table.kind == "count table":
                    columns["table"] = np.full(len(batch), number, dtype=np.int32)
                elif table.kind == "visits":  # Within one file, a visit's row that has the syndrome wins.
                    columns |= {"id": given["id"], "revision": pc.add(given["count"], 2 * (self._sent_at + number))}
                else:
                    columns |= {"id": given["id"], "revision": given.get("revision", np.zeros(len(batch), np.int64))}
                yield pa.record_batch(columns)

    def _split_by_id(self, kinds: Sequence[str], with_rows: bool = False) -> Iterator[pa.RecordBatch]:
        """Yield the rows of these kinds of file in chunks, so that rows with the same id share a chunk."""
        numbers = [number for number, table in enumerate(self._tables) if table.kind in kinds]
        rows = sum(spilled.rows for number in numbers for spilled in self._tables[number].batches)
        if rows <= CHUNK_ROWS:
            if rows:
                yield pa.concat_batches(list(self._batches(numbers, with_rows)))
            return
        spill = SpillFile()
        chunks: list[list[SpilledBatch]] = [[] for _ in range(min(math.ceil(rows / CHUNK_ROWS), 2**16))]
        for batch in self._batches(numbers, with_rows):
            chunk = (_hashes(batch) % np.uint32(len(chunks))).astype(np.uint16)
            batch, sizes = batch.take(np.argsort(chunk, kind="stable")), np.bincount(chunk)
            for spilled, end, size in zip(chunks, sizes.cumsum().tolist(), sizes.tolist(), strict=False):
                if size:
                    spilled.append(spill.put(batch.slice(end - size, size)))
        for spilled in filter(None, chunks):
            yield pa.concat_batches([each.load() for each in spilled])

    def _sum_rows(self, batch: pa.RecordBatch) -> ReportChunk:
        """Add up the rows that share their file, source, series and dates."""
        identity = _groups(_arrays(batch, *_ROW_KEY))
        table, count = _arrays(batch, "table", "count")
        if identity.max() + 1 < len(identity):
            group = _groups([identity, table]) if table.min() < table.max() else identity
            one_row = np.empty(group.max() + 1, dtype=np.int64)
            one_row[group] = np.arange(len(group))
            total = np.bincount(group, np.where(count == MISSING_COUNT, np.nan, count))
            if (over := total > MAX_COUNT).any():
                name = self._tables[table[one_row[over.argmax()]]].name
                raise InputError(f"{name}: rows of one series and date add up to more than the limit of {MAX_COUNT:,}")
            lost = np.isnan(total)[group] & (count > 0)
            self._lost_to_missing.update(self._tables[number].name for number in table[lost])
            count = np.nan_to_num(total, nan=MISSING_COUNT).astype(np.int32)
            sums = {"count": count}
            if self.with_denominators:
                sums["denominator"] = self._sum_denominators(batch, group, one_row)
            batch = batch.take(one_row).drop_columns(list(sums))
            for name, values in sums.items():
                batch = batch.append_column(name, pa.array(values))
            identity = identity[one_row]
        # NumPy does this addition, because `pc.add` would import the slow part of pyarrow.compute.
        batch = batch.append_column("revision", pa.array(batch["table"].to_numpy().astype(np.int64) + self._sent_at))
        return self._order_revisions(batch, identity, pa.nulls(len(batch), pa.string()))

    def _sum_denominators(self, batch: pa.RecordBatch, group: Ints, one_row: Ints) -> NDArray[np.int32]:
        """Add up each group's denominators. A group has none if one of its rows has cases but no denominator."""
        table, count, denominator = _arrays(batch, "table", "count", "denominator")
        total = np.bincount(group, denominator) * (np.bincount(group, (denominator == 0) & (count > 0)) == 0)
        if (over := total > MAX_COUNT).any():
            name = self._tables[table[one_row[over.argmax()]]].name
            raise InputError(f"{name}: denominators of one series and date add up to over the limit of {MAX_COUNT:,}")
        return np.asarray(total, dtype=np.int32)

    def _order_revisions(self, batch: pa.RecordBatch, identity: Ints, ids: pa.Array) -> ReportChunk:
        """Sort rows by identity and revision, and count those that contradict each other."""
        if identity.max() + 1 == len(identity):
            return ReportChunk(self._columns(batch, np.arange(len(batch))), ids)
        # Ties are broken by content, so the order of a file's rows never matters.
        series_source, day, report_day, count, revision = _arrays(batch, *_ROW_KEY, "count", "revision")
        order = np.argsort(identity, kind="stable")
        shared = np.flatnonzero((np.bincount(identity) > 1)[identity[order]])
        # The last key sorts first. Viewed as unsigned, a missing count comes after all others.
        denominators = _arrays(batch, "denominator") if self.with_denominators else []
        keys = (*denominators, count.view(np.uint32), series_source, day, report_day, revision, identity)
        order[shared] = order[shared][np.lexsort([key[order[shared]] for key in keys])]
        ids, identity = ids.take(order), identity[order]

        changed = np.any([np.diff(key[order]) != 0 for key in (series_source, day, count, *denominators)], axis=0)
        differing = changed & (np.diff(identity) == 0)
        if ids.null_count:  # Only count tables have no ids.
            self._replaced += int(differing.sum())
        elif len(clashes := np.flatnonzero(differing & (np.diff(revision[order]) == 0))):
            self._clashes, self._clashing_id = self._clashes + len(clashes), str(ids[clashes[0]])
        return ReportChunk(self._columns(batch.take(order), identity), ids)

    def _columns(self, batch: pa.RecordBatch, identity: Ints) -> ReportColumns:
        series_source, day, report_day = (each.astype(np.int64) for each in _arrays(batch, *_ROW_KEY))
        revision = batch["revision"].to_numpy() if "revision" in batch.schema.names else np.zeros_like(identity)
        count = batch["count"].to_numpy().astype(np.float64)
        count[count == MISSING_COUNT] = np.nan
        denominator = batch["denominator"].to_numpy().astype(np.int64) if self.with_denominators else None
        return ReportColumns(
            self.series_sources, series_source, identity, revision, day, report_day, count, denominator
        )

    def _warn_of_conflicts(self) -> None:
        for name, rows in self._lost_to_missing.items():
            warn(
                f"{name}: {rows:,} rows share their series and date with a row whose count is missing, so "
                "their sum is missing. To keep them, add the column that tells them apart to series.strata."
            )
        if self._replaced:
            warn(
                f"{self._replaced:,} rows of a count table are replaced by a later file with the same series and "
                "dates. If the files should add up, give each a 'source' column."
            )
        if self._clashes:
            warn(
                f"{self._clashes:,} rows repeat the id and revision of another row with other values, such as id "
                f"{quote(self._clashing_id)}. Each id counts once; a correction needs a higher revision."
            )


def build_ledger(tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> Ledger:
    """Count the files' reports into the period buckets that the workers would have made of them."""
    return write_ledger((chunk.reports for chunk in ReportChunks(tables, settings, now)), settings.calendar)


def _arrays(batch: pa.RecordBatch, *names: str) -> list[NDArray[Any]]:
    return [batch[name].to_numpy() for name in names]


def _groups(keys: Sequence[NDArray[Any]]) -> Ints:
    """Number the distinct combinations of the keys, from 0."""
    group = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        span = int(key.max() - key.min()) + 1
        if (int(group.max()) + 1) * span >= 2**63:
            group = factorize(group)[0]
        group = group * span + (key - key.min())
    return factorize(group)[0]


def _hashes(batch: pa.RecordBatch) -> NDArray[np.uint32]:
    """Hash each row's id, or in a count table the columns that its id is made from."""
    if "id" in batch.schema.names:
        keys = _text_hashes(*string_buffers(batch["id"]))
    else:
        series_source, day, report_day = (each.astype(np.uint64) for each in _arrays(batch, *_ROW_KEY))
        keys = (series_source << 40) + (report_day << 20) + day
    return ((keys * np.uint64(0x9E3779B97F4A7C15)) >> 40).astype(np.uint32)


@kernel
def _text_hashes(chars: NDArray[np.uint8], starts: NDArray[np.int32]) -> NDArray[np.uint64]:
    """Return the FNV-1a hash of each string."""
    hashes = np.full(len(starts) - 1, 0xCBF29CE484222325, dtype=np.uint64)
    for row in range(len(hashes)):
        for pos in range(starts[row], starts[row + 1]):
            hashes[row] = (hashes[row] ^ np.uint64(chars[pos])) * np.uint64(0x100000001B3)
    return hashes
