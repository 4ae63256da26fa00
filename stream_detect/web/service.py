"""Read a running monitor from Redis for the review app, and store people's responses. This module knows no HTTP."""

import asyncio
import datetime as dt
import logging
from collections.abc import Mapping, Sequence

import msgspec
from msgspec import UNSET, structs

from stream_detect.model.episode import Action, Episode, Mute
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.responses.people import Identity
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.mutes import current_mutes
from stream_detect.store.database import Database
from stream_detect.store.episodes import (
    StoredEpisodes,
    read_dropped_sources,
    read_episode_records,
    read_past_episode_records,
    read_ranking,
    read_shard_episodes,
    read_verdict_history,
    record_action,
    record_mute,
)
from stream_detect.store.fingerprints import check_layout, settings_fingerprint
from stream_detect.store.health import HealthCheck
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.server.replication import NOT_REPLICATED, write_replicated
from stream_detect.store.shards import read_by_shard
from stream_detect.store.shared_settings import read_shared_settings
from stream_detect.store.tokens import NamedToken, find_token
from stream_detect.web import schemas
from stream_detect.web.investigation import Investigation
from stream_detect.web.views.episodes import EPISODES_SHOWN, by_urgency, episode_view, named_strata, sentences
from stream_detect.web.views.monitor import NotFoundError
from stream_detect.web.views.recompute import ViewRecomputer

log = logging.getLogger(__name__)

_MUTES_SHOWN = _EARLY_ALARMS_SHOWN = 200
_LONGEST_MUTE_DAYS = 731


class ReviewService:
    """This does the work of each endpoint. A bad request raises InputError, and an unknown name NotFoundError."""

    def __init__(self, database: Database, settings: ResolvedSettings) -> None:
        self._database = database
        self._use_settings(settings)
        self._followed = self._fingerprint

    def _use_settings(self, settings: ResolvedSettings) -> None:
        self.settings = settings
        self.health_check = HealthCheck(self._database, settings)
        self._recomputer = ViewRecomputer(self._database, settings)
        self.investigation = Investigation(self._database, settings, self._recomputer)
        self._fingerprint = settings_fingerprint(settings)

    async def follow_settings(self) -> None:
        """Take up the settings that the workers have in force, so that a change needs no restart of this process."""
        in_force = (await self.check()).meta.get("settings", self._followed)
        if in_force != self._followed:
            shared = await read_shared_settings(self._database, self.settings)
            self._followed = in_force
            if shared and shared is not self.settings:
                self._use_settings(shared)

    async def check(self) -> Overview:
        """Return the monitor's overview. Raise InputError if its counts were made with another calendar or strata."""
        overview = await read_overview(self._database)
        check_layout(overview.meta, self.settings)
        return overview

    async def find_token(self, token: str) -> NamedToken | None:
        return await find_token(self._database, token)

    async def situation(self) -> schemas.Situation:
        """Return what the overview shows. None of it needs to be recomputed, so it comes quickly."""
        overview, calendar = await self.check(), self.settings.calendar
        shards, ranking = await self._read_shards(), await read_ranking(self._database)
        episodes = await self._open_episodes(shards)
        early = sorted(self._early_alarms(shards), key=lambda alarm: -(alarm.score or 0))
        health = await self.health_check.read(overview)
        closed = max(close.period for close in overview.closes)
        return schemas.Situation(
            period=calendar.label(closed) if closed else None,
            date=calendar.first_date(closed) if closed else None,
            episodes=episodes[:EPISODES_SHOWN],
            episode_count=len(episodes),
            closed_count=sum(episode.status == "closed" for episode in episodes),
            early_alarms=early[:_EARLY_ALARMS_SHOWN],
            ranking=ranking.top,
            methods=[schemas.MethodOutcome(*structs.astuple(outcome)) for outcome in overview.outcomes],
            dropped_sources=await read_dropped_sources(self._database),
            problems=sentences([*health.problems, *health.advice, *self._other_settings(overview)]),
            healthy=health.healthy,
        )

    async def codes(self) -> schemas.Codes:
        return await self._recomputer.codes()

    async def episodes(self, resolved: bool, limit: int, skip: int) -> list[Episode]:
        """Return unresolved episodes with the most urgent first, or resolved ones with the latest first."""
        if not resolved:
            return (await self._open_episodes(await self._read_shards()))[skip : skip + limit]
        records = await read_past_episode_records(self._database, limit, skip)
        return [record.episode(self.settings.calendar) for record in records]

    async def episode(self, episode_id: str) -> schemas.EpisodeView:
        if not (found := await read_episode_records(self._database, [episode_id])):
            raise _unknown_episode(episode_id)
        history = await read_verdict_history(self._database, found[0])
        cases = sum(each.cases for each in history.excess if each.last_close is None) if history else 0
        return structs.replace(episode_view(found[0], self.settings), confirmed_excess=cases)

    async def record_action(
        self, episode_id: str, request: schemas.ActionRequest, author: Identity
    ) -> schemas.SavedEpisode:
        """Store a person's action, and return the changed episode. A worker publishes the change."""
        await self.check()
        action = Action(
            request.kind, _name_to_record(author, request.by), _now(), request.note.strip(), bool(author.name)
        )
        episode, replicated = await write_replicated(
            self._database,
            lambda server: record_action(server, episode_id, action, self.settings.calendar, request.revision),
        )
        if episode is None:
            raise _unknown_episode(episode_id)
        warning = UNSET if replicated else _warn_not_replicated(f"The action {action.kind} on episode {episode_id}")
        return schemas.SavedEpisode(**structs.asdict(episode), warning=warning)

    async def series(self, key: SeriesKey) -> schemas.SeriesView:
        """Return a series over time, with the early alarms of its open periods."""
        view = await self._recomputer.query_views(key.condition, lambda views: views.series(key))
        early = [
            alarm
            for alarm in self._early_alarms(await read_by_shard(self._database, read_shard_episodes, [key.condition]))
            if self.series_key(alarm.condition, alarm.region, alarm.strata) == key and alarm.period not in view.periods
        ]
        return structs.replace(view, early_alarms=sorted(early, key=lambda alarm: (alarm.period, alarm.method)))

    async def period(self, key: SeriesKey, period: int) -> schemas.PeriodView:
        return await self._recomputer.query_views(key.condition, lambda views: views.period(key, period))

    async def grid(self, condition: str | None) -> schemas.AlarmGrid:
        shown = await self._condition_to_show(condition)
        return await self._recomputer.query_views(shown, lambda views: views.grid(shown))

    async def unassessed(self, condition: str | None) -> schemas.UnassessedList:
        shown = await self._condition_to_show(condition)
        return await self._recomputer.query_views(shown, lambda views: views.unassessed(shown))

    async def mutes(self) -> schemas.MuteList:
        """Return the mutes that are in force, and the latest changes to mutes."""
        closed, period_of = (await read_overview(self._database)).assessed, self.settings.calendar.period_holding
        mutes = [mute for shard in await self._read_shards() for mute in shard.mutes]
        standing = [mute for mute in current_mutes(mutes).values() if mute.until and period_of(mute.until) > closed]
        return schemas.MuteList(standing, sorted(mutes, key=lambda mute: mute.at)[::-1][:_MUTES_SHOWN])

    async def record_mute(self, request: schemas.MuteRequest, author: Identity) -> schemas.SavedMute:
        """Set or lift the mute of a series, and return the mute as it was stored."""
        by = _name_to_record(author, request.by)
        calendar, closed = self.settings.calendar, (await self.check()).assessed
        key = self.series_key(request.condition, request.region, request.strata)
        await self._check_codes(key)
        if request.until and calendar.period_holding(request.until) <= closed:
            raise InputError(f"until: {request.until} is in a {calendar.period} that has closed")
        if request.until and (request.until - calendar.date_of(_now())).days > _LONGEST_MUTE_DAYS:
            raise InputError(f"until: {request.until} is more than two years away")
        strata = named_strata(key.strata, self.settings)
        mute = Mute(
            key.condition, key.region, strata, request.until, by, _now(), request.note.strip(), bool(author.name)
        )
        _, replicated = await write_replicated(self._database, lambda server: record_mute(server, mute))
        warning = UNSET if replicated else _warn_not_replicated(f"A change to a mute of {quote(mute.condition)}")
        return schemas.SavedMute(**structs.asdict(mute), warning=warning)

    def series_key(self, condition: str, region: str, strata: Mapping[str, str]) -> SeriesKey:
        """Return the key of a series. A stratum that is left out is the total, and an unknown one is an error."""
        for name in strata.keys() - set(self.settings.strata):
            advice = nearest(name, self.settings.strata) if self.settings.strata else "none is configured"
            raise InputError(f"{quote(name)} is not a stratum; {advice}")
        return SeriesKey(condition, region, tuple(strata.get(name, TOTAL) for name in self.settings.strata))

    async def _check_codes(self, key: SeriesKey) -> None:
        """Refuse a code that no report has had, because a mute with a typing error would silently do nothing."""
        known = await self.codes()
        valid = [known.conditions, [TOTAL, *known.regions], *([TOTAL, *values] for values in known.strata.values())]
        names, given = ["condition", "region", *known.strata], [key.condition, key.region, *key.strata]
        for name, value, values in zip(names, given, valid, strict=True):
            if value not in values:
                raise NotFoundError(f"no report has the {name} {quote(value)}")

    async def _read_shards(self) -> list[StoredEpisodes]:
        return await read_by_shard(self._database, read_shard_episodes)

    async def _condition_to_show(self, condition: str | None) -> str | None:
        """Choose a condition if the monitor is too large to show all: that of the most urgent episode."""
        if condition is not None or await self._recomputer.is_small():
            return condition
        urgent = [episode.condition for episode in await self._open_episodes(await self._read_shards())]
        return (urgent or (await self.codes()).conditions)[0]

    def _early_alarms(self, shards: Sequence[StoredEpisodes]) -> list[schemas.ProvisionalAlarm]:
        alarms = (alarm for shard in shards for alarm in shard.early_alarms.values())
        # A stored alarm has a field for each stratum, but the API puts them together under `strata`.
        nested = [alarm | {"strata": {name: alarm[name] for name in self.settings.strata}} for alarm in alarms]
        return msgspec.convert(nested, list[schemas.ProvisionalAlarm])

    async def _open_episodes(self, shards: Sequence[StoredEpisodes]) -> list[Episode]:
        records = [record for shard in shards for record in shard.records]
        return await asyncio.to_thread(by_urgency, records, self.settings.calendar)

    def _other_settings(self, overview: Overview) -> list[str]:
        differ = overview.meta.get("settings", self._fingerprint) != self._fingerprint
        return ["the review app has other settings than the workers, so its charts may differ"] if differ else []


def _name_to_record(author: Identity, typed: str | None) -> str:
    """Return the authenticated name. A typed name counts only if there is none, as with the shared token."""
    if not (name := author.name or typed):
        raise InputError("by: is needed with the shared token")
    return name.strip()


def _warn_not_replicated(change: str) -> str:
    """Log a change that a failover could undo, so that it can be repeated, and return the warning for its author."""
    log.warning("%s is saved, but no replica of Redis has confirmed it.", change)
    return NOT_REPLICATED


def _unknown_episode(episode_id: str) -> NotFoundError:
    return NotFoundError(f"there is no episode {quote(episode_id)}")


def _now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)
