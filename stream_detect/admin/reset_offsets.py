"""Let a monitor go on after Kafka has lost messages, for `stream-detect reset-offsets`."""

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.offsets import compare_offsets, reset_offsets
from stream_detect.store.database import Database


async def reset_lost_offsets(database: Database, environment: Environment) -> dict[int, int]:
    """Move the offsets that no longer point into the topic, and return the new ones by partition."""
    async with open_broker(environment) as broker:
        return await reset_offsets(database, await compare_offsets(broker, database))
