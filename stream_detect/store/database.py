"""A connection to one monitor's keys, and the way its scripts are run."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError

from stream_detect.model.errors import InputError, ServiceError

# Raise it, with a migration, when a release could misread what an earlier one stored.
FORMAT = 1
SHARDS = 4


class NoStateError(ServiceError):
    """The database does not hold the monitor: it is new, or was emptied."""


class Claim(NamedTuple):
    token: str  # which each of the job's writes must show
    before: str  # the token of the claim that this one ended
    sealed: int
    series_sources: int


class Database:
    def __init__(self, client: Redis, prefix: str) -> None:
        self.client: Any = client  # redis-py types every reply as either a value or an awaitable
        self.settings_fingerprint = ""  # a worker's fingerprint, which each of its writes must match
        self._prefix = f"{prefix}stream-detect:"
        self._scripts: dict[str, Any] = {}

    def key(self, name: str) -> str:
        return self._prefix + name

    async def run(self, script: str, *arguments: Any) -> Any:
        if script not in self._scripts:
            self._scripts[script] = self.client.register_script(_source("prelude") + _source(script))
        try:
            return await self._scripts[script](keys=[self._prefix], args=arguments)
        except ResponseError as error:
            if str(error).startswith("NOSTATE"):
                raise NoStateError("Redis holds no monitor under this prefix; a worker sets one up") from None
            if str(error).startswith("SETTINGS"):
                raise InputError(
                    "a worker with other settings has taken this monitor over; restart this one with the same settings"
                ) from None
            raise

    async def write(self, script: str, *arguments: Any) -> Any:
        """Run a script that only a worker with the stored settings may run."""
        return await self.run(script, self.settings_fingerprint, *arguments)

    async def claim(self, job: str | int) -> Claim:
        """Take a job over from whoever had it."""
        token = secrets.token_hex(8)
        before, sealed, series_sources = await self.write("claim", job, token)
        return Claim(token, before.decode(), sealed, series_sources)


@asynccontextmanager
async def open_database(url: str, prefix: str) -> AsyncIterator[Database]:
    try:
        # With retries, a script could run twice unseen. Callers retry from what is stored instead.
        client = Redis.from_url(
            url, protocol=2, socket_connect_timeout=5, socket_timeout=30, retry=Retry(NoBackoff(), 0)
        )
        client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError):
        # The URL may hold a password, so neither it nor the library's message is shown.
        raise InputError(
            "STREAM_DETECT_REDIS is not a URL such as redis://127.0.0.1:6379/0, rediss://... or unix:///path"
        ) from None
    try:
        await client.ping()
        yield Database(client, prefix)
    finally:
        await client.aclose()


@cache
def _source(script: str) -> str:
    return files(__package__).joinpath("lua", f"{script}.lua").read_text(encoding="utf-8")
