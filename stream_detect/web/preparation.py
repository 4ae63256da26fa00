"""Recompute a monitor's charts before anybody asks for them, so that the person who is paged does not have to wait."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from redis.exceptions import RedisError

from stream_detect.model.errors import InputError, ServiceError
from stream_detect.web.service import ReviewService

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_ROUNDS = 20
_SECONDS_BEFORE_NOTICE = 10


@asynccontextmanager
async def kept_prepared(service: ReviewService, when_slow: Callable[[], None]) -> AsyncIterator[None]:
    """Enter the block once the charts are ready, and add each newly closed period to them until the block ends.

    `when_slow` is called if the first round takes long enough for a person to wonder.
    """
    notice = asyncio.get_running_loop().call_later(_SECONDS_BEFORE_NOTICE, when_slow)
    try:
        await _prepare(service)
    finally:
        notice.cancel()

    async def repeat() -> None:
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_ROUNDS)
            await _prepare(service)

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


async def _prepare(service: ReviewService) -> None:
    """Prepare the conditions of the most urgent episodes first. The next request reports any failure."""
    try:
        await service.follow_settings()
        urgent = [episode.condition for episode in await service.episodes(resolved=False, limit=500, skip=0)]
        await service.investigation.recomputer.prepare(
            list(dict.fromkeys([*urgent, *(await service.codes()).conditions]))
        )
        await service.investigation.outlines()
    except (RedisError, ServiceError, InputError) as error:
        log.debug("The charts could not be prepared: %s", type(error).__name__)
    except Exception:
        log.exception("The charts could not be prepared.")
