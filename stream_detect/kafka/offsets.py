"""Check that the offsets in Redis still point into the topic `case-reports`.

They stop doing so if Kafka deletes messages before they are counted, or if the topic is created again.
"""

import logging
from dataclasses import dataclass

from stream_detect.kafka.broker import Broker, Topic
from stream_detect.model.errors import ServiceError
from stream_detect.model.topic_names import NO_TOPIC_ID, REPORTS
from stream_detect.store.database import Database
from stream_detect.store.ledger.counts import adopt_topic
from stream_detect.store.overview import Overview, read_overview

log = logging.getLogger(__name__)

_REMEDY = (
    "Run `stream-detect reset-offsets`, start the workers, and have the sources send the missing reports again; "
    "nothing counts twice. Their periods may close before they come: check those with `detect`."
)


@dataclass(frozen=True)
class OffsetComparison:
    """The offsets that Redis has stored, beside the first and end offsets of the topic's partitions."""

    topic: Topic
    firsts: dict[int, int]
    overview: Overview
    ends: dict[int, int]

    def offset(self, partition: int) -> int:
        return self.overview.offsets.get(partition, 0)

    def lag(self, partition: int) -> int:
        """Return the number of the partition's offsets that are still to be counted."""
        return max(0, self.ends.get(partition, 0) - max(self.offset(partition), self.firsts.get(partition, 0)))

    @property
    def adopted(self) -> bool:
        """Whether the stored offsets belong to this topic, and not to an earlier one of the same name."""
        return self.topic.may_be(self.overview.meta.get("topic"))

    @property
    def out_of_range(self) -> list[int]:
        """The partitions whose stored offset is outside the log."""
        return [each for each in self.ends if not self.firsts[each] <= self.offset(each) <= self.ends[each]]

    def problem(self) -> str | None:
        """Return why counting cannot go on and what the operator should do, or None if it can go on."""
        name = self.topic.name
        if not self.adopted:
            if "topic" in self.overview.meta and any(self.overview.offsets.values()):
                return f"the topic {name} was deleted and created again, so Redis's offsets are void. {_REMEDY}"
            return None
        for partition in self.out_of_range:
            offset, first, end = self.offset(partition), self.firsts[partition], self.ends[partition]
            if offset < first:
                return (
                    f"offsets {offset} to {first - 1} of {name}, partition {partition}, were lost to Kafka's retention "
                    f"before they were counted. {_REMEDY}"
                )
            return f"{name}, partition {partition}, ends at offset {end}, but {offset} were counted. {_REMEDY}"
        return None


async def compare_offsets(broker: Broker, database: Database) -> OffsetComparison:
    """Read the offsets from Kafka and from Redis.

    They are read in an order in which counting that goes on meanwhile cannot put an offset outside the log.
    """
    topic = await broker.topic(REPORTS)
    firsts = await broker.first_offsets(topic)
    overview = await read_overview(database)
    return OffsetComparison(topic, firsts, overview, await broker.end_offsets(topic))


async def check_offsets(broker: Broker, database: Database) -> OffsetComparison:
    """Return the comparison, or raise `ServiceError` if counting cannot go on.

    A monitor that has counted nothing is set to start at the beginning of the topic.
    """
    while True:
        comparison = await compare_offsets(broker, database)
        if cause := comparison.problem():
            raise ServiceError(cause)
        if comparison.adopted:
            if comparison.overview.meta["topic"] == NO_TOPIC_ID != comparison.topic.id:  # The broker was upgraded.
                await adopt_topic(database, NO_TOPIC_ID, comparison.topic.id, {})
            return comparison
        if await reset_offsets(database, comparison) and any(comparison.firsts.values()):
            name = comparison.topic.name
            log.warning("%s no longer holds its oldest messages. `load` the history that is missing.", name)


async def reset_offsets(database: Database, comparison: OffsetComparison) -> dict[int, int]:
    """Move each invalid offset to the first message that its partition holds, and return those that were moved."""
    # With no id, an offset past the end is the only sign that the topic is a new one, in which no offset is valid.
    shrunk = any(comparison.offset(partition) > end for partition, end in comparison.ends.items())
    same_topic = comparison.adopted and not (shrunk and comparison.topic.id == NO_TOPIC_ID)
    invalid = comparison.out_of_range if same_topic else comparison.firsts
    offsets = {partition: comparison.firsts[partition] for partition in invalid}
    done = await adopt_topic(database, comparison.overview.meta.get("topic", ""), comparison.topic.id, offsets)
    return offsets if done else {}
