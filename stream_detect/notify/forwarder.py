"""The forwarder as a process: it takes the lease, or stands by for it. Also the test of every route."""

import asyncio
import datetime as dt
import logging

from stream_detect.model.forward_settings import Route
from stream_detect.model.setup import Setup
from stream_detect.notify.addresses import Addresses
from stream_detect.notify.channels.interface import UndeliveredError
from stream_detect.notify.courier import Clock
from stream_detect.notify.memory import Memory
from stream_detect.notify.metrics import Metrics
from stream_detect.notify.reading import Reader
from stream_detect.notify.shift import Servers, Shift
from stream_detect.notify.wording import Wording
from stream_detect.store.database import open_database
from stream_detect.store.deliveries import Lease, LeaseLostError
from stream_detect.store.membership import durability_warnings
from stream_detect.store.overview import read_overview
from stream_detect.stream.broker import open_broker
from stream_detect.stream.endpoints import serving
from stream_detect.stream.environment import Environment
from stream_detect.stream.outages import SERVICES, Patience

log = logging.getLogger(__name__)

_STANDBY_SECONDS = 0.25


def wall_clock() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


async def run_forwarder(environment: Environment, setup: Setup, addresses: Addresses) -> None:
    """Until it is cancelled. An outage of Kafka or Redis ends it only while it starts."""
    async with (
        open_database(environment.redis, environment.prefix) as database,
        open_broker(environment) as broker,
    ):
        for warning in await durability_warnings(database):
            log.warning("%s.", warning)
        await read_overview(database)  # refuses state of a newer format
        reader, patience, metrics = Reader(environment, broker), Patience(environment), Metrics(addresses.channels)
        await reader.create_topics()
        for service in SERVICES:
            metrics.service_up.labels(service.lower()).set_function(lambda s=service: s not in patience.outages)  # type: ignore[misc]
        servers = Servers(reader, database, Lease(database, setup.settings.stream.takeover_seconds), patience)
        async with serving(environment.metrics, metrics.registry, lambda: list(patience.outages.values())):
            await work_shifts(setup, addresses, servers, metrics, wall_clock)


async def work_shifts(setup: Setup, addresses: Addresses, servers: Servers, metrics: Metrics, clock: Clock) -> None:
    try:
        while True:
            memory = Memory(await _await_lease(servers))
            log.info("Forwarding to %s.", ", ".join(addresses.channels))
            try:
                await Shift(setup, addresses, servers, memory, metrics, clock).run()
            except LeaseLostError:
                log.warning("Another forwarder has taken over, or Redis has lost writes. Starting from what it holds.")
            for route in addresses.channels:
                metrics.record_queue(route, 0, 0)
    finally:
        await servers.lease.give_up()


async def _await_lease(servers: Servers) -> dict[str, bytes]:
    if (stored := await servers.patience.insist(servers.lease.take)) is None:
        log.info("Another forwarder is at work, or has only just died. Standing by.")
    while stored is None:
        await asyncio.sleep(_STANDBY_SECONDS)
        stored = await servers.patience.insist(servers.lease.take)
    return stored


async def try_routes(setup: Setup, addresses: Addresses) -> list[tuple[Route, str | None]]:
    """Send each route one test message. Returns each with the cause of its failure, if it failed."""

    async def attempt(route: Route) -> tuple[Route, str | None]:
        message = Wording(route, setup, addresses.review_url).test(now := wall_clock())
        try:
            await addresses.channels[route.name].send(message, now)
        except UndeliveredError as error:
            return route, str(error)
        return route, None

    return await asyncio.gather(*map(attempt, setup.settings.forward.route))
