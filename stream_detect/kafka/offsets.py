"""Whether the offsets in Redis still point into the topic."""

import logging
from dataclasses import dataclass

from stream_detect.kafka.broker import Broker, Topic
from stream_detect.model.errors import ServiceError
from stream_detect.model.topic_names import REPORTS
from stream_detect.store.counts import adopt_topic
from stream_detect.store.database import Database
from stream_detect.store.overview import Overview, read_overview

log = logging.getLogger(__name__)

_CURE = (
    "Run `stream-detect reset-offsets`, start the workers, and have the sources send the missing reports again; "
    "nothing counts twice. Their periods may close before they come: check those with `detect`."
)


@dataclass(frozen=True)
class OffsetComparison:
    """The topic and the monitor side by side."""

    topic: Topic
    firsts: dict[int, int]
    overview: Overview
    ends: dict[int, int]

    def offset(self, partition: int) -> int:
        return self.overview.offsets.get(partition, 0)

    def lag(self, partition: int) -> int:
        return max(0, self.ends.get(partition, 0) - max(self.offset(partition), self.firsts.get(partition, 0)))

    @property
    def adopted(self) -> bool:
        return self.overview.meta.get("topic") == self.topic.id

    @property
    def astray(self) -> list[int]:
        """The partitions whose stored offset is outside the log."""
        return [each for each in self.ends if not self.firsts[each] <= self.offset(each) <= self.ends[each]]

    def break_found(self) -> str | None:
        """Why counting cannot simply go on, and what to do."""
        name = self.topic.name
        if not self.adopted:
            used = "topic" in self.overview.meta and any(self.overview.offsets.values())
            return (
                f"the topic {name} was deleted and created again, so Redis's offsets are void. {_CURE}"
                if used
                else None
            )
        for partition in self.astray:
            offset, first, end = self.offset(partition), self.firsts[partition], self.ends[partition]
            if offset < first:
                return (
                    f"offsets {offset} to {first - 1} of {name}, partition {partition}, were lost to Kafka's retention "
                    f"before they were counted. {_CURE}"
                )
            return f"{name}, partition {partition}, ends at offset {end}, but {offset} were counted. {_CURE}"
        return None


async def compare_offsets(broker: Broker, database: Database) -> OffsetComparison:
    """In this order, counting that goes on meanwhile cannot put an offset outside the log."""
    topic = await broker.topic(REPORTS)
    firsts = await broker.first_offsets(topic)
    overview = await read_overview(database)
    return OffsetComparison(topic, firsts, overview, await broker.end_offsets(topic))


async def check_offsets(broker: Broker, database: Database) -> OffsetComparison:
    """A survey of a monitor that can go on. A monitor that has counted nothing starts at the topic's beginning."""
    while True:
        found = await compare_offsets(broker, database)
        if cause := found.break_found():
            raise ServiceError(cause)
        if found.adopted:
            return found
        if await reset_offsets(database, found) and any(found.firsts.values()):
            log.warning("%s no longer holds its oldest messages. `load` the history that is missing.", found.topic.name)


async def reset_offsets(database: Database, found: OffsetComparison) -> dict[int, int]:
    """Move each offset that is void to the first message that the topic holds. Returns those that were moved."""
    offsets = {partition: found.firsts[partition] for partition in (found.astray if found.adopted else found.firsts)}
    done = await adopt_topic(database, found.overview.meta.get("topic", ""), found.topic.id, offsets)
    return offsets if done else {}
