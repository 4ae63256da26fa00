"""A worker: the agents, fed from Kafka, and the few jobs around them."""

import asyncio
import datetime as dt
import logging
import time
from collections.abc import Awaitable, Callable

from stream_detect.model.errors import InputError
from stream_detect.model.setup import Setup
from stream_detect.store.database import Database, NoStateError, open_database
from stream_detect.store.membership import Membership, durability_warnings
from stream_detect.store.overview import Duties, Overview
from stream_detect.store.upkeep import keep_up
from stream_detect.stream.agents import Agents
from stream_detect.stream.assessing import Assessing
from stream_detect.stream.broker import Broker, open_broker
from stream_detect.stream.continuity import Survey, checked_survey
from stream_detect.stream.counting import Counting
from stream_detect.stream.endpoints import serving
from stream_detect.stream.environment import Environment
from stream_detect.stream.intake import Intake
from stream_detect.stream.jobs import until_one_ends
from stream_detect.stream.metrics import Metrics
from stream_detect.stream.notices import Notices
from stream_detect.stream.outages import SERVICES, Patience
from stream_detect.stream.outbreak_gauges import OutbreakGauges
from stream_detect.stream.outlet import Outlet, open_outlet
from stream_detect.stream.sealing import notices, seal_due
from stream_detect.stream.watermark import Look, Watermark

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.25
_GLANCE_SECONDS = 0.1
_UPKEEP_SECONDS = 2.0
_STALLED_SECONDS = 15.0


async def run_worker(environment: Environment, setup: Setup) -> None:
    """Until it is cancelled, or cannot go on. An outage ends it only while it starts."""
    async with open_database(environment.redis, environment.prefix) as database:
        for warning in await durability_warnings(database):
            log.warning("%s.", warning)
        async with open_broker(environment) as broker, open_outlet(environment) as outlet:
            await Worker(environment, setup, database, broker, outlet).run()


class Worker:
    def __init__(
        self, environment: Environment, setup: Setup, database: Database, broker: Broker, outlet: Outlet
    ) -> None:
        self._environment = environment
        self._setup = setup
        self._database = database
        self._broker = broker
        self._outlet = outlet
        self._membership = Membership(database, setup)
        self._patience = patience = Patience(environment)
        self._metrics = metrics = Metrics(setup)
        self._outbreaks = OutbreakGauges()
        metrics.registry.register(self._outbreaks)
        counting = Counting(database, outlet, setup, metrics)
        self._assessing = Assessing(database, outlet, setup, metrics)
        self._agents = Agents(
            count=lambda batch: patience.insist(lambda: counting.count(batch)),
            assess=lambda shard: patience.insist(lambda: self._assess(shard)),
        )
        self._intake = Intake(environment, setup, patience, database, self._agents)
        self._notices = Notices(environment, setup, patience, self._agents)
        self._watermark = Watermark(setup.settings.stream.settle_seconds)
        self._watermark_day = 0
        self._looked = time.monotonic()
        self._latest: Overview | None = None
        self._kept_up = 0
        for service in SERVICES:
            metrics.service_up.labels(service.lower()).set_function(self._is_up(service))

    async def run(self) -> None:
        await self._join()
        try:
            await self._broker.create_topics(self._setup.settings.stream.partitions)
            await checked_survey(self._broker, self._database)
            async with (
                serving(self._environment.metrics, self._metrics.registry, self._problems),
                self._agents.running(),
            ):
                log.info("Worker %s is running.", self._membership.name)
                await until_one_ends(
                    self._agents.watch(),
                    self._intake.run(),
                    self._notices.run(),
                    self._repeat(self._heartbeat, _LOOK_SECONDS),
                    self._repeat(self._look, _LOOK_SECONDS),
                    self._repeat(self._keep_up, _UPKEEP_SECONDS),
                    self._repeat(self._glance, _GLANCE_SECONDS),
                    self._repeat(self._show_outbreaks, _UPKEEP_SECONDS),
                )
        finally:
            await self._membership.leave()

    async def _join(self) -> None:
        """Workers with other settings may have just died, so their leases are given time to lapse."""
        give_up = time.monotonic() + self._setup.settings.stream.takeover_seconds + 1
        while not await self._membership.join():
            if time.monotonic() > give_up:
                raise InputError(
                    "workers with other settings are running on this monitor. Stop them all before you change the "
                    "settings, or give this one its own STREAM_DETECT_PREFIX."
                )
            await asyncio.sleep(_LOOK_SECONDS)

    async def _repeat(self, job: Callable[[], Awaitable[None]], seconds: float) -> None:
        while True:
            await self._patience.insist(job)
            await asyncio.sleep(seconds)

    async def _assess(self, shard: int) -> None:
        if shard in self._notices.shards:
            await self._assessing.catch_up(shard)

    async def _glance(self) -> None:
        if self._setup.settings.episodes.early_alarms:
            await self._assessing.glance(self._notices.shards)

    async def _show_outbreaks(self) -> None:
        """One worker reports these gauges for the whole monitor."""
        if 0 not in self._notices.shards:
            self._outbreaks.clear()
        elif self._latest:
            await self._outbreaks.refresh(self._database, self._latest)

    async def _heartbeat(self) -> None:
        try:
            await self._membership.renew(Duties(self._intake.partitions, self._notices.shards, self._watermark_day))
        except NoStateError:
            log.warning("Redis has lost the monitor. Counting starts again from the beginning of the topic.")
            await self._join()

    async def _look(self) -> None:
        """Read the watermark, and seal what it has passed. Every worker does: sealing twice changes nothing."""
        calendar = self._setup.calendar
        seconds, today = time.monotonic(), calendar.day_of(dt.datetime.now(dt.UTC))
        found = await checked_survey(self._broker, self._database)
        overview = found.overview
        look = Look(seconds, today, overview.offsets, overview.progress, overview.owned_partitions, found.ends)
        reading = self._watermark.observe(look)
        self._record(found, reading.watermark)
        # This also takes up what a dead worker left, and what `close` has sealed.
        for shard in self._notices.shards:
            behind = overview.closes[shard].period < overview.sealed
            if behind or overview.outbox[shard] or (overview.sealed and not self._assessing.holds(shard)):
                await self._agents.assess(shard)
        if sealed := await seal_due(self._database, calendar, overview, reading):
            await self._outlet.announce(notices(sealed, calendar))

    def _record(self, found: Survey, watermark: int) -> None:
        self._latest, self._looked, self._watermark_day = found.overview, time.monotonic(), watermark
        lag = {partition: found.lag(partition) for partition in self._intake.partitions}
        self._metrics.record_overview(found.overview, lag, watermark)

    async def _keep_up(self) -> None:
        if not self._notices.rebalancing:
            self._assessing.keep_only(self._notices.shards)
        if 0 in self._notices.shards and self._latest and (assessed := self._latest.assessed) != self._kept_up:
            if advice := self._latest.delay_advice:
                log.warning(advice)
            await keep_up(self._database, self._setup)
            self._kept_up = assessed

    def _is_up(self, service: str) -> Callable[[], float]:
        return lambda: service not in self._patience.outages

    def _problems(self) -> list[str]:
        problems = list(self._patience.outages.values())
        if not problems and (seconds := time.monotonic() - self._looked) > _STALLED_SECONDS:
            return [f"Kafka or Redis has not answered for {seconds:.0f} s"]
        return problems
