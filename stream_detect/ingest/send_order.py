"""Sort the reports of several files into the order in which they are sent to Kafka.

This is an external merge sort. Each chunk is sorted and cut into slices, which wait in a temporary file. Taking the
slices in the order of their first reports then merges the chunks with about one slice of each in memory.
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

from stream_detect.ingest.messages import Ints
from stream_detect.ingest.report_chunks import ReportChunk, ReportChunks
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.ingest.spill import SpilledBatch, SpillFile
from stream_detect.model.report import Report
from stream_detect.model.series import UNKNOWN, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.ledger import ReportColumns, running_maximum

SLICE_ROWS = 2_000
_SLICES_PER_MERGE = 50
_MESSAGES_PER_LIST = 10_000
_COLUMNS = ("series_source", "identity", "revision", "day", "report_day", "count")


class OrderedReports:
    """These are reports in order of report date and then revision, so that none is late when they are sent.

    Attributes:
        reports_by_period: The number of reports that count in each period.
        reports_by_bucket: The number of reports that go into each period's bucket.
    """

    def __init__(self, chunks: ReportChunks, settings: ResolvedSettings) -> None:
        self.series_sources = chunks.series_sources
        self.reports_by_period: Counter[int] = Counter()
        self.reports_by_bucket: Counter[int] = Counter()
        self._columns = (*_COLUMNS, "denominator") if chunks.with_denominators else _COLUMNS
        self._strata, self._spill = settings.strata, SpillFile()
        self._slices: list[tuple[tuple[int, int], SpilledBatch]] = []
        for chunk in chunks:
            self._store(chunk, first_identity=len(self))
            self.reports_by_period.update(_occurrences(chunk.reports.periods(settings.calendar)))
            self.reports_by_bucket.update(_occurrences(chunk.reports.buckets(settings.calendar)))
        self._slices.sort(key=lambda each: each[0])

    def __len__(self) -> int:
        return self.reports_by_period.total()

    @property
    def columns(self) -> ReportColumns:
        """All the reports, loaded into memory at once."""
        batch = pa.concat_batches([batch.select(self._columns) for batch in self._merged()])
        return ReportColumns(self.series_sources, *(column.to_numpy() for column in batch.columns))

    def messages(self) -> Iterator[list[tuple[bytes, bytes]]]:
        """Yield the keys and values for Kafka, a few thousand at a time."""
        encode, iso_date = msgspec.json.Encoder().encode, cache(lambda day: dt.date.fromordinal(day).isoformat())
        for batch in self._merged():
            for begin in range(0, len(batch), _MESSAGES_PER_LIST):
                part, messages = batch.slice(begin, _MESSAGES_PER_LIST), []
                columns = (part[name].to_numpy().tolist() for name in _COLUMNS if name != "identity")
                denominators = part["denominator"].to_pylist() if "denominator" in self._columns else [0] * len(part)
                rows = zip(part["id"].to_pylist(), *columns, denominators, strict=True)
                for given_id, number, revision, day, report_day, count, denominator in rows:
                    series_source = self.series_sources[number]
                    series = series_source.series
                    report = Report(
                        id=given_id or _table_id(series_source, iso_date(day), iso_date(report_day)),
                        condition=series.condition,
                        region=None if series.region == UNKNOWN else series.region,
                        date=iso_date(day),
                        report_date=None if report_day == day else iso_date(report_day),
                        count=int(count) if count == count else None,  # NaN, a missing count, differs from itself.
                        strata=dict(zip(self._strata, series.strata, strict=True)) or None,
                        source=None if series_source.source == UNKNOWN else series_source.source,
                        revision=revision,
                        denominator=denominator or None,
                    )
                    messages.append((report.id.encode(), encode(report)))
                yield messages

    def _store(self, chunk: ReportChunk, first_identity: int) -> None:
        reports, ids = chunk.reports, chunk.ids
        if chunk.id_prefix:
            ids = pc.binary_join_element_wise(chunk.id_prefix, ids.cast(pa.string()), "")
        # A revision must not overtake the one it replaces, even when it moves the date back.
        due = running_maximum(reports.report_day, reports.identity)
        columns = {name: getattr(reports, name) for name in self._columns}
        columns |= {"identity": reports.identity + first_identity, "id": ids, "due": due}
        batch = _sorted(pa.record_batch(columns))
        for begin in range(0, len(batch), SLICE_ROWS):
            part = batch.slice(begin, SLICE_ROWS)
            self._slices.append(((part["due"][0].as_py(), part["revision"][0].as_py()), self._spill.put(part)))

    def _merged(self) -> Iterator[pa.RecordBatch]:
        """Yield all reports in order. A row waits until no slice that is still on disk could come before it."""
        waiting: list[pa.RecordBatch] = []
        for begin in range(0, len(self._slices), _SLICES_PER_MERGE):
            end = begin + _SLICES_PER_MERGE
            batch = _sorted(pa.concat_batches([*waiting, *(spilled.load() for _, spilled in self._slices[begin:end])]))
            ready = len(batch)
            if end < len(self._slices):
                (next_due, next_revision), _ = self._slices[end]
                due, revision = batch["due"].to_numpy(), batch["revision"].to_numpy()
                ready = int(np.count_nonzero((due < next_due) | ((due == next_due) & (revision <= next_revision))))
            waiting = [batch.slice(ready)]
            yield batch.slice(0, ready)


def order_for_sending(tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> OrderedReports:
    """Merge and sort the files' reports. `now` becomes the revision of the rows of count tables."""
    return OrderedReports(ReportChunks(tables, settings, now), settings)


def _occurrences(periods: Ints) -> dict[int, int]:
    values, counts = np.unique(periods, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def _sorted(batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.take(np.lexsort((batch["revision"].to_numpy(), batch["due"].to_numpy())))


def _table_id(series_source: SeriesSource, date: str, report_date: str) -> str:
    """Return the id of a count table's row. It ignores the count, so that a new count replaces the old one."""
    key = msgspec.json.encode([series_source, date, report_date])
    return "table-" + hashlib.blake2b(key, digest_size=12).hexdigest()
