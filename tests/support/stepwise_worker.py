"""Run the agents' work one step at a time, on a real Valkey server but without Kafka."""

import asyncio
import datetime as dt
import json
import secrets
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from msgspec import structs

from stream_detect.config.settings_file import build_settings
from stream_detect.store.database import open_database
from stream_detect.store.ledger.retention import apply_retention
from stream_detect.store.membership import Membership
from stream_detect.store.overview import WorkerAssignment, read_overview
from stream_detect.store.shards import read_sharding
from stream_detect.worker.assess_agent import AssessAgent
from stream_detect.worker.batches import BatchReader, Cursor, KafkaMessage
from stream_detect.worker.count_agent import CountAgent
from stream_detect.worker.metrics import WorkerMetrics
from stream_detect.worker.sealing import seal_by_hand

TODAY = dt.date(2025, 6, 2).toordinal()


class StepwiseWorker:
    """A worker whose steps a test calls one by one. It is its own producer, and keeps what it has `published`."""

    def __init__(self, database, settings=None):
        self.database = database
        self.settings = build_settings(settings or {}, Path())
        self.rejections, self.published = [], defaultdict(list)
        self.alarms = self.published["alarms"]
        self.reader = BatchReader(self.settings)
        self.count_agent = CountAgent(database, self, self.settings, WorkerMetrics(self.settings))
        self.restart()

    async def reject(self, rejections):
        self.rejections += rejections

    async def deliver(self, messages):
        for item in messages:
            self.published[item.topic].append(json.loads(item.value))

    async def join(self):
        membership = Membership(self.database, self.settings)
        assert await membership.join()
        await membership.leave()
        return self

    async def change_sharding(self, count, **placed):
        """Ask for a sharding as the only worker, and return whether it is then in force."""
        stream = structs.replace(self.settings.stream, shards=count, shard_of=placed)
        membership = Membership(self.database, structs.replace(self.settings, stream=stream))
        await membership.renew(WorkerAssignment())
        await membership.switch_sharding(await self.overview())
        await membership.leave()
        return await read_sharding(self.database) == membership.wanted_sharding

    async def overview(self):
        return await read_overview(self.database)

    async def batch(self, values, partition=0, headers=()):
        start = (await self.overview()).offsets.get(partition, 0)
        messages = [KafkaMessage(offset, None, value, headers) for offset, value in enumerate(values, start)]
        return await self.reader.read(Cursor("case-reports", partition, start), messages, start + len(values), TODAY)

    async def count(self, values, partition=0, headers=()):
        await self.count_agent.count(await self.batch(values, partition, headers))

    async def check_early_alarms(self):
        await self.assess_agent.check_early_alarms((await read_sharding(self.database)).shards, pause=0)

    def restart(self):
        """Forget all history in memory, as a new worker would have to."""
        self.assess_agent = AssessAgent(self.database, self, self.settings, WorkerMetrics(self.settings))

    async def seal(self, date):
        calendar = self.settings.calendar
        through = calendar.period_holding(dt.date.fromisoformat(date))
        await seal_by_hand(self.database, calendar, await self.overview(), through)

    async def close(self, date):
        """Seal and assess every period up to the one that holds the date, and apply retention."""
        await self.seal(date)
        for shard in (await read_sharding(self.database)).shards:
            await self.assess_agent.close_sealed_periods(shard)
        await apply_retention(self.database, self.settings)


class _InlineExecutor(ThreadPoolExecutor):
    """Runs a job in the caller's thread. With a few series, switching threads costs more than closing a period."""

    def submit(self, job, *arguments):
        future = Future()
        future.set_result(job(*arguments))
        return future


def with_stepwise_worker(url, scenario, settings=None, prefix=None):
    """Call the coroutine function `scenario` with a worker, and return its result. The monitor is new by default."""

    async def run():
        asyncio.get_running_loop().set_default_executor(_InlineExecutor())
        async with open_database(url, prefix or f"{secrets.token_hex(4)}.") as database:
            return await scenario(await StepwiseWorker(database, settings).join())

    return asyncio.run(run())
