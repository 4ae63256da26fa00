"""Decode a run of one partition's messages into a batch that is ready to be counted."""

import asyncio
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from stream_detect.ingest.messages import SLICE, DecodedReports, ReportDecoder
from stream_detect.model.report import Rejection, RejectionReason, iso_day
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import HISTORY_HEADER, REPLACE_HEADER
from stream_detect.store.ledger.counts import PackedReports, pack_rows
from stream_detect.store.ledger.series_ids import SeriesSourceIds

# A rejection keeps this many bytes of a message. In base64 they still fit in a broker's default limit of 1 MB.
_VALUE_KEPT, _KEY_KEPT = 2**19, 2**12
_DECODER_BYTES = 2**28  # The decoder's caches are dropped when they grow beyond this.
_MESSAGES_BETWEEN_PAUSES = 8 * SLICE
_TURNS_OF_THE_LOOP = 8  # The count agent needs about so many to take a reply from Redis and send its next batch.
_REJECTION_DETAILS: dict[RejectionReason, str] = {
    "too_old": "its period is beyond stream.id_horizon_days, where it cannot be told from a report already counted",
    "too_many_series": "it would open a series beyond stream.max_series",
}


class KafkaMessage(NamedTuple):
    """The fields that counting reads from a message. aiokafka's records have the same ones, and are used as is."""

    offset: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()


@dataclass
class Cursor:
    """The position up to which a partition has been read.

    When `valid` is set to False, the batches that were read with it are dropped, and the consumer seeks again.
    """

    topic: str
    partition: int
    position: int
    valid: bool = True


@dataclass(frozen=True)
class ReportBatch:
    """One partition's messages, divided into the reports to count and the rejections to publish."""

    cursor: Cursor
    offsets: range  # Some of these offsets may have no message, such as those of a transaction's markers.
    messages: Sequence[KafkaMessage]
    reports: DecodedReports
    rows: PackedReports
    rejections: list[Rejection]

    def without(self, reasons: Mapping[int, RejectionReason]) -> "ReportBatch":
        """Return the same batch with the reports at these indexes rejected."""
        refused = [
            _rejection(self.cursor, self.messages[self.reports.message[index]], reason, _REJECTION_DETAILS[reason])
            for index, reason in reasons.items()
        ]
        reports = self.reports.without(list(reasons))
        rows = pack_rows(reports, self.rows.series_ids, self.rows.history, _replacing(self.messages))
        return replace(self, reports=reports, rows=rows, rejections=self.rejections + refused)


class BatchReader:
    """Turns messages into batches, and remembers the series sources that it has seen."""

    def __init__(self, settings: ResolvedSettings) -> None:
        self._settings = settings
        self._calendar = settings.calendar
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._decoder = ReportDecoder(self._settings)
        self._series_ids = SeriesSourceIds(self._decoder.series_sources)

    async def read(
        self, cursor: Cursor, fetched: Iterable[KafkaMessage], end: int, today: int, most: int = sys.maxsize
    ) -> ReportBatch:
        """Return the batch from the cursor up to the offset `end`, and move the cursor to its end.

        The batch ends sooner if it has reached `most` messages, and the rest then stay in `fetched`.
        """
        if self._decoder.bytes_held > _DECODER_BYTES:
            self._start_afresh()
        messages: list[KafkaMessage] = []
        remaining, columns, has_headers = islice(fetched, most), self._decoder.begin(today), False
        while part := list(islice(remaining, SLICE)):
            if len(messages) % _MESSAGES_BETWEEN_PAUSES == 0:
                await _pause()
            self._decoder.add(columns, [message.value for message in part])
            has_headers = has_headers or any(map(attrgetter("headers"), part))
            messages += part
        reports, faults = self._decoder.finish(columns)
        await _pause()
        rejections = [_rejection(cursor, messages[at], fault.reason, fault.detail) for at, fault in faults.items()]
        if has_headers:
            rows = pack_rows(reports, self._series_ids, self._history(messages, reports, today), _replacing(messages))
        else:
            rows = pack_rows(reports, self._series_ids, {})
        stop = messages[-1].offset + 1 if len(messages) == most else end
        offsets, cursor.position = range(cursor.position, stop), stop
        return ReportBatch(cursor, offsets, messages, reports, rows, rejections)

    def _history(self, messages: Sequence[KafkaMessage], reports: DecodedReports, today: int) -> dict[int, int]:
        """Return, for each series source that came with the history header, the last period that is history."""
        marked: dict[int, bytes] = {}
        for index, series_source in zip(reports.message.tolist(), reports.series_source.tolist(), strict=True):
            for name, value in messages[index].headers:
                if name == HISTORY_HEADER and value:
                    marked[series_source] = max(value, marked.get(series_source, b""))
        periods = {date: self._last_history(date, today) for date in set(marked.values())}
        return {series_source: periods[date] for series_source, date in marked.items()}

    def _last_history(self, header: bytes, today: int) -> int:
        """Return the last period that a header silences.

        No header can silence a period whose deadline is still to come, and an unreadable header silences none.
        """
        try:
            day = iso_day(header.decode(), self._calendar)
        except ValueError:
            return 0
        return min(self._calendar.period_of(day), self._calendar.first_open(today) - 1)


async def _pause() -> None:
    """Let other tasks run. Decoding blocks the event loop, so `BatchReader` calls this every few milliseconds."""
    for _ in range(_TURNS_OF_THE_LOOP):
        await asyncio.sleep(0)


def _replacing(messages: Sequence[KafkaMessage]) -> list[int]:
    """Return the positions of the messages that have the header to replace a report of the same revision."""
    return [at for at, message in enumerate(messages) if (REPLACE_HEADER, b"true") in message.headers]


def _rejection(cursor: Cursor, message: KafkaMessage, reason: RejectionReason, detail: str) -> Rejection:
    key, value = message.key, message.value
    return Rejection(
        reason=reason,
        detail=detail[:500],
        topic=cursor.topic,
        partition=cursor.partition,
        offset=message.offset,
        key=key and key[:_KEY_KEPT],
        value=value and value[:_VALUE_KEPT],
        truncated=len(key or b"") > _KEY_KEPT or len(value or b"") > _VALUE_KEPT,
    )
