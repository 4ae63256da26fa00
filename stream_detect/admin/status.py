"""Gather a monitor's lag, watermark and health, for `stream-detect status`."""

import datetime as dt

from msgspec import Struct

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.offsets import OffsetComparison, compare_offsets
from stream_detect.model.calendar import Calendar
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.monitor.feed_quality.suspect_codes import suspect_codes
from stream_detect.monitor.method_failure import is_failure
from stream_detect.store.counts import BatchTotals
from stream_detect.store.database import SHARDS, open_database
from stream_detect.store.fingerprints import stored_calendar
from stream_detect.store.membership import durability_warnings
from stream_detect.store.overview import DetectorOutcome, Overview, read_overview
from stream_detect.store.period_buckets import buckets_with_entries, read_series_sources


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


async def read_status(environment: Environment, settings: ResolvedSettings) -> Status:
    """Read the status from Redis and Kafka. The settings serve only to find codes that look mistyped."""
    async with open_database(environment.redis, environment.prefix) as database:
        advice = await durability_warnings(database)
        async with open_broker(environment) as broker:
            comparison = await compare_offsets(broker, database) if await broker.find(REPORTS) else None
        overview = comparison.overview if comparison else await read_overview(database)
        waiting = await buckets_with_entries(database, overview.sealed)
        advice += suspect_codes(settings, await read_series_sources(database, range(overview.series_sources)))
    calendar = stored_calendar(overview.meta) if overview.meta else Calendar()
    advice += _advice(overview, calendar, waiting)
    partitions = _partitions(comparison) if comparison else []
    problems = _problems(overview, comparison, partitions, environment)
    return Status(
        healthy=not problems,
        problems=problems,
        advice=advice,
        workers=sorted(overview.workers),
        lag=sum(each.lag for each in partitions),
        watermark=_date(max((assignment.watermark for assignment in overview.workers.values()), default=0)),
        sealed=calendar.label(overview.sealed) if overview.sealed else None,
        closed=calendar.label(overview.assessed) if overview.assessed else None,
        outbox=sum(overview.outbox),
        reports={name: overview.totals.get(name, 0) for name in BatchTotals._fields},
        partitions=partitions,
        detectors=overview.outcomes,
    )


def _date(day: int) -> dt.date | None:
    return dt.date.fromordinal(day) if day else None


def _advice(overview: Overview, calendar: Calendar, waiting: list[int]) -> list[str]:
    advice = [overview.delay_advice] if overview.delay_advice else []
    if waiting and calendar.deadline(waiting[0]) + 1 < calendar.day_of(dt.datetime.now(dt.UTC)):
        advice.append(
            f"{calendar.label(waiting[0])} has reports and is past its deadline, but is still open. "
            "If no more will come for it, run `stream-detect close`."
        )
    idle = [outcome.method for outcome in overview.outcomes if not outcome.series]
    return advice + [f"{name} watches no series: none of its `conditions` has had a report" for name in idle]


def _partitions(comparison: OffsetComparison) -> list[PartitionStatus]:
    owners = comparison.overview.owners
    days = {partition: progress.confirmed for partition, progress in comparison.overview.progress.items()}
    return [
        PartitionStatus(each, comparison.offset(each), comparison.lag(each), _date(days.get(each, 0)), owners.get(each))
        for each in comparison.ends
    ]


def _problems(
    overview: Overview, comparison: OffsetComparison | None, partitions: list[PartitionStatus], environment: Environment
) -> list[str]:
    problems = [comparison.problem() if comparison else f"Kafka has no topic {environment.name(REPORTS)}"]
    if not overview.workers:
        problems.append("no worker is running")
    elif any(each.worker is None for each in partitions):
        problems.append("a partition has no worker, so no period can close")
    elif len({shard for assignment in overview.workers.values() for shard in assignment.shards}) < SHARDS:
        problems.append("a shard has no worker, so its conditions are not assessed")
    problems += [
        f"{outcome.method} could not assess any series in the last period: {outcome.reason}"
        for outcome in overview.outcomes
        if outcome.series == outcome.not_assessed > 0 and not is_failure(outcome.reason)
    ]
    # A method may fail in one shard alone, which the sums over all shards would hide.
    outcomes = (outcome for close in overview.closes for outcome in close.outcomes)
    problems += sorted(
        {f"{each.method}, in the last period: {each.reason}" for each in outcomes if is_failure(each.reason)}
    )
    if overview.outcomes and not any(outcome.series for outcome in overview.outcomes):
        problems.append("no detector watches any series")
    return [problem for problem in problems if problem]
