"""Read the topic `periods-closed`, whose partitions share the shards out among the workers."""

from typing import Any

from stream_detect.config.environment import Environment
from stream_detect.kafka.consumer_group import GroupMember
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import CLOSES
from stream_detect.runtime.outages import Retrier
from stream_detect.worker.agents import Agents

GROUP = "stream-detect-closes"


class CloseConsumer(GroupMember):
    """Wakes the assess agent when a period has been sealed, and knows which `shards` this worker owns.

    The agent reads from Redis what is due, so a lost or false notice does no harm.

    Attributes:
        shard_count: The number of shards in force, which the worker keeps up to date.
    """

    def __init__(self, environment: Environment, settings: ResolvedSettings, retrier: Retrier, agents: Agents) -> None:
        super().__init__(environment, settings, retrier, topic=CLOSES, group=GROUP, options={})
        self.shard_count = 0
        self._agents = agents
        self._just_reassigned = False

    @property
    def shards(self) -> list[int]:
        """The shards of this worker's partitions. If the topic has too few partitions, some stand for several."""
        if not self.partitions:
            return []
        # This is asked each time, because the consumer may learn of added partitions only after the rebalance.
        partitions = len(self._consumer.partitions_for_topic(self.topic) or [0])
        return [shard for shard in range(self.shard_count) if shard % partitions in self.partitions]

    def reassigned(self, consumer: Any) -> None:
        self._just_reassigned = True

    async def poll(self, consumer: Any) -> None:
        # A new owner reads its shards' history at once, so that the next close need not.
        if await consumer.getmany(timeout_ms=200) or self._just_reassigned:
            self._just_reassigned = False
            for shard in self.shards:
                await self._agents.assess(shard)
