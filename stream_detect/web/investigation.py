"""Give the review app a running monitor's maps and the details of its episodes, and have them ready in advance."""

import asyncio
from functools import partial

from stream_detect.model.errors import quote
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_episode_records
from stream_detect.web import schemas
from stream_detect.web.views.episode_details import episode_details
from stream_detect.web.views.maps import condition_map, unassessed_regions
from stream_detect.web.views.monitor import NotFoundError
from stream_detect.web.views.outlines import map_outlines
from stream_detect.web.views.recompute import ViewRecomputer


class Investigation:
    """This does the work of the endpoints for maps and for an episode's details, under one set of settings."""

    def __init__(self, database: Database, settings: ResolvedSettings, recomputer: ViewRecomputer) -> None:
        self.recomputer = recomputer
        self.database = database
        self._settings = settings
        self._outlines: schemas.MapOutlines | None = None
        self._drawing = asyncio.Lock()

    async def outlines(self) -> schemas.MapOutlines:
        async with self._drawing:
            self._outlines = self._outlines or await asyncio.to_thread(map_outlines, self._settings)
            return self._outlines

    async def condition_map(self, condition: str, period: int | None) -> schemas.RegionMap:
        if not (regions := await self._regions()):
            raise NotFoundError("there is no map, because the settings give neither boundaries nor positions")
        return await self.recomputer.query_views(
            condition, lambda views: condition_map(views, condition, regions, period)
        )

    async def unassessed_regions(self) -> schemas.UnassessedRegions:
        """Look only at the conditions that are in memory, because the overview asks for this again and again."""
        regions, found, unchecked = await self._regions(), set[str](), []
        for condition in (await self.recomputer.codes()).conditions:
            if self.recomputer.holds(condition):
                query = partial(unassessed_regions, conditions=[condition], regions=regions)
                found |= await self.recomputer.query_views(condition, query)
            else:
                unchecked.append(condition)
        return schemas.UnassessedRegions(sorted(found), unchecked)

    async def episode_details(self, episode_id: str) -> schemas.EpisodeDetails:
        if not (found := await read_episode_records(self.database, [episode_id])):
            raise NotFoundError(f"there is no episode {quote(episode_id)}")
        query = partial(episode_details, record=found[0], regions=await self._regions())
        return await self.recomputer.query_views(found[0].condition, query)

    async def _regions(self) -> list[str]:
        return [shape.region for shape in (await self.outlines()).regions]
