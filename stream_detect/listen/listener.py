"""Run a listener: connect to Kafka and Redis, start the servers, and keep checking the connections."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from itertools import chain

from stream_detect.admin.send import find_monitor, settings_of_monitor
from stream_detect.config.environment import Environment
from stream_detect.ingest.hl7.message_reader import MessageReader
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.producer import open_producer
from stream_detect.listen.hl7_receiver import Hl7Receiver
from stream_detect.listen.http import HttpServer
from stream_detect.listen.metrics import ListenerMetrics, ProtocolMetrics
from stream_detect.listen.mllp import MllpServer
from stream_detect.listen.publisher import ReportPublisher
from stream_detect.listen.servers import ServerAddress
from stream_detect.model.errors import InputError
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.runtime.metrics_server import serve_metrics
from stream_detect.runtime.outages import Retrier
from stream_detect.runtime.tasks import until_one_ends
from stream_detect.store.database import open_database
from stream_detect.store.server.durability import check_server_settings

log = logging.getLogger(__name__)

METRICS_ADDRESS = ("127.0.0.1", 9466)

_CHECK_SECONDS = 2.0


async def run_listener(
    environment: Environment,
    settings: ResolvedSettings,
    mllp: ServerAddress | None,
    http: ServerAddress | None,
    *,
    configured: bool,
) -> None:
    """Listen until the task is cancelled. An outage of Kafka or Redis is an error only during the start.

    Args:
        environment: The addresses of Kafka and Redis.
        settings: This process's settings. If a monitor exists, its calendar and its strata are used.
        mllp: Where to take HL7, or None if that server is off.
        http: Where to take requests, or None if that server is off.
        configured: Whether the user gave a settings file. If so, it must agree with the monitor.
    """
    if monitor := await find_monitor(environment):
        settings = settings_of_monitor(monitor, settings, given=configured)
    retrier, metrics = Retrier(environment), ListenerMetrics()

    async def watch(service: str, check: Callable[[], Awaitable[object]]) -> None:
        metrics.service_up.labels(service.lower()).set_function(lambda: service not in retrier.outages)
        while True:
            await retrier.call(check)
            await asyncio.sleep(_CHECK_SECONDS)

    async with AsyncExitStack() as stack:
        enter, database = stack.enter_async_context, None
        broker = await enter(open_broker(environment))
        await broker.create({REPORTS: settings.stream.partitions})
        if mllp and settings.hl7.remember_days:
            database = await enter(open_database(environment.redis, environment.prefix))
            for line in chain(*await check_server_settings(database)):
                log.warning("%s.", line)
        publisher = ReportPublisher(settings, await enter(open_producer(environment)), database, retrier)
        receiver = None
        if mllp:
            receiver = Hl7Receiver(MessageReader(settings, mllp.secret), publisher)
            await enter(MllpServer(mllp, receiver, ProtocolMetrics(metrics, "mllp")).serving())
        if http:
            await enter(HttpServer(http, settings, publisher, ProtocolMetrics(metrics, "http"), receiver).serving())
        address = environment.metrics or METRICS_ADDRESS
        await enter(serve_metrics(address, metrics.registry, lambda: list(retrier.outages.values())))
        tasks = [watch("Kafka", lambda: broker.topic(REPORTS))]
        if database:
            tasks.append(watch("Redis", database.client.ping))
        if not monitor:
            tasks.append(_check_settings_once_workers_start(environment, settings))
        await until_one_ends(*tasks)


async def _check_settings_once_workers_start(environment: Environment, settings: ResolvedSettings) -> None:
    """Wait for the first worker, and raise an error if its settings would shape a report differently.

    Otherwise, a listener that started first could go on dropping strata that the workers count.
    """
    while not (monitor := await find_monitor(environment)):
        await asyncio.sleep(_CHECK_SECONDS)
    try:
        settings_of_monitor(monitor, settings, given=True)
    except InputError as error:
        raise InputError(f"workers have started, and {error}") from None
    await asyncio.Event().wait()
