"""Writing the ledger: counting batches, sealing pages, and the offsets that make both happen once."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.messages import DecodedReports
from stream_detect.model.report import RejectionReason
from stream_detect.model.series import SeriesSource
from stream_detect.store.database import Database
from stream_detect.store.series_ids import NO_ROOM, SeriesSourceIds

_EMPTY_HASH = blake2b(digest_size=12)
# As count.lua reads it. The revision is in two halves.
_ID = [("id", "<u8"), ("id_end", "<i4")]
_FIELDS = ("series_source", "period", "bucket", "cases", "report_day", "dated")
_ROW = np.dtype(_ID + [(name, "<i4") for name in ("high", "low", *_FIELDS, "twin")])
_REVISION = struct.Struct("<II")


class Counted(NamedTuple):
    """What became of a batch. The first three add up to its messages."""

    counted: int
    duplicate: int
    rejected: int
    late: int


class Rejected(NamedTuple):
    """Nothing was written, because these reports, by their place in the batch, cannot be counted."""

    reasons: dict[int, RejectionReason]


@dataclass(frozen=True)
class Rows:
    """Reports as the script takes them, but with each account as its place in `series_ids.names`."""

    table: NDArray[np.void]
    series_ids: SeriesSourceIds
    history: Mapping[int, int]  # for accounts that came marked as history, the last period with no alarms


def id_digest(report_id: str) -> bytes:
    """An id may be a patient's number, so only a hash of it is stored."""
    digest = _EMPTY_HASH.copy()  # quicker than setting one up
    digest.update(report_id.encode())
    return digest.digest()


def pack_rows(reports: DecodedReports, series_ids: SeriesSourceIds, history: Mapping[int, int]) -> Rows:
    table = np.zeros(len(reports.id), dtype=_ROW)
    table[["id", "id_end"]] = np.frombuffer(b"".join(map(id_digest, reports.id.tolist())), dtype=_ID)
    table["high"], table["low"] = reports.revision >> 32, reports.revision & 0xFFFFFFFF
    for name in _FIELDS:
        table[name] = getattr(reports, name)
    order = np.lexsort((table["id_end"], table["id"]))
    same = np.flatnonzero((np.diff(table["id"][order]) == 0) & (np.diff(table["id_end"][order]) == 0))
    table["twin"][order[same + 1]] = order[same] + 1
    return Rows(table, series_ids, history)


async def count_rows(
    database: Database, partition: int, offsets: range, rows: Rows, *, rejected: int, max_series: int
) -> Counted | Rejected | None:
    """Count the messages at these offsets. None, with nothing counted, unless they start at the stored offset."""
    series_ids, table = rows.series_ids, rows.table.copy()
    while True:
        table["series_source"] = numbers = await series_ids.numbers(
            database, rows.table["series_source"].astype(int), max_series
        )
        if refused := np.flatnonzero(numbers == NO_ROOM).tolist():
            return Rejected(dict.fromkeys(refused, "too_many_series"))
        place = (partition, offsets.start, offsets.stop)
        outcome, *values = await database.write(
            "count", *place, table.tobytes(), rejected, _history_by_condition(rows), *series_ids.mark
        )
        if outcome != b"renumbered":
            break
        series_ids.forget()
    if outcome == b"too_old":
        return Rejected(dict.fromkeys(values, "too_old"))
    return Counted(*values) if outcome == b"counted" else None


def _history_by_condition(rows: Rows) -> bytes:
    marks: dict[str, int] = {}
    for place in rows.history and rows.history.keys() & rows.table["series_source"].tolist():
        condition = msgspec.json.decode(rows.series_ids.names[place], type=SeriesSource).series.condition
        marks[condition] = max(rows.history[place], marks.get(condition, 0))
    return msgspec.json.encode(marks)


async def stored_offsets(database: Database) -> dict[int, int]:
    """The next offset to count. A partition that is not named is at 0."""
    stored = await database.client.hgetall(database.key("offsets"))
    return {int(partition): int(offset) for partition, offset in stored.items()}


async def adopt_topic(database: Database, before: str, topic: str, offsets: Mapping[int, int]) -> bool:
    """Set these offsets. If the topic's id is not the one `before`, all other offsets go back to 0."""
    as_text = {partition: str(offset) for partition, offset in offsets.items()}
    return bool(await database.write("adopt", before, topic, msgspec.json.encode(as_text)))


async def seal_buckets(
    database: Database, *, through: int, opening: int, clock_from: int, offsets: Mapping[int, int]
) -> bool:
    """Seal up to a page, given that these offsets are counted. Pages from `clock_from` on are closed by the clock."""
    return bool(await database.write("seal", through, opening, clock_from, msgspec.json.encode(offsets)))


async def already_counted(database: Database, reports: Sequence[tuple[str, int]]) -> list[bool]:
    """For each id and revision, whether the ledger holds it or a later one."""
    records = (
        await database.client.hmget(database.key("ids"), [id_digest(id_) for id_, _ in reports]) if reports else []
    )
    return [
        record is not None and _REVISION.unpack_from(record) >= divmod(revision, 2**32)
        for record, (_, revision) in zip(records, reports, strict=True)
    ]
