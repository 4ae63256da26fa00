"""Check how the agents take batches and shards from their queues."""

import asyncio
import random
from types import SimpleNamespace

import pytest

from stream_detect.worker.agents import Agents
from stream_detect.worker.batches import Cursor


@pytest.mark.parametrize("at_once", [1, 2])
def test_each_queued_shard_is_assessed_once_and_only_so_many_at_a_time(at_once):
    async def run():
        begun, may_end, ended = asyncio.Queue(), asyncio.Event(), asyncio.Queue()

        async def assess(shard):
            begun.put_nowait(shard)
            await may_end.wait()
            ended.put_nowait(shard)

        async with (agents := Agents(count=None, assess=assess, shards_at_once=at_once)).running():
            for shard in range(4):
                await agents.assess(shard)
            first = [await begun.get() for _ in range(at_once)]
            await asyncio.sleep(0.1)
            assert (sorted(first), begun.qsize()) == (list(range(at_once)), 0)
            may_end.set()
            assert sorted([await ended.get() for _ in range(4)]) == [0, 1, 2, 3]
            await asyncio.sleep(0.1)
            assert ended.empty()

    asyncio.run(asyncio.wait_for(run(), 30))


def test_two_partitions_are_counted_at_once_but_the_batches_of_each_keep_their_order():
    draw = random.Random(1)
    batches = [SimpleNamespace(cursor=Cursor("reports", draw.randrange(3), number)) for number in range(300)]

    async def run():
        under_way, together, ended = [], set(), asyncio.Queue()

        async def count(batch):
            under_way.append(batch.cursor.partition)
            together.add(tuple(under_way))
            for _ in range(draw.randrange(10)):
                await asyncio.sleep(0)
            under_way.remove(batch.cursor.partition)
            ended.put_nowait(batch)

        async with (agents := Agents(count=count, assess=None)).running():
            for batch in batches:
                await agents.count(batch)
                for _ in range(draw.randrange(10)):
                    await asyncio.sleep(0)
            return together, [await ended.get() for _ in batches]

    together, ended = asyncio.run(asyncio.wait_for(run(), 30))
    assert max(map(len, together)) == 2
    assert all(len(set(partitions)) == len(partitions) for partitions in together)
    for partition in range(3):
        positions = [batch.cursor.position for batch in ended if batch.cursor.partition == partition]
        assert positions == sorted(positions)
