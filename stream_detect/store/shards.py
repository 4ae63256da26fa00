"""Assign each condition to a shard, and read the state of a shard's detectors.

A shard is a group of conditions. The work of closing periods is shared among the workers by shard.
"""

import io
import zlib
from collections.abc import Awaitable, Callable, Collection
from typing import TypeVar

import msgspec
import numpy as np
from msgspec import Struct

from stream_detect.methods.base import State
from stream_detect.model.settings.monitor import StreamSettings
from stream_detect.store.database import Database

Content = TypeVar("Content")


class Sharding(Struct, frozen=True):
    """How a monitor's conditions are divided into shards. Every process follows the sharding that Redis holds.

    Attributes:
        count: The number of shards. prelude.lua has the same default.
        placed: The shard of each condition that the operator has placed. Any other goes by the hash of its name.
    """

    count: int = 4
    placed: dict[str, int] = {}

    @classmethod
    def from_stored(cls, stored: str | bytes | None) -> "Sharding":
        """Read the field `sharding` of the hash `meta`. A monitor that lacks it has the default."""
        return msgspec.json.decode(stored or "{}", type=cls)

    @classmethod
    def from_settings(cls, stream: StreamSettings) -> "Sharding | None":
        """Return the sharding that the settings ask for, or None if they leave it as it is."""
        return cls(stream.shards, stream.shard_of) if stream.shards else None

    @property
    def stored(self) -> str:
        """The text that Redis holds. Equal shardings have the same text."""
        return msgspec.json.encode(self, order="deterministic").decode()

    @property
    def shards(self) -> range:
        return range(self.count)

    def shard_of(self, condition: str) -> int:
        return self.placed.get(condition, zlib.crc32(condition.encode()) % self.count)


async def read_sharding(database: Database) -> Sharding:
    return Sharding.from_stored(await database.client.hget(database.key("meta"), "sharding"))


async def read_by_shard(
    database: Database,
    read: Callable[[Database, int], Awaitable[Content]],
    conditions: Collection[str] | None = None,
) -> list[Content]:
    """Return what `read` gives for each shard, or only for the shards that hold these conditions.

    If the sharding changes meanwhile, they are read again, so that nothing is missed or seen twice.
    """
    while True:
        sharding = await read_sharding(database)
        shards = sharding.shards if conditions is None else sorted(set(map(sharding.shard_of, conditions)))
        contents = [await read(database, shard) for shard in shards]
        if await read_sharding(database) == sharding:
            return contents


def pack_state(state: State) -> bytes:
    """Return a detector's arrays as the bytes of a NumPy `.npz` file."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **state)
    return buffer.getvalue()


async def read_states(database: Database, shard: int) -> dict[str, State]:
    """Return the stored state of each of a shard's detectors, by the detector's fingerprint."""
    stored = await database.client.hgetall(database.key(f"state:{shard}"))
    return {name.decode(): dict(np.load(io.BytesIO(packed), allow_pickle=False)) for name, packed in stored.items()}
