"""Wait until Redis's replicas have a write, so that nobody is told of something that a failover could undo.

Redis answers a write before its replicas have it. If a replica that lagged then takes over, the write is gone. The
workers can count the reports again, but an episode might then get another id, and a period other counts.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar

from redis.exceptions import RedisError, ResponseError

from stream_detect.config.environment import read_replica_wait
from stream_detect.store.database import Database
from stream_detect.store.server.connection import is_demotion, is_forbidden, read_info

Result = TypeVar("Result")

NOT_REPLICATED = "The change is saved, but not yet replicated, so a failover of Redis could undo it."

_WAIT_MILLISECONDS = 1000
_FORGET_REPLICAS_SECONDS = 7 * 86_400  # Replicas that have been gone for this long were removed on purpose.


class Replication(NamedTuple):
    """Whether the replicas have all that was written so far."""

    behind_seconds: float | None = None  # It is None if they have it, or if this Redis has no replicas.
    may_take_over: bool = False  # This primary has had a replica, which could replace it without the latest writes.

    @property
    def holds_messages(self) -> bool:
        """Whether closes and messages must wait for the replicas."""
        return self.may_take_over and self.behind_seconds is not None and self.behind_seconds < read_replica_wait()


async def wait_for_replicas(database: Database) -> Replication:
    """Wait up to a second until every replica has all that this server holds. Use it within `one_connection`."""
    client, record = database.client, database.key("replication")
    info = await read_info(client, "replication")
    online = sum(isinstance(each, dict) and each.get("state") == "online" for each in info.values())
    if not info or not (online or await client.exists(record)):
        return Replication()
    # WAIT covers only what came before this connection's last write, and the script makes one.
    history, limit = str(info.get("master_replid")), _FORGET_REPLICAS_SECONDS
    if (stored := await database.run("note_replicas", history, online, limit)) is None:
        return Replication()
    milliseconds, may_take_over = stored
    try:
        confirmed = await client.wait(max(online, 1), _WAIT_MILLISECONDS) if online or may_take_over else 0
    except ResponseError as error:
        if not is_forbidden(error):
            raise
        return Replication(milliseconds / 1000)
    if confirmed < max(online, 1):
        return Replication(milliseconds / 1000, bool(may_take_over))
    await client.hdel(record, "behind_since")
    return Replication()


async def read_replicated(database: Database, read: Callable[[Database], Awaitable[Result]]) -> Result:
    """Return what `read` finds, once the replicas have it too, or once they have been waited for long enough.

    An empty result is returned at once. `read` must not use a pipeline, which would take another connection.
    """
    while True:
        async with database.one_connection() as server:
            if not (found := await read(server)) or not (await wait_for_replicas(server)).holds_messages:
                return found


async def write_replicated(database: Database, write: Callable[[Database], Awaitable[Result]]) -> tuple[Result, bool]:
    """Make a person's change. Return its result, and False if Redis has replicas that have not confirmed it.

    If a former primary refuses the change, `write` is called once more, so it must be safe to repeat after a refusal.
    """
    try:
        return await _write_and_wait(database, write)
    except RedisError as error:
        if not is_demotion(error):
            raise
        return await _write_and_wait(database, write)


async def _write_and_wait(database: Database, write: Callable[[Database], Awaitable[Result]]) -> tuple[Result, bool]:
    async with database.one_connection() as server:
        result = await write(server)
        try:
            return result, (await wait_for_replicas(server)).behind_seconds is None
        except RedisError:  # The change was made, so an error would mislead.
            return result, False
