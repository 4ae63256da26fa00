"""The reports of several files as one sequence, in the order in which they are sent.

Each part is sorted and cut into slices, which wait in a temporary file. Taking the slices in order of their first
reports then merges the parts with about one slice of each in memory.
"""

import datetime as dt
import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_detect.ingest.reader import ReportRows
from stream_detect.ingest.report_chunks import Part, Parts
from stream_detect.ingest.spill import Scratch, Stored
from stream_detect.model.report import Report
from stream_detect.model.series import UNKNOWN, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.ledger import ReportColumns, running_maximum

SLICE_ROWS = 2_000
_SLICES_A_STEP = 50
_CHUNK = 10_000
_COLUMNS = ("series_source", "identity", "revision", "day", "report_day", "count")


class OrderedReports:
    """In order of report date, then revision."""

    def __init__(self, parts: Parts, settings: ResolvedSettings) -> None:
        self.series_sources = parts.series_sources
        self.reports_by_period: Counter[int] = Counter()
        self.reports_by_bucket: Counter[int] = Counter()
        self._strata, self._scratch = settings.strata, Scratch()
        self._slices: list[tuple[tuple[int, int], Stored]] = []
        for part in parts:
            self._store(part, first_identity=len(self))
            for counter, periods in (
                (self.reports_by_period, part.reports.periods(settings.calendar)),
                (self.reports_by_bucket, part.reports.buckets(settings.calendar)),
            ):
                counter.update(
                    dict(zip(*(each.tolist() for each in np.unique(periods, return_counts=True)), strict=True))
                )
        self._slices.sort(key=lambda each: each[0])

    def __len__(self) -> int:
        return self.reports_by_period.total()

    @property
    def columns(self) -> ReportColumns:
        """All the reports at once, in memory."""
        batch = pa.concat_batches([batch.select(_COLUMNS) for batch in self._merged()])
        return ReportColumns(self.series_sources, *(column.to_numpy() for column in batch.columns))

    def messages(self) -> Iterator[list[tuple[bytes, bytes]]]:
        """The keys and values for Kafka, a few thousand at a time."""
        encode, spelt = msgspec.json.Encoder().encode, cache(lambda day: dt.date.fromordinal(day).isoformat())
        for batch in self._merged():
            for begin in range(0, len(batch), _CHUNK):
                some, chunk = batch.slice(begin, _CHUNK), []
                columns = (some[name].to_numpy().tolist() for name in _COLUMNS if name != "identity")
                rows = zip(some["id"].to_pylist(), *columns, strict=True)
                for given_id, number, revision, day, report_day, count in rows:
                    series_source = self.series_sources[number]
                    series = series_source.series
                    report = Report(
                        id=given_id or _table_id(series_source, spelt(day), spelt(report_day)),
                        condition=series.condition,
                        region=None if series.region == UNKNOWN else series.region,
                        date=spelt(day),
                        report_date=None if report_day == day else spelt(report_day),
                        count=int(count) if count == count else None,
                        strata=dict(zip(self._strata, series.strata, strict=True)) or None,
                        source=None if series_source.source == UNKNOWN else series_source.source,
                        revision=revision,
                    )
                    chunk.append((report.id.encode(), encode(report)))
                yield chunk

    def _store(self, part: Part, first_identity: int) -> None:
        reports, ids = part.reports, part.ids
        if part.id_prefix:
            ids = pc.binary_join_element_wise(part.id_prefix, ids.cast(pa.string()), "")
        # A revision must not overtake the one it replaces, even when it moves the date back.
        due = running_maximum(reports.report_day, reports.identity)
        columns = {name: getattr(reports, name) for name in _COLUMNS}
        batch = _sorted(
            pa.record_batch(columns | {"identity": reports.identity + first_identity, "id": ids, "due": due})
        )
        for begin in range(0, len(batch), SLICE_ROWS):
            some = batch.slice(begin, SLICE_ROWS)
            self._slices.append(((some["due"][0].as_py(), some["revision"][0].as_py()), self._scratch.put(some)))

    def _merged(self) -> Iterator[pa.RecordBatch]:
        waiting: list[pa.RecordBatch] = []
        for begin in range(0, len(self._slices), _SLICES_A_STEP):
            end = begin + _SLICES_A_STEP
            batch = _sorted(pa.concat_batches([*waiting, *(stored.load() for _, stored in self._slices[begin:end])]))
            ready = len(batch)
            if end < len(self._slices):
                (next_due, next_revision), _ = self._slices[end]
                due, revision = batch["due"].to_numpy(), batch["revision"].to_numpy()
                ready = int(np.count_nonzero((due < next_due) | ((due == next_due) & (revision <= next_revision))))
            waiting = [batch.slice(ready)]
            yield batch.slice(0, ready)


def order_for_sending(tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> OrderedReports:
    return OrderedReports(Parts(tables, settings, now), settings)


def _sorted(batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.take(np.lexsort((batch["revision"].to_numpy(), batch["due"].to_numpy())))


def _table_id(series_source: SeriesSource, date: str, report_date: str) -> str:
    return (
        "table-" + hashlib.blake2b(msgspec.json.encode([series_source, date, report_date]), digest_size=12).hexdigest()
    )
