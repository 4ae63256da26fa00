"""The reports of several files in parts that fit in memory. All the revisions of a report are in one part."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from stream_detect.ingest.parse.reports import MISSING_COUNT
from stream_detect.ingest.reader import ReportRows
from stream_detect.ingest.spill import Scratch, Stored
from stream_detect.methods.numerics.compiled import kernel
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.report import MAX_COUNT
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.ledger import Ledger, ReportColumns, delay_advice, write_ledger

PART_ROWS = 250_000

Ints = NDArray[np.int64]


class Part(NamedTuple):
    reports: ReportColumns  # by identity, then revision
    ids: pa.Array  # nulls for a count table; for a case list, the numbers that follow `id_prefix`
    id_prefix: str = ""


class Parts:
    """Go through them once. A later count table replaces the rows that it shares with an earlier one."""

    def __init__(self, tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> None:
        self.series_sources = sorted({series_source for table in tables for series_source in table.series_sources})
        self._tables, self._calendar, self._sent_at = tables, settings.calendar, int(now.timestamp() * 1000)
        self._numbers = {series_source: number for number, series_source in enumerate(self.series_sources)}
        self._spoilt: Counter[str] = Counter()
        self._replaced, self._clashes, self._clashing_id = 0, 0, ""

    def __iter__(self) -> Iterator[Part]:
        delayed = total = 0.0
        for part in self._parts():
            reports = part.reports
            total += np.nansum(reports.count)
            if (reports.report_day > reports.day).any():
                late = reports.buckets(self._calendar) > reports.periods(self._calendar)
                delayed += np.nansum(reports.count[late & (np.diff(reports.identity, prepend=-1) != 0)])
            yield part
        self._warn()
        if advice := delay_advice(delayed, total, "cases"):
            warn(advice)

    def _parts(self) -> Iterator[Part]:
        lists = {table.id_prefix: number for number, table in enumerate(self._tables) if table.kind == "case list"}
        for prefix, number in lists.items():
            for batch in self._batches([number]):
                yield Part(self._columns(batch, np.arange(len(batch))), batch["number"], prefix)
        for batch in self._spread(("count table",)):
            yield self._summed(batch)
        for batch in self._spread(("reports with ids", "visits")):
            identity = batch["id"].dictionary_encode().indices.to_numpy().astype(np.int64)
            yield self._revised(batch, identity, batch["id"])

    def _batches(self, numbers: Sequence[int]) -> Iterator[pa.RecordBatch]:
        for number in numbers:
            table = self._tables[number]
            series_sources = np.array(
                [self._numbers[series_source] for series_source in table.series_sources], dtype=np.int32
            )
            for stored in table.batches:
                batch = stored.load()
                given = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns = {
                    "series_source": series_sources.take(given["series_source"].to_numpy()),
                    "day": given["day"],
                    "report_day": given.get("report_day", given["day"]),
                    "count": given.get("count", np.ones(len(batch), dtype=np.int32)),
                }
                if table.kind == "case list":
                    columns["number"] = given["number"]
                elif table.kind == "count table":
                    columns["table"] = np.full(len(batch), number, dtype=np.int32)
                elif table.kind == "visits":  # of a visit's rows in one file, one that has the syndrome wins
                    columns |= {"id": given["id"], "revision": pc.add(given["count"], 2 * (self._sent_at + number))}
                else:
                    columns |= {"id": given["id"], "revision": given.get("revision", np.zeros(len(batch), np.int64))}
                yield pa.record_batch(columns)

    def _spread(self, kinds: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """By a hash of what makes a report's id."""
        numbers = [number for number, table in enumerate(self._tables) if table.kind in kinds]
        rows = sum(stored.rows for number in numbers for stored in self._tables[number].batches)
        if rows <= PART_ROWS:
            yield from [pa.concat_batches(list(self._batches(numbers)))] if rows else []
            return
        scratch = Scratch()
        parts: list[list[Stored]] = [[] for _ in range(min(-(-rows // PART_ROWS), 2**16))]
        for batch in self._batches(numbers):
            part = (_hashes(batch) % np.uint32(len(parts))).astype(np.uint16)
            batch, sizes = batch.take(np.argsort(part, kind="stable")), np.bincount(part)
            for stored, end, size in zip(parts, sizes.cumsum().tolist(), sizes.tolist(), strict=False):
                stored += [scratch.put(batch.slice(end - size, size))] if size else []
        for stored in filter(None, parts):
            yield pa.concat_batches([each.load() for each in stored])

    def _summed(self, batch: pa.RecordBatch) -> Part:
        """The rows of one table, source, series and dates add up."""
        identity = _groups([batch[name].to_numpy() for name in ("series_source", "day", "report_day")])
        table, count = batch["table"].to_numpy(), batch["count"].to_numpy()
        if identity.max() + 1 < len(identity):
            group = _groups([identity, table]) if table.min() < table.max() else identity
            example = np.empty(group.max() + 1, dtype=np.int64)
            example[group] = np.arange(len(group))
            total = np.bincount(group, np.where(count == MISSING_COUNT, np.nan, count))
            if (over := total > MAX_COUNT).any():
                name = self._tables[table[example[over.argmax()]]].name
                raise InputError(f"{name}: rows of one series and date add up to more than the limit of {MAX_COUNT:,}")
            self._spoilt.update(self._tables[number].name for number in table[np.isnan(total)[group] & (count > 0)])
            count = np.nan_to_num(total, nan=MISSING_COUNT).astype(np.int32)
            batch = batch.take(example).drop_columns("count").append_column("count", pa.array(count))
            identity = identity[example]
        batch = batch.append_column("revision", pc.add(batch["table"], self._sent_at))
        return self._revised(batch, identity, pa.nulls(len(batch), pa.string()))

    def _revised(self, batch: pa.RecordBatch, identity: Ints, ids: pa.Array) -> Part:
        if identity.max() + 1 == len(identity):
            return Part(self._columns(batch, np.arange(len(batch))), ids)
        # Ties are broken by content, so the order of a file's rows never matters.
        count, series_source, day, report_day, revision = (
            batch[name].to_numpy() for name in ("count", "series_source", "day", "report_day", "revision")
        )
        order = np.argsort(identity, kind="stable")
        shared = np.flatnonzero((np.bincount(identity) > 1)[identity[order]])
        keys = (count.view(np.uint32), series_source, day, report_day, revision, identity)  # a missing count comes last
        order[shared] = order[shared][np.lexsort([key[order[shared]] for key in keys])]
        ids, identity = ids.take(order), identity[order]

        differing = (np.diff(identity) == 0) & np.any(
            [np.diff(key[order]) != 0 for key in (series_source, day, count)], 0
        )
        if ids.null_count:
            self._replaced += int(differing.sum())
        elif len(clashes := np.flatnonzero(differing & (np.diff(revision[order]) == 0))):
            self._clashes, self._clashing_id = self._clashes + len(clashes), str(ids[clashes[0]])
        return Part(self._columns(batch.take(order), identity), ids)

    def _columns(self, batch: pa.RecordBatch, identity: Ints) -> ReportColumns:
        series_source, day, report_day = (
            batch[name].to_numpy().astype(np.int64) for name in ("series_source", "day", "report_day")
        )
        revision = batch["revision"].to_numpy() if "revision" in batch.schema.names else np.zeros_like(identity)
        count = batch["count"].to_numpy().astype(np.float64)
        count[count == MISSING_COUNT] = np.nan
        return ReportColumns(self.series_sources, series_source, identity, revision, day, report_day, count)

    def _warn(self) -> None:
        for name, rows in self._spoilt.items():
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


def ledger_of(tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> Ledger:
    return write_ledger((part.reports for part in Parts(tables, settings, now)), settings.calendar)


def _groups(keys: Sequence[NDArray[Any]]) -> Ints:
    """Number the distinct combinations of the keys, from 0."""
    group = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        span = int(key.max() - key.min()) + 1
        if (int(group.max()) + 1) * span >= 2**63:
            group = pd.factorize(group)[0]
        group = group * span + (key - key.min())
    return pd.factorize(group, size_hint=len(group))[0]


def _hashes(batch: pa.RecordBatch) -> NDArray[np.uint32]:
    if "id" in batch.schema.names:
        ids = batch["id"]
        _, offsets, letters = ids.buffers()
        starts = np.frombuffer(offsets, np.int32)[ids.offset : ids.offset + len(ids) + 1]
        keys = _text_hashes(np.frombuffer(letters, np.uint8), starts)
    else:
        series_source, day, report_day = (
            batch[name].to_numpy().astype(np.uint64) for name in ("series_source", "day", "report_day")
        )
        keys = (series_source << 40) + (report_day << 20) + day
    return ((keys * np.uint64(0x9E3779B97F4A7C15)) >> 40).astype(np.uint32)


@kernel
def _text_hashes(letters: NDArray[np.uint8], starts: NDArray[np.int32]) -> NDArray[np.uint64]:
    """FNV-1a."""
    hashes = np.full(len(starts) - 1, 0xCBF29CE484222325, dtype=np.uint64)
    for row in range(len(hashes)):
        for place in range(starts[row], starts[row + 1]):
            hashes[row] = (hashes[row] ^ np.uint64(letters[place])) * np.uint64(0x100000001B3)
    return hashes
