"""What is stored for each shard: its detectors' state, and the history that was loaded into it.

A shard is a fixed group of conditions, and the unit in which closes are shared among workers.
"""

import io
import zlib

import numpy as np

from stream_detect.methods.base import State
from stream_detect.store.database import SHARDS, Database

# By page, the conditions whose history was loaded onto it because their own pages were sealed.
Backfills = dict[int, list[str]]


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


async def read_backfills(database: Database, shard: int, buckets: range) -> Backfills:
    backfills: Backfills = {}
    for member in sorted(await database.client.smembers(database.key("backfills"))):
        bucket, condition = member.decode().split(" ", 1)
        if int(bucket) in buckets and shard_of(condition) == shard:
            backfills.setdefault(int(bucket), []).append(condition)
    return backfills
