"""The entry points of `stream-detect forward`: the process that sends the messages, and the test of the routes.

Several forwarders may run. Only the one that holds the lease in Redis reads and sends, and the others stand by.
"""

import asyncio
import datetime as dt
import logging

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.model.errors import ServiceError
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.addresses import Addresses
from stream_detect.notify.channels.base import UndeliveredError
from stream_detect.notify.event_consumer import EventConsumer
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.pipeline import ForwarderClients, ForwarderPipeline
from stream_detect.notify.state import ForwarderState
from stream_detect.notify.templates import MessageTemplates
from stream_detect.runtime.metrics_server import serve_metrics
from stream_detect.runtime.outages import SERVICES, Retrier
from stream_detect.store.database import open_database
from stream_detect.store.deliveries import Lease, LeaseLostError
from stream_detect.store.overview import read_overview
from stream_detect.store.server.durability import check_durability

log = logging.getLogger(__name__)

_STANDBY_SECONDS = 0.25


async def run_forwarder(environment: Environment, settings: ResolvedSettings, addresses: Addresses) -> None:
    """Forward events to the routes until the task is cancelled.

    If Kafka or Redis is down at the start, this raises the client's error. After that, it waits for them to return.
    """
    async with (
        open_database(environment.redis, environment.prefix) as database,
        open_broker(environment) as broker,
    ):
        problems, advice = await check_durability(database)
        if problems:
            raise ServiceError(". ".join(problems))
        for line in advice:
            log.warning("%s.", line)
        await read_overview(database)  # This raises if the stored format is newer than the code.
        consumer, retrier = EventConsumer(environment, broker), Retrier(environment)
        await consumer.create_topics()
        metrics = ForwarderMetrics(addresses.channels)
        for service in SERVICES:
            metrics.service_up.labels(service.lower()).set_function(lambda s=service: s not in retrier.outages)  # type: ignore[misc]
        lease = Lease(database, settings.stream.takeover_seconds)
        clients = ForwarderClients(consumer, database, lease, retrier, metrics)
        async with serve_metrics(environment.metrics, metrics.registry, lambda: list(retrier.outages.values())):
            try:
                while True:
                    await _forward_with_lease(settings, addresses, clients)
            finally:
                await lease.give_up()


async def _forward_with_lease(settings: ResolvedSettings, addresses: Addresses, clients: ForwarderClients) -> None:
    """Wait until no other forwarder holds the lease, and then forward until the lease is lost."""
    if (stored := await clients.retrier.call(clients.lease.take)) is None:
        log.info("Another forwarder is at work, or has only just died. Standing by.")
    while stored is None:
        await asyncio.sleep(_STANDBY_SECONDS)
        stored = await clients.retrier.call(clients.lease.take)
    log.info("Forwarding to %s.", ", ".join(addresses.channels))
    try:
        await ForwarderPipeline(settings, addresses, clients, ForwarderState(stored), _wall_clock).run()
    except LeaseLostError:
        log.warning("Another forwarder has taken over, or Redis has lost writes. Starting from what it holds.")
    for route in addresses.channels:
        clients.metrics.record_queue(route, 0, 0)


async def try_routes(settings: ResolvedSettings, addresses: Addresses) -> list[tuple[Route, str | None]]:
    """Send each route one test message. Return each route with the cause of its failure, or with None if it worked."""

    async def attempt(route: Route) -> tuple[Route, str | None]:
        message = MessageTemplates(route, settings, addresses.review_url).test(now := _wall_clock())
        try:
            await addresses.channels[route.name].send(message, now)
        except UndeliveredError as error:
            return route, str(error)
        return route, None

    return await asyncio.gather(*map(attempt, settings.forward.route))


def _wall_clock() -> dt.datetime:
    return dt.datetime.now(dt.UTC)
