"""Make a Redis client that finds the primary, directly or through Sentinel, and follows it through a failover."""

import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from redis import exceptions
from redis.asyncio import ConnectionPool, Redis
from redis.asyncio.connection import Connection, SSLConnection, UnixDomainSocketConnection, parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel, SentinelConnectionPool
from redis.backoff import NoBackoff

from stream_detect.config.environment import SentinelAddress, parse_sentinel_url
from stream_detect.model.errors import InputError

# A process that only reads gets no error from a former primary. So no connection is used for longer than this.
CONNECTION_SECONDS = 10.0

_SEND_BUFFER_BYTES = 2**21
_WRONG_MODES = {
    "sentinel": "it is a Sentinel; write its address as redis+sentinel://host1:26379,host2:26379/SERVICE/0",
    "cluster": "it is part of a Redis Cluster, which is not supported; use one primary, with replicas if you wish",
}


@asynccontextmanager
async def open_client(url: str) -> AsyncIterator[Redis]:
    """Connect to Redis, and check that it answers and is neither a Sentinel nor part of a cluster."""
    async with AsyncExitStack() as stack:
        # With retries, a script could run twice unseen. Callers retry from what is stored instead.
        options = {"protocol": 2, "socket_connect_timeout": 5, "socket_timeout": 30, "retry": Retry(NoBackoff(), 0)}
        try:
            if address := parse_sentinel_url(url):
                pool = _sentinel_pool(address, options, stack)
            else:
                pool = ConnectionPool.from_url(url, **options)
            if pool.connection_class is UnixDomainSocketConnection:
                pool.connection_class = _LargeBufferConnection
            _follow_failovers(pool)
            pool.make_connection()
        except (ValueError, TypeError):
            # The URL may hold a password, so neither it nor the library's message is shown.
            raise InputError(
                "STREAM_DETECT_REDIS is not a URL such as redis://127.0.0.1:6379/0, rediss://... or unix:///path"
            ) from None
        stack.push_async_callback(pool.aclose)
        await _check_mode(client := Redis(connection_pool=pool))
        yield client


def is_demotion(error: Exception) -> bool:
    """Return whether an error says that the server is now a replica."""
    signs = ("READONLY", "master -> replica", "previous master is now")
    is_typed = isinstance(error, exceptions.ReadOnlyError | exceptions.MasterDownError)
    return is_typed or any(sign in str(error) for sign in signs)


def is_forbidden(error: Exception) -> bool:
    """Return whether an error says that this server does not offer a command, or not to this user."""
    return isinstance(error, exceptions.NoPermissionError) or "unknown command" in str(error).lower()


async def read_info(client: Any, section: str) -> dict[str, Any]:
    """Return a section of the server's INFO, which is empty if the server does not allow that command."""
    try:
        return dict(await client.info(section))
    except exceptions.ResponseError as error:
        if is_forbidden(error):
            return {}
        raise


def _sentinel_pool(address: SentinelAddress, options: dict[str, Any], stack: AsyncExitStack) -> Any:
    given: dict[str, Any] = dict(parse_url(address.primary_url))
    given.pop("host")
    tls = {"ssl": True} if given.pop("connection_class", Connection) is SSLConnection else {}
    login = {name: given.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    certificates = {name: value for name, value in given.items() if name.startswith("ssl_")}
    quick = {"protocol": 2, "socket_connect_timeout": 2, "socket_timeout": 2}
    sentinels = Sentinel(address.sentinels, sentinel_kwargs=quick | tls | certificates | login)
    stack.push_async_callback(sentinels.aclose)
    return SentinelConnectionPool(address.service, sentinels, **options | tls | given)  # type: ignore[no-untyped-call]


def _follow_failovers(pool: Any) -> None:
    """Make the pool's connections look the primary up again when they are old, or when any of them meets a replica."""
    demoted_at = 0.0

    class Following(pool.connection_class):  # type: ignore[misc]
        opened_at = 0.0

        async def connect(self) -> None:
            """The pool calls this whenever it hands the connection out."""
            now = time.monotonic()
            if self.is_connected and self.opened_at <= max(demoted_at, now - CONNECTION_SECONDS):
                await self.disconnect(nowait=True)
            if not self.is_connected:
                self.opened_at = now
            await super().connect()

        async def read_response(self, *arguments: Any, **options: Any) -> Any:
            nonlocal demoted_at
            try:
                return await super().read_response(*arguments, **options)
            except exceptions.RedisError as error:
                if is_demotion(error):
                    demoted_at = time.monotonic()
                raise

    pool.connection_class = Following


class _LargeBufferConnection(UnixDomainSocketConnection):
    """A connection through a Unix socket that can take a whole batch of reports while Redis is busy with another.

    A TCP socket needs no such help, because the system enlarges its buffers as they are needed.
    """

    async def _connect(self) -> None:
        await super()._connect()  # type: ignore[no-untyped-call]
        assert self._writer
        with suppress(OSError):  # Linux lowers a size that is over its limit, but other systems refuse it.
            self._writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)


async def _check_mode(client: Any) -> None:
    try:
        await client.ping()
    except exceptions.ResponseError as error:
        # Neither kind of server lets a client choose the database that the URL names.
        if "select" not in (text := str(error).lower()):
            raise
        raise exceptions.ConnectionError(_WRONG_MODES["cluster" if "cluster" in text else "sentinel"]) from None
    server = await read_info(client, "server")
    if cause := _WRONG_MODES.get(server.get("redis_mode") or server.get("server_mode", "")):
        raise exceptions.ConnectionError(cause)
