"""A listener: its doors, its connections to Kafka and Redis, and the watch on those."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from stream_detect.listen.doors import Door
from stream_detect.listen.http import HttpDoor
from stream_detect.listen.metrics import ListenerMetrics
from stream_detect.listen.mllp import MllpDoor
from stream_detect.listen.publisher import Publisher
from stream_detect.model.errors import InputError
from stream_detect.model.setup import Setup
from stream_detect.model.topics import REPORTS
from stream_detect.store.database import open_database
from stream_detect.stream.broker import open_broker
from stream_detect.stream.endpoints import serving
from stream_detect.stream.environment import Environment
from stream_detect.stream.jobs import until_one_ends
from stream_detect.stream.outages import Patience
from stream_detect.stream.outlet import open_outlet
from stream_detect.stream.sending import find_monitor, setup_for

METRICS_ADDRESS = ("127.0.0.1", 9466)

_LOOK_SECONDS = 2.0


async def run_listener(
    environment: Environment, setup: Setup, mllp: Door | None, http: Door | None, *, configured: bool
) -> None:
    """Until it is cancelled. An outage ends it only while it starts."""
    if monitor := await find_monitor(environment):
        setup = setup_for(monitor, setup, given=configured)
    patience, metrics = Patience(environment), ListenerMetrics()

    async def watch(service: str, look: Callable[[], Awaitable[object]]) -> None:
        metrics.service_up.labels(service.lower()).set_function(lambda: service not in patience.outages)
        while True:
            await patience.insist(look)
            await asyncio.sleep(_LOOK_SECONDS)

    async with AsyncExitStack() as stack:
        enter, database = stack.enter_async_context, None
        broker = await enter(open_broker(environment))
        await broker.create({REPORTS: setup.settings.stream.partitions})
        if mllp and setup.settings.hl7.remember_days:
            database = await enter(open_database(environment.redis, environment.prefix))
        publisher = Publisher(setup, await enter(open_outlet(environment)), database, patience)
        if mllp:
            await enter(MllpDoor(mllp, setup, publisher, metrics.of("mllp")).opened())
        if http:
            await enter(HttpDoor(http, setup, publisher, metrics.of("http")).opened())
        address = environment.metrics or METRICS_ADDRESS
        await enter(serving(address, metrics.registry, lambda: list(patience.outages.values())))
        await until_one_ends(
            watch("Kafka", lambda: broker.topic(REPORTS)),
            *([watch("Redis", database.client.ping)] if database else []),
            *([] if monitor else [_await_monitor(environment, setup)]),
        )


async def _await_monitor(environment: Environment, setup: Setup) -> None:
    """A listener that started before any worker must not go on dropping the strata that they turn out to count."""
    while not (monitor := await find_monitor(environment)):
        await asyncio.sleep(_LOOK_SECONDS)
    try:
        setup_for(monitor, setup, given=True)
    except InputError as error:
        raise InputError(f"workers have started, and {error}") from None
    await asyncio.Event().wait()
