"""Run the Faust app, in which one agent counts batches and another assesses shards.

`worker` and `demo` feed the same two agents. Their work is in `count_agent` and `assess_agent`.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

import faust
from faust.app.base import BootStrategy
from mode import CrashingSupervisor

from stream_detect.runtime.tasks import until_one_ends
from stream_detect.worker.batches import ReportBatch

_BATCHES_WAITING = 12  # With so many in the queue, Redis goes on counting while a close slows the decoding.
_BATCHES_AT_ONCE = 2  # When Redis has counted one batch, the next is already waiting in another connection.


class _AgentsOnly(BootStrategy):
    """Starts Faust without its Kafka client, its web server and its tables."""

    enable_kafka = False
    enable_web = False

    def tables(self) -> list[Any]:
        return []


class _ChannelsOnly(faust.App):
    """A Faust app whose agents listen on channels in memory.

    Faust's own consumer cannot skip aborted transactions or read in batches, so it is off. No rebalance then reaches
    Faust, which would empty the channels.
    """

    logger = logging.getLogger("faust")

    BootStrategy = _AgentsOnly

    async def on_first_start(self) -> None:
        """Do nothing, where Faust would create a data folder."""

    async def on_start(self) -> None:
        self.finalize()

    async def _wait_for_table_recovery_completed(self) -> bool:
        return False


class Agents:
    """The two agents and their queues.

    Args:
        count: Counts one batch.
        assess: Closes the sealed periods of one shard.
        shards_at_once: The number of shards that may be closed at the same time.
    """

    def __init__(
        self,
        count: Callable[[ReportBatch], Awaitable[None]],
        assess: Callable[[int], Awaitable[None]],
        shards_at_once: int = 1,
    ) -> None:
        self.app = _ChannelsOnly("stream-detect", agent_supervisor=CrashingSupervisor, loop=asyncio.get_running_loop())
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._stopping = asyncio.Event()
        self._waiting_shards: set[int] = set()
        partition_locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)

        async def count_batch(batch: ReportBatch) -> None:
            # A partition's batches are counted one after the other, in the order in which they were queued.
            async with partition_locks[batch.cursor.partition]:
                await count(batch)

        async def assess_shard(shard: int) -> None:
            self._waiting_shards.discard(shard)
            await assess(shard)

        self._batches = self._add_agent("count", count_batch, _BATCHES_WAITING, _BATCHES_AT_ONCE)
        self._shards = self._add_agent("assess", assess_shard, 0, shards_at_once)

    async def count(self, batch: ReportBatch) -> None:
        """Queue a batch to be counted, and wait if the count agent is behind."""
        await self._batches.send(value=batch)

    async def assess(self, shard: int) -> None:
        """Queue a shard to be assessed. This never waits, because a shard is in the queue at most once."""
        if shard not in self._waiting_shards:
            self._waiting_shards.add(shard)
            await self._shards.send(value=shard)

    async def wait_for_failure(self) -> None:
        """Wait until an agent fails, and raise its error."""
        await self._failure

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the agents for as long as the context lasts."""
        try:
            await self.app.start()
            self.app.flow_control.resume()
            # What is sent to a channel before its agent listens is dropped.
            while not (self._batches.subscriber_count and self._shards.subscriber_count):
                await asyncio.sleep(0.001)
            yield
        finally:
            self._stopping.set()
            await self.app.stop()

    def _add_agent(self, name: str, handle: Callable[[Any], Awaitable[None]], queue_size: int, at_once: int) -> Any:
        channel = self.app.channel(maxsize=queue_size)

        async def work(stream: Any) -> None:
            async for item in stream:
                await handle(item)

        async def agent(stream: Any) -> None:
            try:
                # Faust would let the current item finish, which never happens during an outage.
                await until_one_ends(work(stream), self._stopping.wait())
            except Exception as error:
                if not self._failure.done():
                    self._failure.set_exception(error)
                raise

        self.app.agent(channel, name=name, concurrency=at_once)(agent)
        return channel
