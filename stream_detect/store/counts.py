"""Writing the ledger: counting batches, sealing pages, and the offsets that make both happen once."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from stream_detect.feeds.messages import Placed
from stream_detect.model.report import RejectionReason
from stream_detect.model.series import Account
from stream_detect.store.database import Database

_ID_BYTES = 12
# As count.lua reads it: id, revision (high, low), account, period, page, report day, count (-1: missing).
_ROW = struct.Struct(f"<{_ID_BYTES}sIIIiiii")
_REVISION = struct.Struct("<II")


class Counted(NamedTuple):
    """What became of a batch. The first three add up to its messages."""

    counted: int
    duplicate: int
    rejected: int
    late: int
    cases: int  # in reports that are not corrections
    delayed_cases: int  # those among them that missed their period's own page


class TurnedAway(NamedTuple):
    """Nothing was written, because these reports, by their place in the batch, cannot be counted."""

    reasons: dict[int, RejectionReason]


@dataclass(frozen=True)
class Rows:
    """Reports as the script takes them."""

    packed: bytes
    accounts: list[bytes]
    history: bytes


def id_digest(report_id: str) -> bytes:
    """An id may be a patient's number, so only a hash of it is stored."""
    return blake2b(report_id.encode(), digest_size=_ID_BYTES).digest()


def pack_rows(reports: Sequence[Placed], history: Mapping[Account, int]) -> Rows:
    """`history` gives, for accounts that came marked as history, the last period in which they raise no alarm."""
    index: dict[Account, int] = {}
    number, pack = index.setdefault, _ROW.pack
    rows = [
        pack(
            id_digest(report.id),
            report.revision >> 32,
            report.revision & 0xFFFFFFFF,
            number(report.account, len(index) + 1),
            report.period,
            report.page,
            report.report_day,
            -1 if report.count is None else report.count,
        )
        for report in reports
    ]
    marks = [(index[account], account.series.condition, last) for account, last in history.items() if account in index]
    return Rows(b"".join(rows), list(map(msgspec.json.encode, index)), msgspec.json.encode(marks))


async def count_rows(
    database: Database, partition: int, offsets: range, rows: Rows, *, rejected: int, max_series: int
) -> Counted | TurnedAway | None:
    """Count the messages at these offsets. None, with nothing written, unless they start at the stored offset."""
    outcome, *values = await database.write(
        "count", partition, offsets.start, offsets.stop, rows.packed, rejected, max_series, rows.history, *rows.accounts
    )
    if outcome == b"turned_away":
        return TurnedAway({row: reason.decode() for row, reason in values})
    return Counted(*values) if outcome == b"counted" else None


async def stored_offsets(database: Database) -> dict[int, int]:
    """The next offset to count. A partition that is not named is at 0."""
    stored = await database.client.hgetall(database.key("offsets"))
    return {int(partition): int(offset) for partition, offset in stored.items()}


async def adopt_topic(database: Database, before: str, topic: str, offsets: Mapping[int, int]) -> bool:
    """Set these offsets. If the topic's id is not the one `before`, all other offsets go back to 0."""
    as_text = {partition: str(offset) for partition, offset in offsets.items()}
    return bool(await database.write("adopt", before, topic, msgspec.json.encode(as_text)))


async def seal_pages(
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
