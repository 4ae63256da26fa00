"""Say which conditions each shard holds and which worker closes it, for `stream-detect shards`."""

from msgspec import Struct

from stream_detect.model.errors import ServiceError
from stream_detect.store.database import Database
from stream_detect.store.overview import read_overview
from stream_detect.store.shard_change import count_series_by_condition


class ShardContents(Struct):
    """What one shard holds.

    Attributes:
        series: The number of its series that have had a report. Totals are not counted.
        conditions: That number for each condition, with the largest first.
    """

    shard: int
    worker: str | None
    series: int
    conditions: dict[str, int]


async def read_shard_contents(database: Database) -> list[ShardContents]:
    """Return the contents of every shard, including the empty ones."""
    if not (overview := await read_overview(database)).meta:
        raise ServiceError("Redis holds no monitor under this prefix; a worker sets one up")
    owners = {shard: name for name, assignment in overview.workers.items() for shard in assignment.shards}
    shards = [ShardContents(shard, owners.get(shard), 0, {}) for shard in overview.sharding.shards]
    sizes = await count_series_by_condition(database, overview)
    for condition in sorted(sizes, key=lambda name: (-sizes[name], name)):
        contents = shards[overview.sharding.shard_of(condition)]
        contents.series += sizes[condition]
        contents.conditions[condition] = sizes[condition]
    return shards
