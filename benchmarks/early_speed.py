"""Measure how soon an early alarm comes, and what the checks cost: `python -m benchmarks.early_speed`.

It needs Java, Maven and the machine to itself. It exits with 1 if a target is missed.
"""

import asyncio
import datetime as dt
import json
import logging
import time
from collections.abc import Iterator
from itertools import count, islice
from statistics import median

import click
import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.stream_servers import (
    AFTER_HISTORY,
    CALENDAR,
    HISTORY,
    PARTITIONS,
    conclude,
    fresh_monitor,
    running_kafka,
    send_batches,
    store_history,
    wait_for_history,
)
from stream_detect.methods.base import Ints
from stream_detect.model.report import Report
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.topic_names import EARLY_ALARMS, REPORTS
from tests.support.deployment import Deployment, WorkerProcess
from tests.support.servers import Valkey

_REGIONS = 499  # With their total, each condition has 500 series.
_ROUNDS = 5
_TICK_SECONDS, _TICKS_BETWEEN_OUTBREAKS = 0.05, 10
_SETTLE_SECONDS = 5


class Country:
    """Seasonal, overdispersed series, whose means are spread over four orders of magnitude."""

    def __init__(self, series: int, cases_a_week: int) -> None:
        conditions = range(series // (_REGIONS + 1))
        self.keys = [SeriesKey(f"condition_{c}", f"{region:05d}") for c in conditions for region in range(_REGIONS)]
        self._random = np.random.default_rng(1)
        mean, self._phase = 1e4 ** self._random.random(len(self.keys)), 2 * np.pi * self._random.random(len(self.keys))
        self._mean = mean * cases_a_week / mean.sum()
        # No series has two outbreaks, as its chart would still be in alarm.
        self._without_outbreak = iter(self._random.permutation(len(self.keys)).tolist())

    def counts(self, period: int) -> Ints:
        season = np.exp(0.5 * np.sin(2 * np.pi * period / 52.18 + self._phase))
        counts = self._random.poisson(self._mean * season * self._random.gamma(50, 1 / 50, len(self.keys)))
        return np.maximum(counts, period == HISTORY[0])

    def cases(self, period: int) -> Iterator[Report]:
        """Return the cases of an ordinary week, one in each report."""
        order = self._random.permutation(np.repeat(np.arange(len(self.keys)), self.counts(period))).tolist()
        return (self._report(f"{period}-case-{number}", period, index, 1) for number, index in enumerate(order))

    def outbreak(self, period: int) -> Report:
        """Return one report that takes a series past every threshold."""
        index = next(self._without_outbreak)
        return self._report(f"outbreak-{index}", period, index, int(5 * self._mean[index]) + 30)

    def _report(self, id: str, period: int, index: int, cases: int) -> Report:
        key, date = self.keys[index], CALENDAR.first_date(period) + dt.timedelta(3)
        return Report(id, key.condition, date.isoformat(), key.region, count=cases)


@click.command()
@click.option("--series", default=10_000, show_default=True)
@click.option("--rate", default=5_000, show_default=True, help="Reports a second of the steady load.")
@click.option("--seconds", default=150, show_default=True, help="How long a week of that load lasts.")
def main(series: int, rate: int, seconds: int) -> None:
    logging.disable()
    country, periods = Country(series, rate * seconds), count(HISTORY.stop)
    rates: dict[bool, list[float]] = {True: [], False: []}
    with running_kafka() as kafka, fresh_monitor(kafka) as (deployment, valkey):
        deployment.configure(AFTER_HISTORY, stream="")
        deployment.create_topics(PARTITIONS)
        store_history(deployment, [SeriesSource(key, "unknown") for key in country.keys], map(country.counts, HISTORY))
        worker = _ready_worker(deployment, period := next(periods), early=True)
        waits = asyncio.run(_waits(deployment, country, period, rate))
        half, most = np.quantile(waits, [0.5, 0.99], method="higher")
        print(f"{len(waits)} outbreaks: half within {half:.2f} s, the last after {max(waits):.2f} s", flush=True)
        for early in [False, True] * _ROUNDS:
            worker.stop()
            worker = _ready_worker(deployment, period := next(periods), early=early)
            rates[early].append(asyncio.run(_counting_rate(deployment, valkey, country, period, rate)))
            print(f"Early alarms {'on' if early else 'off'}: {rates[early][-1]:,.0f} reports a second", flush=True)
    cost = 1 - median(on / off for on, off in zip(rates[True], rates[False], strict=True))
    conclude(
        [
            (f"from the report to the alarm, 99th percentile: {most:.2f} s (under 1)", most < 1),
            (f"throughput lost: {cost:.0%} (at most 15%)", cost <= 0.15),
        ]
    )


def _ready_worker(deployment: Deployment, period: int, *, early: bool) -> WorkerProcess:
    """Start a worker, and return it once it has closed the period before this one."""
    deployment.configure(f"{AFTER_HISTORY}[episodes]\nearly_alarms = {json.dumps(early)}", stream="")
    worker = deployment.start_worker()
    if period > HISTORY.stop:
        deployment.command("close", "--through", CALENDAR.first_date(period - 1))
    wait_for_history(deployment)
    time.sleep(_SETTLE_SECONDS)
    return worker


async def _waits(deployment: Deployment, country: Country, period: int, rate: int) -> list[float]:
    """Return the seconds from sending each outbreak's report until a consumer has its alarm, or infinity."""
    options, name = deployment.environment.kafka_options, deployment.environment.name
    sent: dict[tuple[str, str], float] = {}
    heard: dict[tuple[str, str], float] = {}

    async def listen() -> None:
        async for message in consumer:
            alarm = json.loads(message.value)
            heard.setdefault((alarm["condition"], alarm["region"]), time.perf_counter())

    async with (
        AIOKafkaConsumer(**options, auto_offset_reset="earliest") as consumer,
        AIOKafkaProducer(**options, acks="all", max_batch_size=2**18) as producer,
    ):
        consumer.assign([TopicPartition(name(EARLY_ALARMS), 0)])
        listening, cases, began = asyncio.create_task(listen()), country.cases(period), time.perf_counter()
        for tick in count():
            await asyncio.sleep(began + tick * _TICK_SECONDS - time.perf_counter())
            if not (reports := list(islice(cases, round(rate * _TICK_SECONDS)))):
                break
            if tick % _TICKS_BETWEEN_OUTBREAKS == 0:
                reports.append(report := country.outbreak(period))
                sent[report.condition, report.region or ""] = time.perf_counter()
            await send_batches(deployment, producer, reports, size=len(reports) // PARTITIONS + 1)
        await asyncio.sleep(_SETTLE_SECONDS)
        listening.cancel()
    # A series that chance had put in alarm already measures nothing.
    return [wait for key, at in sent.items() if (wait := heard.get(key, np.inf) - at) > 0]


async def _counting_rate(deployment: Deployment, valkey: Valkey, country: Country, period: int, rate: int) -> float:
    """Return how fast a whole week is counted. It is sent as one transaction, so sending does not slow counting."""
    reports, between = list(country.cases(period)), round(rate * _TICK_SECONDS * _TICKS_BETWEEN_OUTBREAKS)
    for place in range(0, len(reports), between):
        reports[place] = country.outbreak(period)

    def counted() -> int:
        return int(valkey.client.hget(deployment.environment.name("stream-detect:totals"), "counted"))

    transactional = {"transactional_id": deployment.environment.name(REPORTS), "transaction_timeout_ms": 600_000}
    before = counted()
    async with AIOKafkaProducer(
        **deployment.environment.kafka_options, **transactional, max_batch_size=2**18
    ) as producer:
        async with producer.transaction():
            await send_batches(deployment, producer, reports)
        while (first := counted()) == before:
            await asyncio.sleep(0.02)
        began = time.perf_counter()
        while (last := counted()) < before + len(reports):
            await asyncio.sleep(0.02)
        return (last - first) / (time.perf_counter() - began)


if __name__ == "__main__":
    main()
