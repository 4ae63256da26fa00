"""Keep the forwarder's state in Redis, under a lease that lets only one forwarder at a time change it."""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import suppress

from redis.exceptions import RedisError

from stream_detect.store.database import Database
from stream_detect.store.server.replication import wait_for_replicas


class LeaseLostError(Exception):
    """Another forwarder has taken over, or Redis has lost writes. What is in memory no longer holds."""


class Lease:
    """One forwarder's right to send messages. It lapses after `seconds` unless a write renews it."""

    def __init__(self, database: Database, seconds: float) -> None:
        self._database = database
        self._milliseconds = int(seconds * 1000)
        self._name = secrets.token_hex(8)
        self._version = 0

    async def take(self) -> dict[str, bytes] | None:
        """Take the lease and return the stored state, or return None while another forwarder holds it."""
        if not await self._run(self._database, self._milliseconds, "", {}):
            return None
        fields = self._database.client.hscan_iter(self._database.key("forwarding"), count=1000)
        return {field.decode(): value async for field, value in fields}

    async def write(self, changes: Mapping[str, bytes]) -> None:
        """Store the changes and renew the lease. An empty value deletes its field.

        Make one call at a time. After an outage, it is safe to repeat the call. It returns once Redis's replicas have
        the changes, so that a failover repeats no more than the messages that were being sent.
        """
        while True:
            async with self._database.one_connection() as server:
                if not await self._run(server, self._milliseconds, self._version, changes):
                    raise LeaseLostError
                if not changes or not (await wait_for_replicas(server)).holds_messages:
                    return

    async def give_up(self) -> None:
        """Release the lease. If Redis cannot be reached, the lease lapses by itself."""
        with suppress(RedisError, TimeoutError):
            async with asyncio.timeout(2):
                await self._run(self._database, 0, self._version, {})

    async def _run(self, server: Database, milliseconds: int, before: int | str, changes: Mapping[str, bytes]) -> bool:
        writes = [item for pair in changes.items() for item in pair]
        done = await server.run("forwarder_lease", self._name, milliseconds, before, self._version + 1, *writes)
        self._version += done
        return bool(done)
