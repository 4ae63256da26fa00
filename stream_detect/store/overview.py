"""Read how far a monitor has got, at one instant, for the watermark, the metrics and `status`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
from msgspec import Struct

from stream_detect.monitor.counts.ledger import delay_advice
from stream_detect.store.database import Database
from stream_detect.store.fingerprints import check_format
from stream_detect.store.shards import Sharding

CHECKSUM_MODULUS = 2**32


class PartitionProgress(NamedTuple):
    """How far in time one partition's new reports have got. A day is an ordinal, or 0 before the first report."""

    confirmed: int = 0  # This is the latest report date that two reports in a row have reached.
    latest: int = 0  # This is the report date of the last report.
    reports: int = 0


class WorkerAssignment(Struct):
    """What a worker owns, and what it last saw of the watermark and of Kafka."""

    partitions: list[int] = []
    shards: list[int] = []
    watermark: int = 0
    all_partitions: int = 0  # The topic of reports has this many partitions.
    lag: int = 0  # This many messages wait on the worker's own partitions.
    problems: list[str] = []
    wanted_settings: str = ""  # If the worker was started with other settings than those in force, this is their hash.
    wanted_sharding: str = ""  # If its settings ask for a sharding, this is that sharding as it would be stored.


class DetectorOutcome(Struct):
    """How many series one detector found ok, in alarm or not assessable in one period."""

    method: str
    ok: int
    alarm: int
    not_assessed: int
    reason: str | None  # This is the commonest reason why a series was not assessed.

    @property
    def series(self) -> int:
        return self.ok + self.alarm + self.not_assessed


class LastClose(Struct):
    """The summary of the last period that a shard has closed."""

    period: int = 0
    outcomes: list[DetectorOutcome] = []
    checksum: int = 0  # This is the shard's part of `Overview.checksum`.
    cases: float = 0  # These are the cases in the last few buckets, with less weight for the older ones.
    delayed_cases: float = 0  # These are the ones among them that missed their own period's deadline.

    @property
    def has_series(self) -> bool:
        return any(outcome.series for outcome in self.outcomes)


@dataclass(frozen=True)
class Overview:
    """How far a monitor has got. `offsets` and `progress` are by partition, and `closes` and `outbox` by shard."""

    meta: dict[str, str]  # It is empty until a worker has set the monitor up.
    offsets: dict[int, int]
    progress: dict[int, PartitionProgress]
    totals: dict[str, int]
    closes: list[LastClose]
    outbox: list[int]
    workers: dict[str, WorkerAssignment]  # Only workers with a live lease are listed.
    ids: int
    series_sources: int
    differing: int = 0  # This many ids came again with other content but the same revision, which was dropped.
    sharding: Sharding = field(default_factory=Sharding)

    def meta_number(self, name: str) -> int:
        """Return a number from the `meta` hash, such as the period "sealed". An unset one is 0, before all periods."""
        return int(self.meta.get(name, 0))

    @property
    def sealed(self) -> int:
        return self.meta_number("sealed")

    @property
    def assessed(self) -> int:
        """The last period that every shard has closed."""
        return min(close.period for close in self.closes)

    @property
    def checksum(self) -> int:
        """A checksum of every assessment so far, by which two runs can be compared whatever their shards."""
        return sum(close.checksum for close in self.closes) % CHECKSUM_MODULUS

    @property
    def outcomes(self) -> list[DetectorOutcome]:
        """Each detector's outcome, summed over the last close of every shard."""
        summed: dict[str, DetectorOutcome] = {}
        for part in (outcome for close in self.closes for outcome in close.outcomes):
            total = summed.setdefault(part.method, DetectorOutcome(part.method, 0, 0, 0, None))
            total.ok += part.ok
            total.alarm += part.alarm
            total.not_assessed += part.not_assessed
            total.reason = total.reason or part.reason
        return list(summed.values())

    @property
    def delay_advice(self) -> str | None:
        """Advice for the operator if too many recent cases have missed their deadline."""
        delayed = sum(close.delayed_cases for close in self.closes)
        return delay_advice(delayed, sum(close.cases for close in self.closes), "recent cases")

    @property
    def furthest_day(self) -> int:
        """The latest day that any partition's progress or last report has, or 0 before the first report."""
        return max((max(each.confirmed, each.latest) for each in self.progress.values()), default=0)

    @property
    def lag(self) -> int:
        """The number of messages that wait to be counted, as far as the workers know."""
        return sum(assignment.lag for assignment in self.workers.values())

    @property
    def owners(self) -> dict[int, str]:
        """The name of the worker that owns each partition."""
        return {partition: name for name, assignment in self.workers.items() for partition in assignment.partitions}


async def read_overview(database: Database) -> Overview:
    raw = msgspec.json.decode(await database.run("overview"))
    check_format(raw["meta"])
    sharding = Sharding.from_stored(raw["meta"].get("sharding"))
    shards = [str(shard) for shard in sharding.shards]
    return Overview(
        meta=raw["meta"],
        offsets={int(partition): int(offset) for partition, offset in raw["offsets"].items()},
        progress={int(each): PartitionProgress(*map(int, text.split())) for each, text in raw["progress"].items()},
        totals={name: int(total) for name, total in raw["totals"].items()},
        closes=[msgspec.json.decode(raw["closes"].get(shard, "{}"), type=LastClose) for shard in shards],
        outbox=[raw["outbox"][shard] for shard in shards],
        workers={name: msgspec.json.decode(text, type=WorkerAssignment) for name, text in raw["workers"].items()},
        ids=raw["ids"],
        series_sources=raw["accounts"],
        differing=raw["differing"],
        sharding=sharding,
    )
