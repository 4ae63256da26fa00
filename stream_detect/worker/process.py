"""Put a worker together: the two agents, the consumers that feed them, and the jobs that run on a timer."""

import asyncio
import datetime as dt
import logging
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import Broker, open_broker
from stream_detect.kafka.offsets import OffsetComparison, check_offsets
from stream_detect.kafka.producer import Producer, open_producer
from stream_detect.model.errors import InputError
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import CLOSES, CLUSTERS
from stream_detect.runtime.metrics_server import serve_metrics
from stream_detect.runtime.outages import SERVICES, Retrier
from stream_detect.runtime.tasks import until_one_ends
from stream_detect.store.database import Database, NoStateError, open_database
from stream_detect.store.health import Health, HealthCheck
from stream_detect.store.ledger.jumps import find_held_jump
from stream_detect.store.ledger.retention import apply_retention
from stream_detect.store.membership import Membership
from stream_detect.store.overview import Overview, WorkerAssignment, read_overview
from stream_detect.store.server.durability import DurabilityWatch
from stream_detect.store.shards import Sharding, read_sharding
from stream_detect.store.shared_settings import read_shared_settings
from stream_detect.worker.agents import Agents
from stream_detect.worker.assess_agent import AssessAgent
from stream_detect.worker.close_consumer import CloseConsumer
from stream_detect.worker.count_agent import CountAgent
from stream_detect.worker.metrics import WorkerMetrics
from stream_detect.worker.outbreak_gauges import OutbreakGauges
from stream_detect.worker.report_consumer import ReportConsumer
from stream_detect.worker.sealing import seal_due
from stream_detect.worker.watermark import PartitionSnapshot, Watermark

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_EARLY_ALARM_SECONDS = 0.1
_SLOW_JOB_SECONDS = 2.0
_HEALTH_SECONDS = 0.5
_ADVICE_REMEMBERED_SECONDS = 3600.0
_STALLED_SECONDS = 15.0


async def run_worker(environment: Environment, settings: ResolvedSettings) -> None:
    """Run a worker until it is cancelled or cannot go on. Once it has started, it waits out any outage."""
    async with open_database(environment.redis, environment.prefix) as database:
        await (durability := DurabilityWatch(database)).check()
        async with open_broker(environment) as broker, open_producer(environment) as producer:
            has_waited = False
            while True:
                membership = await _join(database, settings)
                has_waited |= membership.settings is not settings
                try:
                    await Worker(environment, membership, database, broker, producer).run(durability)
                    return
                except InputError:
                    # A worker that takes part in a change of settings starts afresh when those in force change.
                    overview = await Retrier(environment).call(lambda: read_overview(database))
                    if not has_waited or overview.meta.get("settings") == database.settings_fingerprint:
                        raise


async def _join(database: Database, settings: ResolvedSettings) -> Membership:
    """Join the monitor with these settings or, while workers with others are running, with theirs.

    If theirs cannot be used, wait for their leases to lapse, since they may have just died.
    """
    give_up = time.monotonic() + settings.stream.takeover_seconds + 1
    while time.monotonic() < give_up:
        if await (membership := Membership(database, settings)).join():
            overview = await read_overview(database)
            if period := overview.meta_number("settings_from"):
                log.info("The settings are in force from %s.", settings.calendar.label(period))
            return membership
        shared = await read_shared_settings(database, settings)
        if shared and shared is not settings and await (membership := Membership(database, shared, settings)).join():
            log.warning("The running workers have other settings. This one uses theirs until all have its own.")
            return membership
        await asyncio.sleep(_POLL_SECONDS)
    raise InputError(
        "workers with other settings are running on this monitor, and this one cannot run theirs: they are of another "
        "release, or have a method that is not installed here. Stop them all first, or give this one its own "
        "STREAM_DETECT_PREFIX."
    )


class Worker:
    """One worker process. `run` lists everything that it does."""

    def __init__(
        self,
        environment: Environment,
        membership: Membership,
        database: Database,
        broker: Broker,
        producer: Producer,
    ) -> None:
        self._environment = environment
        self._settings = settings = membership.settings
        self._database = database
        self._broker = broker
        self._producer = producer
        self._membership = membership
        self._retrier = retrier = Retrier(environment)
        self._metrics = metrics = WorkerMetrics(settings)
        self._outbreaks = OutbreakGauges()
        metrics.registry.register(self._outbreaks)
        self._count_agent = count_agent = CountAgent(database, producer, settings, metrics)
        self._assess_agent = AssessAgent(database, producer, settings, metrics)
        self._agents = Agents(
            count=lambda batch: retrier.call(lambda: count_agent.count(batch)),
            assess=lambda shard: retrier.call(lambda: self._assess(shard)),
            shards_at_once=2,  # One is assessed while the other waits for Redis or Kafka.
        )
        self._report_consumer = ReportConsumer(environment, settings, retrier, database, self._agents)
        self._close_consumer = CloseConsumer(environment, settings, retrier, self._agents)
        self._watermark = Watermark(settings.stream.settle_seconds)
        self._watermark_day = 0
        self._watermark_read_at = time.monotonic()
        self._overview: Overview | None = None
        self._lags: dict[int, int] = {}
        self._health_check = HealthCheck(database, settings)
        self._health = Health(["the worker is starting"])
        self._advice_seen_at: dict[str, float] = {}
        metrics.healthy.set_function(lambda: not self._problems())
        metrics.catching_up.set_function(lambda: self._health.catching_up)
        self._retained = 0  # Retention was last applied when this period had been assessed.
        for service in SERVICES:
            metrics.service_up.labels(service.lower()).set_function(partial(self._is_up, service))

    async def run(self, durability: DurabilityWatch) -> None:
        try:
            await self._prepare_topics()
            await check_offsets(self._broker, self._database)
            async with (
                serve_metrics(self._environment.metrics, self._metrics.registry, self._problems),
                self._agents.running(),
            ):
                log.info("Worker %s is running.", self._membership.name)
                await until_one_ends(
                    self._agents.wait_for_failure(),
                    self._report_consumer.run(),
                    self._close_consumer.run(),
                    self._repeat(self._heartbeat, _POLL_SECONDS),
                    self._repeat(self._advance_watermark, _POLL_SECONDS, self._count_agent.reached_a_new_day),
                    self._repeat(self._check_health, _HEALTH_SECONDS),
                    self._repeat(durability.check, _SLOW_JOB_SECONDS),
                    self._repeat(self._apply_retention, _SLOW_JOB_SECONDS),
                    self._repeat(self._check_early_alarms, _EARLY_ALARM_SECONDS),
                    self._repeat(self._refresh_outbreak_gauges, _SLOW_JOB_SECONDS),
                )
        finally:
            await self._membership.leave()

    async def _prepare_topics(self) -> None:
        """Create the missing topics. Give `periods-closed` a partition for each shard, before any change needs it."""
        await self._broker.create_topics(self._settings.stream.partitions)
        if any(options.needs_map for options in self._settings.detector):
            await self._broker.create({CLUSTERS: 1})
        sharding = self._membership.wanted_sharding or await read_sharding(self._database)
        if sharding != Sharding():  # A topic that an operator made smaller is left alone until they ask for shards.
            await self._broker.add_partitions(CLOSES, sharding.count)
        for advice in await self._broker.advise_on_shards(sharding.count):
            self._advise(advice)

    async def _repeat(
        self, job: Callable[[], Awaitable[None]], seconds: float, due: asyncio.Event | None = None
    ) -> None:
        """Run the job again and again. The pause in between lasts so many seconds, or until `due` is set."""
        due = due or asyncio.Event()
        while True:
            due.clear()
            await self._retrier.call(job)
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await due.wait()

    async def _assess(self, shard: int) -> None:
        if shard in self._close_consumer.shards:
            await self._assess_agent.close_sealed_periods(shard)

    async def _check_early_alarms(self) -> None:
        if self._settings.episodes.early_alarms:
            await self._assess_agent.check_early_alarms(self._close_consumer.shards)

    async def _refresh_outbreak_gauges(self) -> None:
        """Report the outbreaks of the whole monitor if this worker owns shard 0, so that only one worker does."""
        if 0 not in self._close_consumer.shards:
            self._outbreaks.clear()
        elif self._overview:
            await self._outbreaks.refresh(self._database, self._overview)

    async def _heartbeat(self) -> None:
        partitions = self._report_consumer.partitions
        assignment = WorkerAssignment(
            partitions,
            self._close_consumer.shards,
            self._watermark_day,
            all_partitions=len(self._lags),
            lag=sum(self._lags.get(partition, 0) for partition in partitions),
            # A heartbeat that arrives shows that Redis is back, so an outage of Redis is not passed on.
            problems=[line for service, line in self._outages().items() if service != "Redis"],
        )
        try:
            await self._membership.renew(assignment)
        except NoStateError:
            log.warning("Redis has lost the monitor. Counting starts again from the beginning of the topic.")
            await self._membership.join()  # If other settings got in first, the next heartbeat says so.

    async def _check_health(self) -> None:
        self._health = await self._health_check.read()
        for advice in self._health.advice:
            self._advise(advice)

    def _advise(self, advice: str) -> None:
        """Log a piece of advice once for as long as it applies, however its figures change."""
        now, kind = time.monotonic(), re.sub(r"\d[\d,]*", "", advice)
        seen = {each: at for each, at in self._advice_seen_at.items() if now - at < _ADVICE_REMEMBERED_SECONDS}
        if kind not in seen:
            log.warning("%s", advice)
        self._advice_seen_at = seen | {kind: now}

    async def _advance_watermark(self) -> None:
        """Read the watermark, and start to close the periods that it has passed by sealing their buckets.

        Every worker does this, because sealing twice changes nothing.
        """
        calendar = self._settings.calendar
        seconds, today = time.monotonic(), calendar.day_of(dt.datetime.now(dt.UTC))
        comparison = await check_offsets(self._broker, self._database)
        overview = comparison.overview
        jump = await find_held_jump(self._database, calendar, overview, before=overview.furthest_day)
        credible_through = calendar.deadline(jump.after) if jump else None
        if jump and jump.reports > 1:
            self._advise(jump.describe(calendar))
        snapshot = PartitionSnapshot(
            seconds, today, overview.offsets, overview.progress, overview.owners, comparison.ends, credible_through
        )
        reading = self._watermark.observe(snapshot)
        self._record(comparison, reading.watermark)
        # Wake the assess agent for any work that a dead worker left, or that `stream-detect close` has sealed.
        for shard in self._close_consumer.shards:
            held = self._assess_agent.holds(shard, overview.sharding)
            behind = overview.closes[shard].period < overview.sealed
            if behind or overview.outbox[shard] or (overview.sealed and not held):
                await self._agents.assess(shard)
        if await self._membership.switch_sharding(overview) or await self._membership.switch_settings(overview):
            return
        if notices := await seal_due(self._database, calendar, overview, reading):
            await self._producer.announce(notices)

    def _record(self, comparison: OffsetComparison, watermark: int) -> None:
        sharding = comparison.overview.sharding
        if self._overview and self._overview.sharding != sharding:
            log.info("The conditions have been divided anew. The number of shards is now %d.", sharding.count)
        self._close_consumer.shard_count = sharding.count
        self._overview, self._watermark_read_at, self._watermark_day = comparison.overview, time.monotonic(), watermark
        self._lags = {partition: comparison.lag(partition) for partition in comparison.ends}
        lag = {partition: comparison.lag(partition) for partition in self._report_consumer.partitions}
        self._metrics.record_overview(comparison.overview, lag, watermark)

    async def _apply_retention(self) -> None:
        """Free the memory of lost shards. The owner of shard 0 also applies retention to Redis after each close."""
        if not self._close_consumer.rebalancing:
            self._assess_agent.keep_only(self._close_consumer.shards)
        if 0 in self._close_consumer.shards and (overview := self._overview) and overview.assessed != self._retained:
            await apply_retention(self._database, self._settings)
            self._retained = overview.assessed

    def _is_up(self, service: str) -> bool:
        return service not in self._retrier.outages

    def _outages(self) -> dict[str, str]:
        """Return a line for each service that this worker cannot use."""
        outages = self._retrier.outages
        if not outages and (seconds := time.monotonic() - self._watermark_read_at) > _STALLED_SECONDS:
            return {"either": f"Kafka or Redis has not answered for {seconds:.0f} s"}
        return outages

    def _problems(self) -> list[str]:
        """Return what `/healthz` and the metrics report. During an outage, the last health that was read is stale."""
        return list(self._outages().values()) or self._health.problems
