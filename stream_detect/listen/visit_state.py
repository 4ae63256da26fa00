"""What the listeners remember of each visit, so that a message adds to those that came before it."""

from collections.abc import Sequence

from stream_detect.ingest.hl7.visits import Visit
from stream_detect.store.database import Database

_MESSAGES = "#messages"  # no fact, as it has no `=`


async def remember(database: Database, visits: Sequence[Visit], days: int) -> list[Visit]:
    """Each message merged with all that any listener has had for its visit.

    One transaction merges and reads, so of two listeners' results, the one that knows more has the higher revision.
    Doing it twice changes no fact.
    """
    async with database.client.pipeline(transaction=True) as steps:
        for visit in visits:
            key = database.key(visit.id)
            steps.zadd(key, visit.facts, gt=True).zincrby(key, 1, _MESSAGES).expire(key, days * 86_400)
            steps.zrange(key, 0, -1, withscores=True)
        replies = await steps.execute()
    merged = []
    for visit, members in zip(visits, replies[3::4], strict=True):
        facts = {fact.decode(): int(stamp) for fact, stamp in members}
        messages = facts.pop(_MESSAGES)
        merged.append(Visit(visit.id, facts, messages))
    return merged
