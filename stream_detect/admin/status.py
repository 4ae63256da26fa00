"""Gather a monitor's lag, watermark and health, for `stream-detect status`."""

import datetime as dt

from msgspec import Struct

from stream_detect.admin.page_rate import PageRate, read_page_rate
from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.offsets import OffsetComparison, compare_offsets
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import ServiceError
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.store.database import open_database
from stream_detect.store.fingerprints import stored_calendar
from stream_detect.store.health import HealthCheck
from stream_detect.store.hl7_feed import uncounted_advice
from stream_detect.store.ledger.counts import BatchTotals
from stream_detect.store.overview import DetectorOutcome, read_overview
from stream_detect.store.server.durability import check_server_settings
from stream_detect.store.shared_settings import read_shared_settings


class PartitionStatus(Struct):
    """How far one partition of `case-reports` has been counted, and by which worker."""

    partition: int
    offset: int
    lag: int
    progress: dt.date | None
    worker: str | None


class Status(Struct):
    """What `status` shows. `problems` make the monitor unhealthy, and `advice` does not."""

    healthy: bool
    problems: list[str]
    advice: list[str]
    workers: list[str]
    lag: int
    watermark: dt.date | None
    sealed: str | None
    closed: str | None
    outbox: int
    reports: dict[str, int]
    partitions: list[PartitionStatus]
    detectors: list[DetectorOutcome]
    differing_repeats: int
    catching_up: bool
    pages: PageRate | None
    settings_from: str | None  # If the settings were ever changed, this is the first period that has the present ones.
    shards: int
    shards_from: str | None  # If the sharding was ever changed, this is the first period that has the present one.


async def read_status(environment: Environment, settings: ResolvedSettings) -> Status:
    """Read the status from Redis and Kafka."""
    async with open_database(environment.redis, environment.prefix) as database:
        if refusals := (await check_server_settings(database)).problems:
            raise ServiceError(refusals[0])
        async with open_broker(environment) as broker:
            comparison = await compare_offsets(broker, database) if await broker.find(REPORTS) else None
            overview = comparison.overview if comparison else await read_overview(database)
            too_few_partitions = await broker.advise_on_shards(overview.sharding.count)
        calendar = stored_calendar(overview.meta) if overview.meta else Calendar()
        partitions = _partitions(comparison) if comparison else []
        lag = sum(each.lag for each in partitions)
        settings = await read_shared_settings(database, settings) or settings
        health = await HealthCheck(database, settings).read(overview, lag)
        pages = await read_page_rate(database, overview, calendar)
        uncounted = await uncounted_advice(database, dt.datetime.now(dt.UTC))
    # A worker stops when the offsets are void, so only a look at Kafka can name that cause.
    cause = comparison.problem() if comparison else f"Kafka has no topic {environment.name(REPORTS)}"
    problems = [cause, *health.problems] if cause else health.problems
    return Status(
        healthy=not problems,
        problems=problems,
        advice=[*health.advice, *uncounted, *too_few_partitions],
        workers=sorted(overview.workers),
        lag=lag,
        watermark=_date(max((assignment.watermark for assignment in overview.workers.values()), default=0)),
        sealed=calendar.label(overview.sealed) if overview.sealed else None,
        closed=calendar.label(overview.assessed) if overview.assessed else None,
        outbox=sum(overview.outbox),
        reports={name: overview.totals.get(name, 0) for name in BatchTotals._fields},
        partitions=partitions,
        detectors=overview.outcomes,
        differing_repeats=overview.differing,
        catching_up=health.catching_up,
        pages=pages,
        settings_from=calendar.label(period) if (period := overview.meta_number("settings_from")) else None,
        shards=overview.sharding.count,
        shards_from=calendar.label(period) if (period := overview.meta_number("sharding_from")) else None,
    )


async def refuse_evicting_redis(environment: Environment) -> None:
    """Raise `ServiceError` if Redis may evict counts. Scripts rely on `status` failing then, even without `--check`."""
    async with open_database(environment.redis, environment.prefix) as database:
        if problems := (await check_server_settings(database)).problems:
            raise ServiceError(problems[0])


def _date(day: int) -> dt.date | None:
    return dt.date.fromordinal(day) if day else None


def _partitions(comparison: OffsetComparison) -> list[PartitionStatus]:
    owners = comparison.overview.owners
    days = {partition: progress.confirmed for partition, progress in comparison.overview.progress.items()}
    return [
        PartitionStatus(each, comparison.offset(each), comparison.lag(each), _date(days.get(each, 0)), owners.get(each))
        for each in comparison.ends
    ]
