"""A listener: its doors, its connections to Kafka and Redis, and the watch on those."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from stream_detect.admin.send import find_monitor, settings_of_monitor
from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.producer import open_producer
from stream_detect.listen.http import HttpDoor
from stream_detect.listen.metrics import ListenerMetrics
from stream_detect.listen.mllp import MllpDoor
from stream_detect.listen.publisher import Publisher
from stream_detect.listen.servers import ServerAddress
from stream_detect.model.errors import InputError
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.runtime.metrics_server import serving
from stream_detect.runtime.outages import Retrier
from stream_detect.runtime.tasks import until_one_ends
from stream_detect.store.database import open_database

METRICS_ADDRESS = ("127.0.0.1", 9466)

_LOOK_SECONDS = 2.0


async def run_listener(
    environment: Environment,
    settings: ResolvedSettings,
    mllp: ServerAddress | None,
    http: ServerAddress | None,
    *,
    configured: bool,
) -> None:
    """Until it is cancelled. An outage ends it only while it starts."""
    if monitor := await find_monitor(environment):
        settings = settings_of_monitor(monitor, settings, given=configured)
    retrier, metrics = Retrier(environment), ListenerMetrics()

    async def watch(service: str, look: Callable[[], Awaitable[object]]) -> None:
        metrics.service_up.labels(service.lower()).set_function(lambda: service not in retrier.outages)
        while True:
            await retrier.call(look)
            await asyncio.sleep(_LOOK_SECONDS)

    async with AsyncExitStack() as stack:
        enter, database = stack.enter_async_context, None
        broker = await enter(open_broker(environment))
        await broker.create({REPORTS: settings.stream.partitions})
        if mllp and settings.hl7.remember_days:
            database = await enter(open_database(environment.redis, environment.prefix))
        publisher = Publisher(settings, await enter(open_producer(environment)), database, retrier)
        if mllp:
            await enter(MllpDoor(mllp, settings, publisher, metrics.of("mllp")).opened())
        if http:
            await enter(HttpDoor(http, settings, publisher, metrics.of("http")).opened())
        address = environment.metrics or METRICS_ADDRESS
        await enter(serving(address, metrics.registry, lambda: list(retrier.outages.values())))
        await until_one_ends(
            watch("Kafka", lambda: broker.topic(REPORTS)),
            *([watch("Redis", database.client.ping)] if database else []),
            *([] if monitor else [_await_monitor(environment, settings)]),
        )


async def _await_monitor(environment: Environment, settings: ResolvedSettings) -> None:
    """A listener that started before any worker must not go on dropping the strata that they turn out to count."""
    while not (monitor := await find_monitor(environment)):
        await asyncio.sleep(_LOOK_SECONDS)
    try:
        settings_of_monitor(monitor, settings, given=True)
    except InputError as error:
        raise InputError(f"workers have started, and {error}") from None
    await asyncio.Event().wait()
