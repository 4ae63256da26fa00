"""Read a monitor's verdicts for an export, and store those of a file."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec import structs

from stream_detect.model.responses.verdicts import VerdictHistory
from stream_detect.store.commits import Commit
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_episode_versions, read_verdicts, read_verdicts_of
from stream_detect.store.membership import check_workers_are_upgraded
from stream_detect.store.overview import read_overview


class ImportOutcome(NamedTuple):
    """What became of the episodes in a file."""

    stored: int  # The others have verdicts that were given in this monitor, and those stand.
    overdue: int  # For this many of the stored ones, the file would have changed periods that have closed.


async def read_verdicts_for_export(database: Database) -> list[VerdictHistory]:
    """Return all verdict histories, each with the close through which it is complete, the oldest first."""
    # The closes are read first, so that a history holds at least as much as it claims.
    overview, histories = await read_overview(database), await read_verdicts_of(database)
    for history in histories:
        closed = overview.closes[overview.sharding.shard_of(history.condition)].period
        history.complete_through = max(history.complete_through, closed)
    return sorted(histories, key=lambda history: (history.verdicts[0].first_close, history.episode))


async def store_verdicts(database: Database, histories: Sequence[VerdictHistory]) -> ImportOutcome:
    """Store the histories of a file, in place of any that an earlier file gave the same episodes.

    It is safe to repeat. Closed periods keep the excess that they were assessed with.
    """
    stored = overdue = 0
    while histories:  # Each round stores the histories of one shard.
        versions, overview = await read_episode_versions(database), await read_overview(database)
        check_workers_are_upgraded(overview)
        shard_of = overview.sharding.shard_of
        shard = shard_of(histories[0].condition)
        known = {history.episode: history for history in await read_verdicts(database, [shard])}
        given_here = {name for name, history in known.items() if not history.complete_through}
        given = [each for each in histories if shard_of(each.condition) == shard and each.episode not in given_here]
        commit = Commit(shard, versions[shard], closed=(closed := overview.closes[shard].period))
        commit.store_verdicts(joined := [_join(known.get(each.episode), each, closed + 1) for each in given])
        if await commit.execute(database) != "done":
            continue
        histories = [each for each in histories if shard_of(each.condition) != shard]
        stored += len(joined)
        overdue += sum(set(new.excess) != set(each.excess) for new, each in zip(joined, given, strict=True))
    return ImportOutcome(stored, overdue)


def _join(stored: VerdictHistory | None, given: VerdictHistory, next_close: int) -> VerdictHistory:
    """Return a history with the stored excess before `next_close`, and the given excess from then on."""
    # The earlier verdicts stay, because an export must explain the excess of the closed periods.
    earlier = [each for each in stored.verdicts if each.first_close < next_close] if stored else []
    known = {(each.kind, each.at) for each in earlier}
    new = [each for each in given.verdicts if (each.kind, each.at) not in known]
    verdicts = earlier + [structs.replace(each, first_close=max(each.first_close, next_close)) for each in new]
    joined = structs.replace(given, verdicts=verdicts, excess=stored.excess if stored else [])
    joined.complete_through = max(given.complete_through, 1)
    ends = {each.last_close + 1 for each in given.excess if each.last_close is not None}
    changes = ends.union(each.first_close for each in given.excess)
    for close in sorted({next_close, *(close for close in changes if close > next_close)}):
        joined.set_excess(given.excess_at(close), close)
    return joined
