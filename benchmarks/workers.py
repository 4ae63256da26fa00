"""Measure how much faster two workers close a week than one: `python -m benchmarks.workers`.

Two monitors get the same reports and run the default detectors. One has a single worker, and the other has two. Each
worker has one thread for its statistics, and is pinned to one core. The monitors close each week in turn, and the
workers of the other monitor are paused meanwhile.

It needs Linux, two cores, Java and Maven, and the machine to itself. It exits with 1 if the target is missed.
"""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from statistics import median

import click
import numpy as np

from benchmarks.made_up_monitors import DEFAULTS, MadeUpMonitor, plain_monitor
from benchmarks.stream_closing import reports_of_a_week
from benchmarks.stream_servers import (
    AFTER_HISTORY,
    CALENDAR,
    HISTORY,
    conclude,
    fresh_monitor,
    publish,
    running_kafka,
    store_history,
    wait_for_history,
)
from stream_detect.kafka.producer import open_producer
from stream_detect.model.period_bucket import LEDGER_ENTRY
from stream_detect.store.database import Database
from stream_detect.store.ledger.period_buckets import read_series_sources
from stream_detect.store.overview import read_overview
from stream_detect.worker.sealing import seal_by_hand
from tests.support.deployment import Deployment
from tests.support.servers import wait_for

_TARGET = 1.6
_SHARDS = 4
_ONE_THREAD = dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
# Early alarms are off, because their checks of the next week would begin at a moment in the close that varies.
_SETTINGS = f"{AFTER_HISTORY}[episodes]\nearly_alarms = false\n"


@click.command()
@click.option(
    "--series",
    default=160_000,
    type=click.IntRange(4000, 1_000_000),
    show_default=True,
    help="Series to close. They are rounded down to a multiple of 4,000, so that the shards are equally large.",
)
@click.option("--rounds", default=7, type=click.IntRange(1), show_default=True, help="Weeks to time.")
def main(series: int, rounds: int) -> None:
    logging.disable()
    if len(cores := sorted(os.sched_getaffinity(0))[:2]) < 2:
        raise click.ClickException("this benchmark needs two cores")
    made_up, ratios = plain_monitor(series - series % (1000 * _SHARDS), DEFAULTS), []
    with running_kafka() as kafka, ExitStack() as stack:
        monitors = alone, shared = [stack.enter_context(fresh_monitor(kafka))[0] for _ in cores]
        for monitor in monitors:
            _store(monitor, made_up)
        _start_workers(alone, cores[:1])
        _start_workers(shared, cores)
        weeks = islice(made_up.weekly_counts(), len(HISTORY), None)
        # The first close also fits every baseline, and may compile the kernels, so it is not counted.
        for period, counts in zip(range(HISTORY.stop, HISTORY.stop + rounds + 1), weeks, strict=False):
            for monitor in monitors:
                publish(monitor, reports_of_a_week(made_up.series_sources, counts, period))
            for monitor in monitors:
                monitor.wait_until_counted()
                wait_for_history(monitor)  # This also waits until the last bucket has been compressed.
            one, two = _close_week(alone, period, other=shared), _close_week(shared, period, other=alone)
            print(f"{CALENDAR.label(period)}: one worker {one:.2f} s, two workers {two:.2f} s", flush=True)
            ratios.append(one / two)
        first, second = alone.overview, shared.overview
    assert max(each.ok + each.alarm for each in second.outcomes) > 0.9 * made_up.series, second.outcomes
    gain = median(ratios[1:])
    speed = f"two workers close {made_up.series:,} series {gain:.2f} times as fast as one (at least {_TARGET})"
    conclude([(speed, gain >= _TARGET), ("they give the same assessments", first.checksum == second.checksum)])


def _store(monitor: Deployment, made_up: MadeUpMonitor) -> None:
    """Store the history, with the same number of conditions in every shard."""
    conditions = sorted({each.series.condition for each in made_up.series_sources})
    placed = ", ".join(f"{condition} = {number % _SHARDS}" for number, condition in enumerate(conditions))
    monitor.configure(_SETTINGS, stream=f"takeover_seconds = 300\nshards = {_SHARDS}\nshard_of = {{ {placed} }}")
    weeks = made_up.weekly_counts()
    store_history(monitor, made_up.series_sources, islice(weeks, 1))

    async def add_later_weeks(database: Database) -> None:
        """Write their entries straight into the buckets, since counting them would take minutes."""
        assert await read_series_sources(database, range(len(made_up.series_sources))) == made_up.series_sources
        for period, counts in zip(HISTORY[1:], weeks, strict=False):
            entries = np.zeros(len(numbers := np.flatnonzero(counts)), LEDGER_ENTRY)
            entries["series_source"], entries["period"], entries["count"] = numbers, period, counts[numbers]
            await database.client.rpush(database.key(f"page:{period}"), entries.tobytes())
            await database.client.zadd(database.key("pages"), {period: period})

    monitor.with_database(add_later_weeks)


def _start_workers(monitor: Deployment, cores: list[int]) -> None:
    """Start a worker on each core, and wait until all have the same number of shards."""
    everywhere = os.sched_getaffinity(0)
    for core in cores:
        os.sched_setaffinity(0, {core})  # The worker and all its threads inherit this.
        monitor.launch(**_ONE_THREAD)
    os.sched_setaffinity(0, everywhere)
    even = [_SHARDS // len(cores)] * len(cores)
    wait_for(lambda: [len(each.shards) for each in monitor.overview.workers.values()] == even, "the workers", 120)


def _close_week(monitor: Deployment, period: int, other: Deployment) -> float:
    """Seal a week, and return the seconds until its last alarm is published."""

    async def timed(database: Database) -> float:
        async with open_producer(monitor.environment) as producer:
            await asyncio.sleep(0.5)  # Workers that were paused first catch up with their regular jobs.
            overview, began = await read_overview(database), time.perf_counter()
            assert overview.sealed == period - 1
            await producer.announce(await seal_by_hand(database, CALENDAR, overview, period))
            while (overview := await read_overview(database)).assessed < period or any(overview.outbox):
                assert overview.workers, [worker.log for worker in monitor.workers]
                await asyncio.sleep(0.02)
            return time.perf_counter() - began

    with _paused(other):
        return float(monitor.with_database(timed))


@contextmanager
def _paused(monitor: Deployment) -> Iterator[None]:
    """Keep a monitor's workers from taking processor time, which they do even when they have nothing to close."""
    for worker in monitor.workers:
        worker.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for worker in monitor.workers:
            worker.process.send_signal(signal.SIGCONT)


if __name__ == "__main__":
    main()
