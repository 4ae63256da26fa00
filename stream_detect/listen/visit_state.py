"""Keep the facts of each visit in Redis, so that a message adds to those that any listener has had before it."""

from collections.abc import Sequence

from stream_detect.ingest.hl7.visits import Visit
from stream_detect.store.database import Database

_MESSAGE_COUNT = "#messages"  # This member cannot be taken for a fact, because it has no `=`.


async def merge_with_stored(database: Database, visits: Sequence[Visit], days: int) -> list[Visit]:
    """Store the facts of each message for `days` days, and return all that is now known about its visit.

    One transaction both merges and reads. So if two listeners publish the same visit, the one that knows more has the
    higher revision. Storing a message twice changes no fact.
    """
    async with database.client.pipeline(transaction=True) as transaction:
        for visit in visits:
            key = database.key(visit.id)
            transaction.zadd(key, visit.facts, gt=True).zincrby(key, 1, _MESSAGE_COUNT).expire(key, days * 86_400)
            transaction.zrange(key, 0, -1, withscores=True)
        replies = await transaction.execute()
    merged = []
    # Each visit had four commands, of which the last read its facts.
    for visit, members in zip(visits, replies[3::4], strict=True):
        facts = {fact.decode(): int(rank) for fact, rank in members}
        message_count = facts.pop(_MESSAGE_COUNT)
        merged.append(Visit(visit.id, facts, message_count))
    return merged
