"""Read the gauges of the Outbreaks dashboard from Redis. Each has a limited size, however many series there are."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stream_detect.model.episode import SEVERITIES
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.findings.ranking import Ranking
from stream_detect.model.series import TOTAL
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.severity import rate_severity
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_dropped_sources, read_episode_versions, read_ranking, read_shard_episodes
from stream_detect.store.overview import Overview
from stream_detect.store.shards import read_by_shard

MAX_EPISODES = MAX_SOURCES = 100

_FIGURES = {"count": "observed", "expected": "expected", "upper": "threshold", "score": "score"}


class OutbreakGauges(Collector):
    """A Prometheus collector that serves the gauges as they were at the last `refresh`."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._families: list[GaugeMetricFamily] = []
        self._shown: object = None

    async def refresh(self, database: Database, overview: Overview) -> None:
        """Read the gauges again if an episode has changed or a period has closed."""
        if (now := (await read_episode_versions(database), overview.closes)) != self._shown:
            records = [
                record for shard in await read_by_shard(database, read_shard_episodes) for record in shard.records
            ]
            stored = records, await read_ranking(database), await read_dropped_sources(database)
            self._families, self._shown = await asyncio.to_thread(outbreak_gauges, *stored), now

    def collect(self) -> Iterable[GaugeMetricFamily]:
        return self._families


def outbreak_gauges(
    records: Sequence[EpisodeRecord], ranking: Ranking, dropped: Sequence[FeedEvent]
) -> list[GaugeMetricFamily]:
    """Return the gauges for the open episodes, the ranked series and the dropped sources."""
    sources = [({"source": event.source}, event.expected - event.count) for event in dropped[:MAX_SOURCES]]
    return [
        *_episode_gauges(records),
        *_series_gauges(ranking),
        _gauge("dropped_sources", "Sources whose volume was low at the last close.", [({}, len(dropped))]),
        _gauge("source_shortfall_cases", "How many fewer cases than usual a dropped source sent.", sources),
    ]


def _episode_gauges(records: Sequence[EpisodeRecord]) -> Iterator[GaugeMetricFamily]:
    rated = [(rate_severity(record.summary), record) for record in records]
    numbers = Counter((rating.severity, record.status) for rating, record in rated)
    yield _gauge(
        "episodes",
        "Episodes that have not resolved.",
        (
            ({"severity": severity, "status": status}, numbers[severity, status])
            for severity in SEVERITIES
            for status in ("open", "acknowledged", "closed")
        ),
    )
    rated.sort(key=lambda pair: (-SEVERITIES.index(pair[0].severity), -pair[0].excess, pair[1].id))
    samples = []
    for rating, record in rated[:MAX_EPISODES]:
        region = next((region for region in record.summary.regions() if region != TOTAL), TOTAL)
        labels = {"episode": record.id, "condition": record.condition, "region": region}
        samples.append((labels | {"severity": rating.severity, "status": record.status}, rating.excess))
    yield _gauge("episode_excess_cases", "Cases above the expected, in the most severe episodes.", samples)


def _series_gauges(ranking: Ranking) -> Iterator[GaugeMetricFamily]:
    rows = {
        (row.method, row.condition, row.region, ", ".join(row.strata.values())): row
        for row in (*ranking.totals, *ranking.top)
    }
    for field, name in _FIGURES.items():
        samples = []
        for (method, condition, region, strata), row in rows.items():
            if (value := getattr(row, field)) is not None:
                # A total has no `strata` label, whatever strata are configured.
                split = {"strata": strata} if set(row.strata.values()) - {TOTAL} else {}
                samples.append(({"method": method, "condition": condition, "region": region, **split}, value))
        yield _gauge(f"series_{name}", f"`{field}` at the last close, of the totals and the highest scores.", samples)


def _gauge(name: str, meaning: str, samples: Iterable[tuple[Mapping[str, str], float]]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"stream_detect_{name}", meaning)
    for labels, value in samples:
        family.add_sample(family.name, dict(labels), value)
    return family
