"""Assign each condition to a shard, and read the state of a shard's detectors.

A shard is a fixed group of conditions. The work of closing periods is shared among the workers by shard.
"""

import io
import zlib

import numpy as np

from stream_detect.methods.base import State
from stream_detect.store.database import SHARDS, Database


def shard_of(condition: str) -> int:
    return zlib.crc32(condition.encode()) % SHARDS


def pack_state(state: State) -> bytes:
    """Return a detector's arrays as the bytes of a NumPy `.npz` file."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **state)
    return buffer.getvalue()


async def read_states(database: Database, shard: int) -> dict[str, State]:
    """Return the stored state of each of a shard's detectors, by the detector's fingerprint."""
    stored = await database.client.hgetall(database.key(f"state:{shard}"))
    return {name.decode(): dict(np.load(io.BytesIO(packed), allow_pickle=False)) for name, packed in stored.items()}
