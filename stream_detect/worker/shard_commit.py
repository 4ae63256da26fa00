"""Turn the results of closes and early alarm checks into episodes and messages, and store them in one commit."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.responses.verdicts import VerdictHistory
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import ALARMS, CLUSTERS, EARLY_ALARMS, FEED_EVENTS
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from stream_detect.monitor.episodes.verdicts import VerdictTracker
from stream_detect.store.commits import Commit
from stream_detect.store.database import Database
from stream_detect.store.episodes import StoredEpisodes, read_shard_episodes, read_verdicts
from stream_detect.worker.early_alarms import OpenPeriodAlarms
from stream_detect.worker.shard_engine import CloseResult


class ShardUpdate:
    """A commit that is being drafted, with the episode `events` and the `early_alarms` that it will publish."""

    def __init__(
        self,
        settings: ResolvedSettings,
        stored: StoredEpisodes,
        verdicts: Sequence[VerdictHistory],
        commit: Commit,
        resolved: Sequence[EpisodeRecord] = (),
    ) -> None:
        self.commit = commit
        self.tracker = EpisodeTracker(settings, stored.records, stored.mutes, resolved)
        self.verdicts = VerdictTracker(verdicts)
        self.events: list[EpisodeEvent] = []
        self.early_alarms: list[dict[str, Any]] = []
        self._settings = settings
        self._unsettled = dict(stored.early_alarms)

    def add_close(self, closed: CloseResult) -> None:
        """Add a closed period to the episodes, publish its alarms, and confirm or withdraw its early alarms."""
        for alarm in closed.alarms:
            self.commit.publish(ALARMS, alarm["id"], alarm)
        for cluster in closed.clusters:
            self.commit.publish(CLUSTERS, cluster.id, cluster)
        for event in closed.feed_events:
            self.commit.publish(FEED_EVENTS, event.id, event)
        self.events += self.tracker.add_closed_period(closed.signals)
        self.verdicts.follow_close(self.tracker.changed, closed.signals.period)
        date = self._settings.calendar.first_date(closed.signals.period).isoformat()
        if due := [alarm for alarm in self._unsettled.values() if alarm["date"] <= date]:
            self._settle(due, closed)

    def add_early_alarms(self, found: OpenPeriodAlarms) -> None:
        """Add the open period's alarms to the episodes, and publish those that are new."""
        self.events += self.tracker.add_early_alarms(found.signals)
        self.verdicts.follow_merges(self.tracker.changed, found.signals.period)
        episodes = self.tracker.episodes_by_series(found.signals.period)
        for each in found.alarms:
            alarm = each | {"status": "provisional", "episode": episodes.get(self._series(each))}
            # An early alarm is published once, but it is stored again so that the review app shows its count grow.
            if alarm != self._unsettled.get(each["id"]):
                self.commit.store_early_alarm(alarm)
            if each["id"] not in self._unsettled:
                self.early_alarms.append(alarm)

    def _settle(self, early: Sequence[dict[str, Any]], closed: CloseResult) -> None:
        """Give each early alarm its final status, and the figures of the close unless its detector was removed."""
        settings, series = self._settings, set(map(self._series, early))
        final: dict[str, dict[str, Any]] = {}
        for block in closed.signals.blocks:
            indices = (index for index in map(block.series_list.index_of, series) if index is not None)
            final |= {record["id"]: record for record in block.records(indices, settings.calendar, settings.strata)}
        confirmed = {alarm["id"] for alarm in closed.alarms}
        episodes = self.tracker.episodes_by_series(closed.signals.period)
        for alarm in early:
            status = "confirmed" if alarm["id"] in confirmed else "withdrawn"
            episode = episodes.get(self._series(alarm), alarm["episode"])
            self.early_alarms.append(final.get(alarm["id"], alarm) | {"status": status, "episode": episode})
            self.commit.remove_early_alarm(alarm["id"])
            del self._unsettled[alarm["id"]]

    def _series(self, alarm: dict[str, Any]) -> SeriesKey:
        return SeriesKey(alarm["condition"], alarm["region"], tuple(alarm[name] for name in self._settings.strata))


async def commit_shard(
    database: Database,
    settings: ResolvedSettings,
    shard: int,
    token: str,
    draft: Callable[[ShardUpdate], None],
    closed: int | None = None,
    resolved: Sequence[EpisodeRecord] = (),
) -> ShardUpdate | None:
    """Store what `draft` adds to an update (step 6). Return the update, or None if the claim `token` is lost.

    `draft` runs in a thread. If a person acts on an episode meanwhile, it is called again with a fresh update. If
    `closed` is given, the claim also counts as lost unless that period is the shard's last stored close. `resolved`
    are the episodes that late cases may belong to.
    """
    while True:
        stored = await read_shard_episodes(database, shard)
        commit = Commit(shard, stored.episodes_version, token, closed)
        update = ShardUpdate(settings, stored, await read_verdicts(database, [shard]), commit, resolved)
        await asyncio.to_thread(draft, update)
        for alarm in update.early_alarms:
            commit.publish(EARLY_ALARMS, alarm["id"], alarm)
        commit.store_episodes(update.tracker.changed.values(), update.events)
        commit.store_verdicts(update.verdicts.changed.values())
        if (outcome := await commit.execute(database)) != "outdated":
            return update if outcome == "done" else None
