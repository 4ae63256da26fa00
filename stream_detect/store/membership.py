"""Register a worker with a monitor, and keep its lease."""

import asyncio
import os
import secrets
import socket
from contextlib import suppress

import msgspec
from msgspec import structs
from redis.exceptions import RedisError

from stream_detect.model.errors import ServiceError
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import FORMAT, Database
from stream_detect.store.fingerprints import check_format, check_layout, layout, settings_fingerprint
from stream_detect.store.overview import Overview, WorkerAssignment
from stream_detect.store.shard_change import change_sharding
from stream_detect.store.shards import Sharding
from stream_detect.store.shared_settings import pack_settings


class Membership:
    """A worker's lease, which shows that it is alive and keeps out workers that would run with other settings.

    Args:
        settings: The settings that the worker runs with.
        wanted: The settings that it was started with, if those are not yet in force.

    Attributes:
        wanted_sharding: The sharding that the worker was started with, or None if it takes any.
    """

    def __init__(self, database: Database, settings: ResolvedSettings, wanted: ResolvedSettings | None = None) -> None:
        self.name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self._database = database
        self.settings = settings
        self._wanted = wanted
        self._wanted_fingerprint = settings_fingerprint(wanted) if wanted else ""
        self._wanted_content = pack_settings(wanted) if wanted else b""
        self.wanted_sharding = Sharding.from_settings((wanted or settings).stream)
        self._lease_ms = int(settings.stream.takeover_seconds * 1000)
        database.settings_fingerprint = settings_fingerprint(settings)

    async def join(self) -> bool:
        """Join the monitor, and set it up if it is new. Return False while other workers keep this one out.

        Workers keep it out if they have other settings or an older format, and still hold leases. A monitor of an older
        format is marked with this release's. Raise an error if the stored state cannot be used with this release or
        these settings.
        """
        database = self._database
        described = FORMAT, layout(self.settings), msgspec.json.encode(self.settings.calendar)
        lease = database.settings_fingerprint, self.name, self._lease_ms
        sharding_if_new = (self.wanted_sharding or Sharding()).stored
        answer = await database.run("join", *described, *lease, pack_settings(self.settings), sharding_if_new)
        if answer == b"importing":
            raise ServiceError("an import into this database has not finished; wait for it, or run it again")
        if answer == b"incompatible":
            stored = await database.client.hgetall(database.key("meta"))
            meta = {name.decode(): value.decode() for name, value in stored.items()}
            check_format(meta)
            check_layout(meta, self.settings)
        return bool(answer == b"joined")

    async def renew(self, assignment: WorkerAssignment) -> None:
        """Renew the lease, and record which partitions and shards the worker owns."""
        sharding = self.wanted_sharding.stored if self.wanted_sharding else ""
        assignment = structs.replace(assignment, wanted_settings=self._wanted_fingerprint, wanted_sharding=sharding)
        await self._database.write("heartbeat", self.name, self._lease_ms, msgspec.json.encode(assignment))

    async def switch_settings(self, overview: Overview) -> bool:
        """Put the wanted settings in force, once all workers want them. Return whether that is due or done.

        It waits until all shards have closed the same period, so seal no more periods while this returns True. Once
        it is done, the worker's next write raises `InputError`, as that of every worker with the old settings does.
        """
        wanted = {each.wanted_settings for each in overview.workers.values()}
        if self._wanted is None or wanted != {self._wanted_fingerprint}:
            return False
        described = self._wanted_fingerprint, msgspec.json.encode(self._wanted.calendar), self._wanted_content
        return bool(await self._database.write("switch_settings", *described) != b"workers")

    async def switch_sharding(self, overview: Overview) -> bool:
        """Put the wanted sharding in force, once all workers want it. Return whether that is due or done.

        It waits until all sealed periods are closed and published, so seal no more periods while this returns True.
        """
        wanted, wanted_by_all = self.wanted_sharding, {each.wanted_sharding for each in overview.workers.values()}
        if wanted is None or wanted == overview.sharding or wanted_by_all != {wanted.stored}:
            return False
        await change_sharding(self._database, overview, wanted)
        return True

    async def leave(self) -> None:
        """Release the lease. If Redis cannot be reached, the lease lapses by itself."""
        with suppress(RedisError, TimeoutError):
            async with asyncio.timeout(2):
                await self._database.client.zrem(self._database.key("leases"), self.name)
                await self._database.client.hdel(self._database.key("duties"), self.name)


def check_workers_are_upgraded(overview: Overview) -> None:
    """Raise `ServiceError` if workers of an older format are running, because they would ignore a verdict."""
    if overview.workers and overview.meta_number("format") < FORMAT:
        raise ServiceError("workers of an older release are running on this monitor; upgrade them first")
