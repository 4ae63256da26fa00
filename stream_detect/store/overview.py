"""Where a monitor stands, read at one instant."""

from dataclasses import dataclass
from typing import NamedTuple

import msgspec
from msgspec import Struct

from stream_detect.monitor.counts.ledger import delay_advice
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.fingerprints import check_format


class Progress(NamedTuple):
    """How far a partition's new reports have got, in days. 0 is nowhere."""

    confirmed: int = 0  # the latest report date that two reports in a row have reached
    latest: int = 0  # the report date of the last one
    reports: int = 0


class Duties(Struct):
    """What a worker owns, and the watermark as it last saw it."""

    partitions: list[int] = []
    shards: list[int] = []
    watermark: int = 0


class Outcome(Struct):
    """How one detector fared in one period."""

    method: str
    ok: int
    alarm: int
    not_assessed: int
    reason: str | None  # the commonest among the series that were not assessed

    @property
    def series(self) -> int:
        return self.ok + self.alarm + self.not_assessed


class Close(Struct):
    """A shard's last close."""

    period: int = 0
    outcomes: list[Outcome] = []
    checksum: int = 0  # of every assessment so far
    cases: float = 0  # on the last few pages, the older ones weighing less
    delayed_cases: float = 0  # those among them that missed their own period's page

    @property
    def has_series(self) -> bool:
        return any(outcome.series for outcome in self.outcomes)


@dataclass(frozen=True)
class Overview:
    meta: dict[str, str]  # empty where no worker has set the monitor up
    offsets: dict[int, int]
    progress: dict[int, Progress]
    totals: dict[str, int]
    closes: list[Close]  # by shard
    outbox: list[int]  # by shard
    workers: dict[str, Duties]  # those with a lease
    ids: int
    series_sources: int

    def mark(self, name: str) -> int:
        """A period in the meta hash, or 0, which is before all periods."""
        return int(self.meta.get(name, 0))

    @property
    def sealed(self) -> int:
        return self.mark("sealed")

    @property
    def assessed(self) -> int:
        """The last period that every shard has closed."""
        return min(close.period for close in self.closes)

    @property
    def outcomes(self) -> list[Outcome]:
        """Each detector's, over the last close of every shard."""
        summed: dict[str, Outcome] = {}
        for part in (outcome for close in self.closes for outcome in close.outcomes):
            total = summed.setdefault(part.method, Outcome(part.method, 0, 0, 0, None))
            total.ok += part.ok
            total.alarm += part.alarm
            total.not_assessed += part.not_assessed
            total.reason = total.reason or part.reason
        return list(summed.values())

    @property
    def delay_advice(self) -> str | None:
        delayed, cases = (sum(getattr(close, name) for close in self.closes) for name in ("delayed_cases", "cases"))
        return delay_advice(delayed, cases, "recent cases")

    @property
    def owned_partitions(self) -> set[int]:
        return {partition for duties in self.workers.values() for partition in duties.partitions}


async def read_overview(database: Database) -> Overview:
    raw = msgspec.json.decode(await database.run("overview", SHARDS))
    check_format(raw["meta"])
    shards = [str(shard) for shard in range(SHARDS)]
    return Overview(
        meta=raw["meta"],
        offsets={int(partition): int(offset) for partition, offset in raw["offsets"].items()},
        progress={int(partition): Progress(*map(int, text.split())) for partition, text in raw["progress"].items()},
        totals={name: int(total) for name, total in raw["totals"].items()},
        closes=[msgspec.json.decode(raw["closes"].get(shard, "{}"), type=Close) for shard in shards],
        outbox=[raw["outbox"][shard] for shard in shards],
        workers={name: msgspec.json.decode(duties, type=Duties) for name, duties in raw["workers"].items()},
        ids=raw["ids"],
        series_sources=raw["accounts"],
    )
