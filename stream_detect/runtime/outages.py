"""Explain an outage of Kafka or Redis in one line, and either fail or wait until it is over."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from aiokafka.errors import KafkaError
from redis import exceptions as redis
from redis.asyncio.sentinel import MasterNotFoundError

from stream_detect.config.environment import Environment
from stream_detect.model.errors import ServiceError
from stream_detect.store.database import NoStateError
from stream_detect.store.server.connection import is_demotion

log = logging.getLogger(__name__)

Result = TypeVar("Result")

SERVICES = ("Kafka", "Redis")
_OUTAGES = (KafkaError, redis.RedisError, NoStateError)
_LONGEST_PAUSE = 2.0
_FAILOVER_SECONDS = 90.0


def describe_outage(error: Exception, environment: Environment) -> tuple[str, str]:
    """Return the name of the service that has failed, and one line that explains the failure."""
    cause = " ".join(str(error.args[0] if error.args else "").split()) or type(error).__name__
    if isinstance(error, KafkaError):
        return "Kafka", f"Kafka at {environment.kafka} (STREAM_DETECT_KAFKA) is not usable: {cause}"
    if isinstance(error, redis.OutOfMemoryError):
        cause = "it is out of memory; raise its maxmemory"
    elif isinstance(error, redis.AuthenticationError):
        cause = "it refused the user name or password"
    elif isinstance(error, MasterNotFoundError):
        cause = "no Sentinel names a working primary for this service"
        if "Authentication" in str(error):
            cause = "a Sentinel refused the login; end the URL with ?sentinel_password=..."
        elif "unknown command" in str(error):
            cause = "it is not a Sentinel; give the Sentinels' ports, or write redis://"
    elif is_demotion(error):
        cause = "it is a replica, and not the primary"
    return "Redis", f"Redis at {environment.redis_place} (STREAM_DETECT_REDIS) is not usable: {cause}"


@contextmanager
def outage_as_error(environment: Environment) -> Iterator[None]:
    """Turn an outage into a `ServiceError` of one line, for code that should fail rather than wait."""
    try:
        yield
    except (KafkaError, redis.RedisError) as error:
        raise ServiceError(describe_outage(error, environment)[1]) from None


async def through_failover(attempt: Callable[[], Awaitable[Result]]) -> Result:
    """Call `attempt` again while Redis fails over, for a command that should outlast that but not a long outage."""
    give_up = None
    while True:
        try:
            return await attempt()
        except redis.RedisError as error:
            give_up = give_up or time.monotonic() + _FAILOVER_SECONDS
            is_failover = is_demotion(error) or isinstance(error, redis.ConnectionError | redis.TimeoutError)
            if not is_failover or time.monotonic() > give_up:
                raise
        await asyncio.sleep(0.25)


class Retrier:
    """Repeats calls until an outage is over. It logs each outage once, however many calls the outage stops."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._failing: dict[object, tuple[str, str]] = {}

    @property
    def outages(self) -> dict[str, str]:
        """The line that describes each current outage, by service."""
        return dict(self._failing.values())

    async def call(self, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """Call `attempt` until it meets no outage, with growing pauses, and return its result."""
        job, pause = object(), 0.1
        try:
            while True:
                try:
                    result = await attempt()
                except _OUTAGES as error:
                    service, line = describe_outage(error, self._environment)
                    if service not in self.outages:
                        log.warning("%s Waiting for it.", line.rstrip(".") + ".")
                    self._failing[job] = service, line
                    await asyncio.sleep(pause)
                    pause = min(2 * pause, _LONGEST_PAUSE)
                else:
                    if (failed := self._failing.pop(job, None)) and failed[0] not in self.outages:
                        log.info("%s is back.", failed[0])
                    return result
        finally:
            self._failing.pop(job, None)
