"""Check how the assess agent takes shards from its queue."""

import asyncio

import pytest

from stream_detect.worker.agents import Agents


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
