"""Connect to one monitor's keys in Redis, and run the Lua scripts that change them."""

import copy
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any, NamedTuple

from redis.asyncio import Redis
from redis.exceptions import ResponseError

from stream_detect.model.errors import InputError, ServiceError
from stream_detect.store.server.connection import open_client

# Raise this number, with a migration, when a release could misread what an earlier one stored.
FORMAT = 3


class NoStateError(ServiceError):
    """The database does not hold the monitor: it is new, or was emptied."""


class LostKeysError(ServiceError):
    """Redis has lost some of the monitor's keys, so nothing more may be counted or closed."""

    def __init__(self, names: str) -> None:
        super().__init__(
            f"Redis has evicted or lost keys of this monitor ({names}), so its counts cannot be trusted. Set "
            "maxmemory-policy to noeviction, and rebuild the monitor as docs/storage.md says under 'Lost keys'"
        )


class Claim(NamedTuple):
    """The right to do one job, such as closing a shard's periods, until another worker claims it."""

    token: str  # Each of the job's writes must show this token.
    previous_token: str  # This is the token of the claim that this one ended.
    sealed: int  # This is the last sealed period.
    series_sources: int  # The sealed buckets refer to no more series sources than this.


class Database:
    """A connection to Redis, with the prefix that keeps one monitor's keys apart from another's."""

    def __init__(self, client: Redis, prefix: str) -> None:
        self.client: Any = client  # redis-py types every reply as either a value or an awaitable.
        self.settings_fingerprint = ""  # A worker sets this, and each of its writes must match the stored one.
        self._prefix = f"{prefix}stream-detect:"
        self._scripts: dict[str, Any] = {}

    def key(self, name: str) -> str:
        return self._prefix + name

    @asynccontextmanager
    async def one_connection(self) -> AsyncIterator["Database"]:
        """Yield a database whose commands and scripts all reach the same server, even during a failover."""
        pinned = copy.copy(self)
        async with self.client.client() as pinned.client:
            yield pinned

    async def run(self, script: str, *arguments: Any) -> Any:
        """Run the script `lua/<script>.lua`, which Redis does without interruption, and return its reply."""
        if script not in self._scripts:
            self._scripts[script] = self.client.register_script(_script_source(script))
        try:
            return await self._scripts[script](keys=[self._prefix], args=arguments, client=self.client)
        except ResponseError as error:
            if str(error).startswith("NOSTATE"):
                raise NoStateError("Redis holds no monitor under this prefix; a worker sets one up") from None
            if str(error).startswith("LOSTKEYS"):
                raise LostKeysError(str(error).removeprefix("LOSTKEYS ")) from None
            if str(error).startswith("SETTINGS"):
                raise InputError(
                    "a worker with other settings has taken this monitor over; restart this one with the same settings"
                ) from None
            raise

    async def write(self, script: str, *arguments: Any) -> Any:
        """Run a script that refuses to write if another worker has since changed the monitor's settings."""
        return await self.run(script, self.settings_fingerprint, *arguments)

    async def claim(self, job: str | int) -> Claim:
        """Take a job over from whoever had it. The job is a shard's number, or "upkeep" for retention."""
        token = secrets.token_hex(8)
        previous, sealed, series_sources = await self.write("claim", job, token)
        return Claim(token, previous.decode(), sealed, series_sources)


@asynccontextmanager
async def open_database(url: str, prefix: str) -> AsyncIterator[Database]:
    """Connect to Redis, and check that it answers."""
    async with open_client(url) as client:
        yield Database(client, prefix)


def _script_source(script: str) -> str:
    folder = files(__package__).joinpath("lua")
    prelude, inventory, body = (folder.joinpath(f"{name}.lua").read_text() for name in ("prelude", "inventory", script))
    return f"{prelude}{inventory}return run(function()\n{body}end)"
