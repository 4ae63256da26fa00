"""What closes and early alarms write to a shard: its episodes, and the messages for each topic."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import ALARMS, EARLY_ALARMS, FEED_EVENTS
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from stream_detect.store.commits import Commit
from stream_detect.store.database import Database
from stream_detect.store.episodes import StoredEpisodes, read_shard_episodes
from stream_detect.worker.early_alarms import Sighting
from stream_detect.worker.shard_monitor import Closed


class Recorded(NamedTuple):
    events: list[EpisodeEvent]
    early_alarms: list[dict[str, Any]]


Draft = Callable[[Commit, EpisodeTracker, StoredEpisodes], Recorded]


async def commit_shard(
    database: Database, settings: ResolvedSettings, shard: int, token: str, draft: Draft
) -> Recorded | None:
    """Commit what `draft` writes. It is called again if a person acted meanwhile. None if the claim is lost."""
    while True:
        stored = await read_shard_episodes(database, shard)
        commit, tracker = Commit(shard, stored.edition, token), EpisodeTracker(settings, stored.records, stored.mutes)
        recorded = await asyncio.to_thread(draft, commit, tracker, stored)
        commit.episodes(tracker.changed.values(), recorded.events)
        outcome = await commit.make(database) if commit else "done"
        if outcome != "outdated":
            return recorded if outcome == "done" else None


def draft_closes(
    closes: Sequence[Closed],
    settings: ResolvedSettings,
    commit: Commit,
    tracker: EpisodeTracker,
    stored: StoredEpisodes,
) -> Recorded:
    events, settled, waiting = [], [], dict(stored.early_alarms)
    for closed in closes:
        for alarm in closed.alarms:
            commit.publish(ALARMS, alarm["id"], alarm)
        for event in closed.feed_events:
            commit.publish(FEED_EVENTS, event.id, event)
        events += tracker.add_closed_period(closed.findings)
        date = settings.calendar.first_date(closed.findings.period).isoformat()
        if due := [waiting.pop(name) for name, alarm in list(waiting.items()) if alarm["date"] <= date]:
            settled += _settled(due, closed, tracker, settings)
    commit.early_alarms(raised=[], settled=[alarm["id"] for alarm in settled])
    for alarm in settled:
        commit.publish(EARLY_ALARMS, alarm["id"], alarm)
    return Recorded(events, settled)


def draft_sighting(
    sighting: Sighting, settings: ResolvedSettings, commit: Commit, tracker: EpisodeTracker, stored: StoredEpisodes
) -> Recorded:
    events = tracker.add_early_alarms(sighting.findings)
    episodes = tracker.episodes_by_series(sighting.findings.period)
    standing: list[dict[str, Any]] = [
        alarm | {"status": "provisional", "episode": episodes.get(_series(alarm, settings))}
        for alarm in sighting.alarms
    ]
    # Each is published once, but the review page shows its count as it grows.
    commit.early_alarms(alarm for alarm in standing if alarm != stored.early_alarms.get(alarm["id"]))
    raised = [alarm for alarm in standing if alarm["id"] not in stored.early_alarms]
    for alarm in raised:
        commit.publish(EARLY_ALARMS, alarm["id"], alarm)
    return Recorded(events, raised)


def _settled(
    early: Sequence[dict[str, Any]], closed: Closed, tracker: EpisodeTracker, settings: ResolvedSettings
) -> list[dict[str, Any]]:
    """Each with the figures of the close, unless its detector has since been removed."""
    series = {_series(alarm, settings) for alarm in early}
    final: dict[str, dict[str, Any]] = {}
    for block in closed.findings.blocks:
        indices = (index for index, key in enumerate(block.series) if key in series)
        final |= {record["id"]: record for record in block.records(indices, settings.calendar, settings.strata)}
    confirmed, episodes = {alarm["id"] for alarm in closed.alarms}, tracker.episodes_by_series(closed.findings.period)
    return [
        final.get(alarm["id"], alarm)
        | {
            "status": "confirmed" if alarm["id"] in confirmed else "withdrawn",
            "episode": episodes.get(_series(alarm, settings), alarm["episode"]),
        }
        for alarm in early
    ]


def _series(alarm: dict[str, Any], settings: ResolvedSettings) -> SeriesKey:
    return SeriesKey(alarm["condition"], alarm["region"], tuple(alarm[stratum] for stratum in settings.strata))
