"""The forwarder as a process: it takes the lease, or stands by for it. Also the test of every route."""

import asyncio
import datetime as dt
import logging

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.addresses import Addresses
from stream_detect.notify.channels.base import UndeliveredError
from stream_detect.notify.event_consumer import Reader
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.pipeline import Servers, Shift
from stream_detect.notify.sender import Clock
from stream_detect.notify.state import Memory
from stream_detect.notify.templates import Wording
from stream_detect.runtime.metrics_server import serving
from stream_detect.runtime.outages import SERVICES, Retrier
from stream_detect.store.database import open_database
from stream_detect.store.deliveries import Lease, LeaseLostError
from stream_detect.store.membership import durability_warnings
from stream_detect.store.overview import read_overview

log = logging.getLogger(__name__)

_STANDBY_SECONDS = 0.25


def wall_clock() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


async def run_forwarder(environment: Environment, settings: ResolvedSettings, addresses: Addresses) -> None:
    """Until it is cancelled. An outage of Kafka or Redis ends it only while it starts."""
    async with (
        open_database(environment.redis, environment.prefix) as database,
        open_broker(environment) as broker,
    ):
        for warning in await durability_warnings(database):
            log.warning("%s.", warning)
        await read_overview(database)  # refuses state of a newer format
        reader, retrier, metrics = (
            Reader(environment, broker),
            Retrier(environment),
            ForwarderMetrics(addresses.channels),
        )
        await reader.create_topics()
        for service in SERVICES:
            metrics.service_up.labels(service.lower()).set_function(lambda s=service: s not in retrier.outages)  # type: ignore[misc]
        servers = Servers(reader, database, Lease(database, settings.stream.takeover_seconds), retrier)
        async with serving(environment.metrics, metrics.registry, lambda: list(retrier.outages.values())):
            await work_shifts(settings, addresses, servers, metrics, wall_clock)


async def work_shifts(
    settings: ResolvedSettings, addresses: Addresses, servers: Servers, metrics: ForwarderMetrics, clock: Clock
) -> None:
    try:
        while True:
            memory = Memory(await _await_lease(servers))
            log.info("Forwarding to %s.", ", ".join(addresses.channels))
            try:
                await Shift(settings, addresses, servers, memory, metrics, clock).run()
            except LeaseLostError:
                log.warning("Another forwarder has taken over, or Redis has lost writes. Starting from what it holds.")
            for route in addresses.channels:
                metrics.record_queue(route, 0, 0)
    finally:
        await servers.lease.give_up()


async def _await_lease(servers: Servers) -> dict[str, bytes]:
    if (stored := await servers.retrier.call(servers.lease.take)) is None:
        log.info("Another forwarder is at work, or has only just died. Standing by.")
    while stored is None:
        await asyncio.sleep(_STANDBY_SECONDS)
        stored = await servers.retrier.call(servers.lease.take)
    return stored


async def try_routes(settings: ResolvedSettings, addresses: Addresses) -> list[tuple[Route, str | None]]:
    """Send each route one test message. Returns each with the cause of its failure, if it failed."""

    async def attempt(route: Route) -> tuple[Route, str | None]:
        message = Wording(route, settings, addresses.review_url).test(now := wall_clock())
        try:
            await addresses.channels[route.name].send(message, now)
        except UndeliveredError as error:
            return route, str(error)
        return route, None

    return await asyncio.gather(*map(attempt, settings.forward.route))
