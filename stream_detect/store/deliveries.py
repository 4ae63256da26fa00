"""The forwarder's state, and the lease that lets one forwarder at a time act on it."""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import suppress

from redis.exceptions import RedisError

from stream_detect.store.database import Database


class LeaseLostError(Exception):
    """Another forwarder has taken over, or Redis has lost writes. What is in memory no longer holds."""


class Lease:
    def __init__(self, database: Database, seconds: float) -> None:
        self._database = database
        self._milliseconds = int(seconds * 1000)
        self._name = secrets.token_hex(8)
        self._edition = 0

    async def take(self) -> dict[str, bytes] | None:
        """The state, or None while another forwarder is alive."""
        if not await self._run(self._milliseconds, "", {}):
            return None
        fields = self._database.client.hscan_iter(self._database.key("forwarding"), count=1000)
        return {field.decode(): value async for field, value in fields}

    async def write(self, changes: Mapping[str, bytes]) -> None:
        """Also renews the lease. One call at a time; after an outage, repeat it. An empty value deletes its field."""
        if not await self._run(self._milliseconds, self._edition, changes):
            raise LeaseLostError

    async def give_up(self) -> None:
        """If Redis is away, the lease lapses by itself."""
        with suppress(RedisError, TimeoutError):
            async with asyncio.timeout(2):
                await self._run(0, self._edition, {})

    async def _run(self, milliseconds: int, before: int | str, changes: Mapping[str, bytes]) -> bool:
        writes = [item for pair in changes.items() for item in pair]
        done = await self._database.run("forward", self._name, milliseconds, before, self._edition + 1, *writes)
        self._edition += done
        return bool(done)
