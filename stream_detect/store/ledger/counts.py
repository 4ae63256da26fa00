"""Write the ledger: count batches of reports into period buckets, and seal the buckets.

Each partition's next offset is stored with its counts, so a batch is counted once however often it is sent.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.messages import DecodedReports
from stream_detect.model.period_bucket import LEDGER_ENTRY
from stream_detect.model.report import RejectionReason
from stream_detect.model.series import SeriesSource
from stream_detect.store.database import Database
from stream_detect.store.ledger.series_ids import NO_ROOM, SeriesSourceIds

_EMPTY_HASH = blake2b(digest_size=12)
# This is the row that count.lua reads. The revision is in two halves, because Lua has no 64-bit integers.
_ID = [("id", "<u8"), ("id_end", "<i4")]
_FIELDS = ("series_source", "period", "bucket", "cases", "report_day", "dated")
_ROW = np.dtype(_ID + [(name, "<i4") for name in ("revision_high", "revision_low", *_FIELDS, "same_id_row")])
_REVISION = struct.Struct("<II")
_ID_RECORD = struct.Struct("<IIIiii")  # prelude.lua names the fields.


class BatchTotals(NamedTuple):
    """What became of a batch. The first three fields add up to its messages, and `late` is a part of `counted`."""

    counted: int
    duplicate: int
    rejected: int
    late: int


class Rejected(NamedTuple):
    """Nothing was written, because the reports at these indexes of the batch cannot be counted."""

    reasons: dict[int, RejectionReason]


@dataclass(frozen=True)
class PackedReports:
    """Reports as count.lua takes them, except that a series source is still an index into `series_ids.names`."""

    table: NDArray[np.void]
    series_ids: SeriesSourceIds
    history: Mapping[int, int]  # By series source, this is the last period that came marked as history.
    replacing: bytes  # A row's byte is 1 if it may replace a report of the same revision. It is empty if none may.
    denominators: bytes  # Each row has a number of four bytes. It is empty if no report has a denominator.
    run_lengths: bytes  # Each row has a number of four bytes, from `_run_lengths`.


def id_digest(report_id: str) -> bytes:
    """Return the hash that is stored in place of a report's id, since an id may be a patient's number."""
    digest = _EMPTY_HASH.copy()  # Copying a hash is quicker than creating one.
    digest.update(report_id.encode())
    return digest.digest()


def pack_rows(
    reports: DecodedReports, series_ids: SeriesSourceIds, history: Mapping[int, int], replacing: Sequence[int] = ()
) -> PackedReports:
    """Pack decoded reports for `count_rows`. `replacing` has the positions of the messages that came to replace."""
    table = np.zeros(len(reports.id), dtype=_ROW)
    table[["id", "id_end"]] = np.frombuffer(b"".join(map(id_digest, reports.id.tolist())), dtype=_ID)
    table["revision_high"], table["revision_low"] = reports.revision >> 32, reports.revision & 0xFFFFFFFF
    for name in _FIELDS:
        table[name] = getattr(reports, name)
    _link_same_ids(table)
    flags = np.isin(reports.message, replacing).tobytes() if replacing else b""
    denominators = reports.denominator.astype("<i4").tobytes() if reports.denominator.any() else b""
    return PackedReports(table, series_ids, history, flags, denominators, _run_lengths(reports, table["same_id_row"]))


def _link_same_ids(table: NDArray[np.void]) -> None:
    """Point each row to the previous row with the same id, counting from 1 as Lua does."""
    # A quick sort by the first part of the hash finds the few rows that need the slow, stable sort by all of it.
    order = np.argsort(table["id"])
    tied = np.flatnonzero(np.diff(table["id"][order]) == 0)
    rows = np.union1d(order[tied], order[tied + 1])
    rows = rows[np.lexsort((table["id_end"][rows], table["id"][rows]))]
    same = np.flatnonzero((np.diff(table["id"][rows]) == 0) & (np.diff(table["id_end"][rows]) == 0))
    table["same_id_row"][rows[same + 1]] = rows[same] + 1


def _run_lengths(reports: DecodedReports, same_id_row: NDArray[np.int32]) -> bytes:
    """Return, for each row, how many rows of its run are left, or 0 if it is in no run.

    A *run* is a stretch of rows that have the same bucket and report day, and that make one plain entry each if their
    ids are new. Most rows of a feed are in long runs, and count.lua counts a run faster than it counts single rows.
    """
    plain = (same_id_row == 0) & (reports.cases >= 0) & (reports.denominator == 0) & (reports.dated == reports.period)
    continues = np.zeros(len(plain), dtype=bool)
    continues[:-1] = plain[1:] & (np.diff(reports.bucket) == 0) & (np.diff(reports.report_day) == 0)
    rows, last_rows = np.arange(len(plain)), np.flatnonzero(~continues)
    lengths = last_rows[np.searchsorted(last_rows, rows)] - rows + 1
    return np.where(plain, lengths, 0).astype("<u4").tobytes()


def _plain_entries(table: NDArray[np.void]) -> bytes:
    """Return the entry that each row makes if it is counted as part of a run."""
    entries = np.zeros(len(table), dtype=LEDGER_ENTRY)
    entries[["series_source", "period", "count"]] = table[["series_source", "period", "cases"]]
    return entries.tobytes()


async def count_rows(
    database: Database,
    partition: int,
    offsets: range,
    rows: PackedReports,
    *,
    rejected: int,
    max_series: int,
) -> BatchTotals | Rejected | None:
    """Count one batch of one partition into the ledger, by running count.lua.

    Return None, and count nothing, if the batch does not start at the partition's stored offset.

    Args:
        offsets: The Kafka offsets that the batch covers. Their end is stored as the next offset.
        rejected: The number of the batch's messages that were already rejected, for the totals.
        max_series: The most series sources that the monitor may hold.
    """
    series_ids, table = rows.series_ids, rows.table.copy()
    oldest_period = int(table["period"].min()) if len(table) else 0
    while True:
        numbers = await series_ids.numbers(database, rows.table["series_source"].astype(int), max_series)
        if refused := np.flatnonzero(numbers == NO_ROOM).tolist():
            return Rejected(dict.fromkeys(refused, "too_many_series"))
        table["series_source"] = numbers
        batch = partition, offsets.start, offsets.stop, table.tobytes(), rejected, _history_by_condition(rows)
        extras = rows.replacing, rows.denominators, rows.run_lengths, _plain_entries(table), oldest_period
        outcome, *values = await database.write("count", *batch, *series_ids.version, *extras)
        if outcome != b"renumbered":
            break
        series_ids.forget()
    if outcome == b"too_old":
        return Rejected(dict.fromkeys(values, "too_old"))
    return BatchTotals(*values) if outcome == b"counted" else None


def _history_by_condition(rows: PackedReports) -> bytes:
    ends: dict[str, int] = {}
    if rows.history:
        for index in rows.history.keys() & rows.table["series_source"].tolist():
            condition = msgspec.json.decode(rows.series_ids.names[index], type=SeriesSource).series.condition
            ends[condition] = max(rows.history[index], ends.get(condition, 0))
    return msgspec.json.encode(ends)


async def stored_offsets(database: Database) -> dict[int, int]:
    """Return the next offset to count on each partition. A partition that is left out is at 0."""
    stored = await database.client.hgetall(database.key("offsets"))
    return {int(partition): int(offset) for partition, offset in stored.items()}


async def adopt_topic(database: Database, before: str, topic: str, offsets: Mapping[int, int]) -> bool:
    """Tie the monitor to the topic with the id `topic`, and store these offsets.

    If the topic is a new one, all other offsets go back to 0. Return False, and change nothing, if the stored id of the
    topic is no longer `before`.
    """
    as_text = {partition: str(offset) for partition, offset in offsets.items()}
    return bool(await database.write("adopt_topic", before, topic, msgspec.json.encode(as_text)))


async def seal_buckets(
    database: Database, *, through: int, opening: int, clock_from: int, offsets: Mapping[int, int]
) -> bool:
    """Seal the buckets up to the period `through`, so that they take no more reports. Return whether any was sealed.

    Args:
        opening: The first period of the monitor's history. Only the first seal stores it.
        clock_from: The first period that the clock closes, rather than the watermark or an operator.
        offsets: The offsets on which the decision rests. Nothing is sealed unless Redis has counted that far.
    """
    return bool(await database.write("seal", through, opening, clock_from, msgspec.json.encode(offsets)))


async def differs_from_counted(database: Database, reports: DecodedReports, names: Sequence[bytes]) -> list[bool]:
    """Return, for each report, whether the ledger holds its id and revision with another series, period or count.

    Args:
        names: The `series_sources` of the reports' decoder.
    """
    if not len(reports.id):
        return []
    used = np.unique(reports.series_source).tolist()
    stored = await database.client.hmget(database.key("account_numbers"), [names[index] for index in used])
    numbers = {index: int(number or -1) for index, number in zip(used, stored, strict=True)}
    records = await database.client.hmget(database.key("ids"), list(map(id_digest, reports.id.tolist())))

    def differs(
        record: bytes | None, revision: int, series_source: int, period: int, cases: int, denominator: int
    ) -> bool:
        if record is None:
            return False
        high, low, old_series_source, old_period, _, old_cases = _ID_RECORD.unpack_from(record)
        same_content = (old_series_source, old_period, old_cases) == (numbers[series_source], period, cases)
        same_content &= int.from_bytes(record[_ID_RECORD.size :], "little") == denominator
        return (high, low) == divmod(revision, 2**32) and not same_content

    columns = (reports.revision, reports.series_source, reports.period, reports.cases, reports.denominator)
    return list(map(differs, records, *(column.tolist() for column in columns)))


async def already_counted(database: Database, reports: Sequence[tuple[str, int]]) -> list[bool]:
    """Return, for each id and revision, whether the ledger holds that revision or a later one."""
    if not reports:
        return []
    records = await database.client.hmget(database.key("ids"), [id_digest(id_) for id_, _ in reports])
    return [
        record is not None and _REVISION.unpack_from(record) >= divmod(revision, 2**32)
        for record, (_, revision) in zip(records, reports, strict=True)
    ]
