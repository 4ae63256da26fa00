"""A run of one partition's messages, decoded and ready to count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Protocol

from stream_detect.ingest.messages import DecodedReports, ReportDecoder
from stream_detect.model.report import Rejection, RejectionReason, iso_day
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.store.counts import Rows, pack_rows
from stream_detect.store.series_ids import SeriesSourceIds

# In base64 these still fit in a broker's default limit of 1 MB.
_VALUE_KEPT, _KEY_KEPT = 2**19, 2**12
_DECODER_BYTES = 2**28
_WHY_TURNED_AWAY: dict[RejectionReason, str] = {
    "too_old": "its period is beyond stream.id_horizon_days, where it cannot be told from a report already counted",
    "too_many_series": "it would open a series beyond stream.max_series",
}


class Message(Protocol):
    """The part of aiokafka's record that counting reads."""

    @property
    def offset(self) -> int: ...
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


@dataclass
class Cursor:
    """Where a partition is being read. Once it is not `valid`, its batches are dropped and the reader seeks again."""

    topic: str
    partition: int
    position: int
    valid: bool = True


@dataclass(frozen=True)
class Batch:
    cursor: Cursor
    offsets: range  # with gaps where Kafka holds no message for us
    messages: Sequence[Message]
    reports: DecodedReports
    rows: Rows
    rejections: list[Rejection]

    def without(self, reasons: Mapping[int, RejectionReason]) -> "Batch":
        """The same batch, with the reports at these places rejected."""
        refused = [
            _rejection(self.cursor, self.messages[self.reports.message[place]], reason, _WHY_TURNED_AWAY[reason])
            for place, reason in reasons.items()
        ]
        reports = self.reports.without(list(reasons))
        rows = pack_rows(reports, self.rows.series_ids, self.rows.history)
        return replace(self, reports=reports, rows=rows, rejections=self.rejections + refused)


class BatchReader:
    def __init__(self, settings: ResolvedSettings) -> None:
        self._settings = settings
        self._calendar = settings.calendar
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._decoder = ReportDecoder(self._settings)
        self._series_ids = SeriesSourceIds(self._decoder.series_sources)

    def read(self, cursor: Cursor, messages: Sequence[Message], end: int, today: int) -> Batch:
        """The messages from the cursor up to the offset `end`, to which the cursor moves."""
        if self._decoder.bytes_held > _DECODER_BYTES:
            self._start_afresh()
        reports, faults = self._decoder.decode([message.value for message in messages], today)
        rejections = [_rejection(cursor, messages[at], fault.reason, fault.detail) for at, fault in faults.items()]
        rows = pack_rows(reports, self._series_ids, self._history(messages, reports, today))
        offsets, cursor.position = range(cursor.position, end), end
        return Batch(cursor, offsets, messages, reports, rows, rejections)

    def _history(self, messages: Sequence[Message], reports: DecodedReports, today: int) -> dict[int, int]:
        marked: dict[int, bytes] = {}
        if any(map(attrgetter("headers"), messages)):
            for place, series_source in zip(reports.message.tolist(), reports.series_source.tolist(), strict=True):
                for name, value in messages[place].headers:
                    if name == HISTORY_HEADER and value:
                        marked[series_source] = max(value, marked.get(series_source, b""))
        periods = {mark: self._last_history(mark, today) for mark in set(marked.values())}
        return {series_source: periods[mark] for series_source, mark in marked.items()}

    def _last_history(self, mark: bytes, today: int) -> int:
        """No header can silence a period whose deadline is still to come, and a garbled one silences none."""
        try:
            day = iso_day(mark.decode(), self._calendar)
        except ValueError:
            return 0
        return min(self._calendar.period_of(day), self._calendar.first_open(today) - 1)


def _rejection(cursor: Cursor, message: Message, reason: RejectionReason, detail: str) -> Rejection:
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
