"""Provide real servers, a stored history and a fast producer for the worker's benchmarks."""

import asyncio
import datetime as dt
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count, islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer

from deploy.local_kafka import LocalKafka, free_port
from stream_detect.config.settings_file import load_settings
from stream_detect.ingest.messages import DecodedReports
from stream_detect.methods.base import Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.report import Report
from stream_detect.model.series import SeriesSource
from stream_detect.model.topic_names import REPORTS
from stream_detect.store.database import Database
from stream_detect.store.ledger.counts import BatchTotals, count_rows, pack_rows, seal_buckets
from stream_detect.store.ledger.period_buckets import buckets_with_entries
from stream_detect.store.ledger.series_ids import SeriesSourceIds
from stream_detect.store.membership import Membership
from stream_detect.store.overview import read_overview
from tests.support.deployment import Deployment
from tests.support.servers import Valkey, wait_for

PARTITIONS = 4
CALENDAR = Calendar()
HISTORY = range(_first := CALENDAR.period_holding(dt.date(2015, 1, 5)), _first + 313)
AFTER_HISTORY = f"[calendar]\nmonitor_from = {CALENDAR.first_date(HISTORY.stop)}\n"

Check = tuple[str, bool]


@contextmanager
def running_kafka() -> Iterator[LocalKafka]:
    with tempfile.TemporaryDirectory() as folder:
        kafka = LocalKafka(Path(folder), free_port())
        try:
            kafka.start()
            yield kafka
        finally:
            kafka.stop()


@contextmanager
def fresh_monitor(kafka: LocalKafka) -> Iterator[tuple[Deployment, Valkey]]:
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as folder,
        Valkey(Path(folder)) as valkey,
        Deployment(Path(folder), kafka.address, valkey.url) as deployment,
    ):
        yield deployment, valkey


def conclude(checks: list[Check]) -> None:
    """Print whether each target was met, and exit with 1 if any was missed."""
    print()
    for target, met in checks:
        print("met   " if met else "MISSED", target)
    sys.exit(not all(met for _, met in checks))


def publish(deployment: Deployment, reports: Iterable[Report]) -> None:
    async def send() -> None:
        async with AIOKafkaProducer(**deployment.environment.kafka_options, max_batch_size=2**18) as producer:
            await send_batches(deployment, producer, reports)

    asyncio.run(send())


async def send_batches(deployment: Deployment, producer: Any, reports: Iterable[Report], size: int = 500) -> None:
    """Send the reports in whole batches, to each partition in turn."""
    topic, remaining = deployment.environment.name(REPORTS), iter(reports)
    for turn in count():
        if not (chunk := list(islice(remaining, size))):
            return
        batch = producer.create_batch()
        for report in chunk:
            assert batch.append(key=report.id.encode(), value=msgspec.json.encode(report), timestamp=None)
        await producer.send_batch(batch, topic, partition=turn % PARTITIONS)


def store_history(deployment: Deployment, series_sources: list[SeriesSource], weeks: Iterator[Ints]) -> None:
    """Count and seal the history with the worker's own scripts and an id for every report, but without Kafka."""

    async def store(database: Database) -> None:
        membership = Membership(database, load_settings(deployment.config))
        await membership.join()
        series_ids = SeriesSourceIds(list(map(msgspec.json.encode, series_sources)))
        for period, counts in zip(HISTORY, weeks, strict=False):
            for numbers in np.array_split(np.flatnonzero(counts), 10):
                ids = np.array([f"{period}-{number}" for number in numbers.tolist()], object)
                same = np.full(len(numbers), period)
                days = CALENDAR.first_day(same)
                zeros = np.zeros_like(same)
                reports = DecodedReports(numbers, ids, zeros, numbers, same, same, days, same, counts[numbers], zeros)
                rows = pack_rows(reports, series_ids, {})
                assert isinstance(
                    await count_rows(database, 0, range(0), rows, rejected=0, max_series=10**6), BatchTotals
                )
        await seal_buckets(database, through=HISTORY[-1], opening=HISTORY[0], clock_from=HISTORY.stop, offsets={})
        await membership.leave()

    deployment.with_database(store)


def wait_for_history(deployment: Deployment, seconds: float = 600) -> None:
    """Wait until every sealed bucket has been assessed and, unless it is empty, compressed."""

    async def is_done(database: Database) -> bool:
        now = await read_overview(database)
        return now.assessed == now.sealed and not await buckets_with_entries(
            database, now.meta_number("folded"), now.sealed
        )

    wait_for(lambda: deployment.with_database(is_done), "the history", seconds)
