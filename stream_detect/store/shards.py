"""What is stored for each shard: its last close, its detectors' state and its outbox.

A shard is a fixed group of conditions, and the unit in which closes are shared among workers.
"""

import io
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stream_detect.methods.interface import State
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.overview import Close

_ALARMS_AT_ONCE = 2000

# By page, the conditions whose history was loaded onto it because their own pages were sealed.
Backfills = dict[int, list[str]]


class Outgoing(NamedTuple):
    place: bytes  # in the outbox
    id: bytes
    alarm: bytes


def shard_of(condition: str) -> int:
    return zlib.crc32(condition.encode()) % SHARDS


def pack_state(state: State) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **state)
    return buffer.getvalue()


async def read_states(database: Database, shard: int) -> dict[str, State]:
    """By the detector's fingerprint."""
    stored = await database.client.hgetall(database.key(f"state:{shard}"))
    return {name.decode(): dict(np.load(io.BytesIO(packed), allow_pickle=False)) for name, packed in stored.items()}


async def read_history_marks(database: Database) -> dict[str, int]:
    """By condition, the last period that was loaded as history."""
    stored = await database.client.hgetall(database.key("history"))
    return {condition.decode(): int(period) for condition, period in stored.items()}


async def read_backfills(database: Database, shard: int, pages: range) -> Backfills:
    backfills: Backfills = {}
    for member in sorted(await database.client.smembers(database.key("backfills"))):
        page, condition = member.decode().split(" ", 1)
        if int(page) in pages and shard_of(condition) == shard:
            backfills.setdefault(int(page), []).append(condition)
    return backfills


async def commit_close(
    database: Database,
    shard: int,
    token: str,
    *,
    close: Close,
    states: Mapping[str, bytes],
    alarms: Sequence[Mapping[str, object]],
) -> bool:
    """False, with nothing written, if the claim on the shard is lost."""
    items = [*states.items(), *((alarm["id"], msgspec.json.encode(alarm)) for alarm in alarms)]
    flat = (part for item in items for part in item)
    return bool(await database.write("commit", shard, token, msgspec.json.encode(close), len(states), *flat))


async def read_outbox(database: Database, shard: int) -> list[Outgoing]:
    """The oldest alarms that the broker has not acknowledged."""
    entries = await database.client.xrange(database.key(f"outbox:{shard}"), count=_ALARMS_AT_ONCE)
    return [Outgoing(place, fields[b"id"], fields[b"alarm"]) for place, fields in entries]


async def clear_outbox(database: Database, shard: int, delivered: Sequence[Outgoing]) -> None:
    await database.client.xdel(database.key(f"outbox:{shard}"), *(item.place for item in delivered))
