"""Divide the conditions of a running monitor into shards anew.

One script makes the whole change, so a crash leaves either the old sharding or the new one. It runs between two closes,
when every outbox is empty. Episodes, verdicts, mutes and early alarms each belong to one condition, and move with it.

The arrays of a method's state cannot be divided by condition, because only the method knows what they mean. So a state
moves only to a shard that has exactly the same conditions. The detectors of any other shard warm up from the ledger.
"""

import asyncio
import secrets
from collections import Counter
from collections.abc import Collection, Sequence

import msgspec

from stream_detect.model.series import SeriesKey
from stream_detect.store.database import Database
from stream_detect.store.ledger.period_buckets import read_series_sources
from stream_detect.store.overview import CHECKSUM_MODULUS, LastClose, Overview
from stream_detect.store.shards import Sharding

_SERIES_SOURCES_AT_ONCE = 10_000


async def change_sharding(database: Database, overview: Overview, wanted: Sharding) -> bool:
    """Put a sharding in force, and return whether this call did so.

    Nothing changes unless every worker wants it, every sealed period is closed, every message is published, and no
    period has been sealed since the `overview` was read. It is safe to repeat.
    """
    if overview.assessed < overview.sealed or any(overview.outbox):
        return False
    conditions = set(await count_series_by_condition(database, overview))
    heirs = _heirs(conditions, overview.sharding, wanted)
    closes = {shard: msgspec.json.encode(each).decode() for shard, each in enumerate(_closes(overview.closes, wanted))}
    checks = overview.meta.get("sharding", ""), wanted.stored, overview.sealed
    while True:
        shard_of = {condition: wanted.shard_of(condition) for condition in conditions}
        plan = map(msgspec.json.encode, (shard_of, heirs, closes))
        outcome, *unknown = await database.write("change_sharding", *checks, secrets.token_hex(8), *plan)
        if outcome != b"unknown":
            return bool(outcome == b"changed")
        # An imported verdict, for example, may be of a condition that has had no report.
        conditions.update(condition.decode() for condition in unknown)


async def count_series_by_condition(database: Database, overview: Overview) -> Counter[str]:
    """Return the number of series that have had a report, by condition. Totals are not counted."""
    series: set[SeriesKey] = set()
    for begin in range(0, overview.series_sources, _SERIES_SOURCES_AT_ONCE):
        numbers = range(begin, min(begin + _SERIES_SOURCES_AT_ONCE, overview.series_sources))
        series.update(each.series for each in await read_series_sources(database, numbers))
    return await asyncio.to_thread(Counter, (each.condition for each in series))


def _heirs(conditions: Collection[str], old: Sharding, new: Sharding) -> dict[int, int]:
    """Return the new number of each old shard that neither gains nor loses a condition."""
    moves = {(old.shard_of(condition), new.shard_of(condition)) for condition in conditions}
    sources, targets = Counter(source for source, _ in moves), Counter(target for _, target in moves)
    return {source: target for source, target in moves if sources[source] == targets[target] == 1}


def _closes(old: Sequence[LastClose], new: Sharding) -> list[LastClose]:
    """Share the summaries of the last close among the new shards. Only their sums are shown, which do not change."""
    return [
        LastClose(
            old[0].period,
            [outcome for close in parts for outcome in close.outcomes],
            sum(close.checksum for close in parts) % CHECKSUM_MODULUS,
            sum(close.cases for close in parts),
            sum(close.delayed_cases for close in parts),
        )
        for parts in (old[shard :: new.count] for shard in new.shards)
    ]
