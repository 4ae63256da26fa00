"""What a person can see of a running monitor, and do to it. It knows Redis, but no HTTP."""

import asyncio
import datetime as dt
from collections.abc import Mapping, Sequence

import msgspec
from msgspec import structs

from stream_detect.model.episode import Action, Episode, Mute
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.mutes import current_mutes
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.episodes import (
    StoredEpisodes,
    read_dropped_sources,
    read_episode_records,
    read_past_episode_records,
    read_ranking,
    read_shard_episodes,
    record_action,
    record_mute,
)
from stream_detect.store.fingerprints import check_layout, settings_fingerprint
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.shards import shard_of
from stream_detect.web.schemas import (
    ActionRequest,
    Codes,
    EpisodeView,
    Gaps,
    Grid,
    MethodOutcome,
    MuteRequest,
    Mutes,
    PeriodView,
    Provisional,
    SeriesView,
    Situation,
)
from stream_detect.web.views.episodes import EPISODES_SHOWN, by_urgency, episode_view, unwatched
from stream_detect.web.views.monitor import NotFoundError
from stream_detect.web.views.recompute import Recall

_MUTES_SHOWN = _EARLY_SHOWN = 200
_LONGEST_MUTE_DAYS = 731


class ReviewService:
    def __init__(self, database: Database, settings: ResolvedSettings) -> None:
        self.settings = settings
        self._database = database
        self._recall = Recall(database, settings)
        self._fingerprint = settings_fingerprint(settings)

    async def check(self) -> Overview:
        """Raises InputError if the stored counts were made with another calendar or other strata."""
        overview = await read_overview(self._database)
        check_layout(overview.meta, self.settings)
        return overview

    async def situation(self) -> Situation:
        overview, calendar = await self.check(), self.settings.calendar
        books, ranking = await self._books(), await read_ranking(self._database)
        episodes = await self._open_episodes(books)
        early = sorted(
            (alarm for tracker in books for alarm in self._early_alarms(tracker)), key=lambda a: -(a.score or 0)
        )
        closed = max(close.period for close in overview.closes)
        return Situation(
            period=calendar.label(closed) if closed else None,
            date=calendar.first_date(closed) if closed else None,
            episodes=episodes[:EPISODES_SHOWN],
            episode_count=len(episodes),
            early_alarms=early[:_EARLY_SHOWN],
            ranking=ranking.top,
            methods=[MethodOutcome(*structs.astuple(outcome)) for outcome in overview.outcomes],
            dropped_sources=await read_dropped_sources(self._database),
            problems=self._problems(overview) + unwatched((await self.codes()).conditions, self.settings),
        )

    async def codes(self) -> Codes:
        return await self._recall.codes()

    async def episodes(self, resolved: bool, limit: int, skip: int) -> list[Episode]:
        if not resolved:
            return (await self._open_episodes(await self._books()))[skip : skip + limit]
        return [
            each.episode(self.settings.calendar)
            for each in await read_past_episode_records(self._database, limit, skip)
        ]

    async def episode(self, episode_id: str) -> EpisodeView:
        if not (found := await read_episode_records(self._database, [episode_id])):
            raise _no_episode(episode_id)
        return episode_view(found[0], self.settings)

    async def act(self, episode_id: str, request: ActionRequest) -> Episode:
        await self.check()
        action = Action(request.kind, request.by.strip(), _now(), request.note.strip())
        if (episode := await record_action(self._database, episode_id, action, self.settings.calendar)) is None:
            raise _no_episode(episode_id)
        return episode

    async def series(self, key: SeriesKey) -> SeriesView:
        view = await self._recall.look(key.condition, lambda views: views.series(key))
        early = [
            alarm
            for alarm in self._early_alarms(await read_shard_episodes(self._database, shard_of(key.condition)))
            if self.key(alarm.condition, alarm.region, alarm.strata) == key and alarm.period not in view.periods
        ]
        return structs.replace(view, early_alarms=sorted(early, key=lambda alarm: (alarm.period, alarm.method)))

    async def period(self, key: SeriesKey, period: int) -> PeriodView:
        return await self._recall.look(key.condition, lambda views: views.period(key, period))

    async def grid(self, condition: str | None) -> Grid:
        scope = await self._scope(condition)
        return await self._recall.look(scope, lambda views: views.grid(scope))

    async def gaps(self, condition: str | None) -> Gaps:
        scope = await self._scope(condition)
        return await self._recall.look(scope, lambda views: views.gaps(scope))

    async def mutes(self) -> Mutes:
        closed, holding = (await read_overview(self._database)).assessed, self.settings.calendar.period_holding
        mutes = [mute for tracker in await self._books() for mute in tracker.mutes]
        standing = [mute for mute in current_mutes(mutes).values() if mute.until and holding(mute.until) > closed]
        return Mutes(standing, sorted(mutes, key=lambda mute: mute.at)[::-1][:_MUTES_SHOWN])

    async def mute(self, request: MuteRequest) -> Mute:
        calendar, closed = self.settings.calendar, (await self.check()).assessed
        key = self.key(request.condition, request.region, request.strata)
        await self._check_codes(key)
        if request.until and calendar.period_holding(request.until) <= closed:
            raise InputError(f"until: {request.until} is in a {calendar.period} that has closed")
        if request.until and (request.until - calendar.date_of(_now())).days > _LONGEST_MUTE_DAYS:
            raise InputError(f"until: {request.until} is more than two years away")
        strata = dict(zip(self.settings.strata, key.strata, strict=True))
        mute = Mute(key.condition, key.region, strata, request.until, request.by.strip(), _now(), request.note.strip())
        await record_mute(self._database, mute)
        return mute

    def key(self, condition: str, region: str, strata: Mapping[str, str]) -> SeriesKey:
        for name in strata.keys() - set(self.settings.strata):
            advice = nearest(name, self.settings.strata) if self.settings.strata else "none is configured"
            raise InputError(f"{quote(name)} is not a stratum; {advice}")
        return SeriesKey(condition, region, tuple(strata.get(name, TOTAL) for name in self.settings.strata))

    async def _check_codes(self, key: SeriesKey) -> None:
        known = await self.codes()
        given = [("condition", key.condition, known.conditions), ("region", key.region, [TOTAL, *known.regions])]
        given += [(n, value, [TOTAL, *known.strata[n]]) for n, value in zip(known.strata, key.strata, strict=True)]
        for name, value, valid in given:
            if value not in valid:
                raise NotFoundError(f"no report has the {name} {quote(value)}")

    async def _books(self) -> list[StoredEpisodes]:
        return [await read_shard_episodes(self._database, shard) for shard in range(SHARDS)]

    async def _scope(self, condition: str | None) -> str | None:
        """Of a large monitor, one condition: by default that of the most urgent episode."""
        if condition is not None or await self._recall.is_small():
            return condition
        urgent = [episode.condition for episode in await self._open_episodes(await self._books())]
        return (urgent or (await self.codes()).conditions)[0]

    def _early_alarms(self, tracker: StoredEpisodes) -> list[Provisional]:
        return [
            msgspec.convert(alarm | {"strata": {name: alarm[name] for name in self.settings.strata}}, Provisional)
            for alarm in tracker.early_alarms.values()
        ]

    async def _open_episodes(self, books: Sequence[StoredEpisodes]) -> list[Episode]:
        records = [record for tracker in books for record in tracker.records]
        return await asyncio.to_thread(by_urgency, records, self.settings.calendar)

    def _problems(self, overview: Overview) -> list[str]:
        if not overview.meta:
            return ["Redis holds no monitor under this prefix. A worker sets one up."]
        problems, calendar = [], self.settings.calendar
        if not overview.workers:
            problems.append("No worker is running. Nothing new is counted or assessed, and no message goes out.")
        if overview.assessed and calendar.deadline(due := overview.assessed + 1) + 1 < calendar.day_of(_now()):
            problems.append(
                f"This picture is out of date: {calendar.label(due)} is past its deadline, but has not been assessed. "
                "`stream-detect status` says why."
            )
        if overview.meta.get("settings") != self._fingerprint:
            problems.append(
                "This page runs on other settings than the workers do, so its charts may differ from theirs."
            )
        return problems + ([overview.delay_advice] if overview.delay_advice else [])


def _no_episode(episode_id: str) -> NotFoundError:
    return NotFoundError(f"there is no episode {quote(episode_id)}")


def _now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)
