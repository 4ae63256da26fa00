"""List the endpoints of the API in one table, from which both the server and the OpenAPI document are made.

A handler's name is published as its endpoint's operationId, so it must not change. Its docstring is the summary.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
from aiohttp import web

from stream_detect.ingest.parse.dates import read_date_argument
from stream_detect.model.episode import Episode
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.responses.people import Identity
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.web import schemas
from stream_detect.web.bulletin.live import live_bulletin
from stream_detect.web.series_csv import file_name, series_csv
from stream_detect.web.service import ReviewService

Body = TypeVar("Body")

# The server stores who has sent a request under this key of the request.
IDENTITY = web.RequestKey("identity", Identity)
# In an endpoint's `query`, this name stands for one parameter for each configured stratum.
STRATA = "strata"
_MAX_EPISODES = 500
_SERIES = {
    "condition": "The condition.",
    "region": "The region. The default is `*`, the total.",
    STRATA: "Give the value of each stratum under that stratum's name. The default is `*`, the total.",
}


class Endpoint(NamedTuple):
    """This describes one method and path of the API.

    Attributes:
        response_type: The type of the JSON that the endpoint returns, or None if it returns a file.
        body_type: The type of the JSON that the endpoint takes, if it takes any.
        query: The name and the description of each query parameter.
        required: The query parameters that must be given.
    """

    method: str
    path: str
    handler: Callable[[ReviewService, web.Request], Awaitable[object]]
    response_type: Any
    body_type: type | None = None
    query: Mapping[str, str] = {}
    required: tuple[str, ...] = ()

    def check_query(self, request: web.Request, strata: tuple[str, ...]) -> None:
        """Refuse a missing parameter, and an unknown one: a misspelt `region` would otherwise return the total."""
        valid = [name for each in self.query for name in (strata if each == STRATA else [each])]
        for name in request.query:
            if name not in valid:
                advice = nearest(name, valid) if valid else "it has none"
                raise InputError(f"{quote(name)} is not a parameter; {advice}")
        for name in self.required:
            if name not in request.query:
                raise InputError(f"{name}: is needed")


async def situation(service: ReviewService, _: web.Request) -> object:
    """Get the open episodes, the early alarms, the results of the last close and any problems."""
    return await service.situation()


async def codes(service: ReviewService, _: web.Request) -> object:
    """List the conditions, regions and strata."""
    return await service.codes()


async def episodes(service: ReviewService, request: web.Request) -> object:
    """List unresolved episodes with the most urgent first, or resolved ones with the latest first."""
    if (resolved := request.query.get("resolved", "false")) not in ("true", "false"):
        raise InputError(f"resolved: {quote(resolved)} is neither true nor false")
    limit, skip = (
        _integer_parameter(request, "limit", 100, 1, _MAX_EPISODES),
        _integer_parameter(request, "skip", 0, 0, 10**9),
    )
    return await service.episodes(resolved == "true", limit, skip)


async def episode(service: ReviewService, request: web.Request) -> object:
    """Get one episode, with its series."""
    return await service.episode(request.match_info["id"])


async def episode_details(service: ReviewService, request: web.Request) -> object:
    """Get the map, the curve and the breakdowns of an episode's place, and the few series that explain it."""
    return await service.investigation.episode_details(request.match_info["id"])


async def act(service: ReviewService, request: web.Request) -> object:
    """Acknowledge an episode, add a note, give the verdict of outbreak or false alarm, or take the verdict back."""
    body = await _read_body(request, schemas.ActionRequest)
    return await service.record_action(request.match_info["id"], body, request[IDENTITY])


async def series(service: ReviewService, request: web.Request) -> object:
    """Get a series' counts, each detector's assessments, its early alarms and its nowcast."""
    return await service.series(_series_key(service, request))


async def download(service: ReviewService, request: web.Request) -> object:
    """Download a series' assessments as CSV, as `detect --assessments` writes them."""
    view = await service.series(_series_key(service, request))
    disposition = {"Content-Disposition": f'attachment; filename="{file_name(view)}"'}
    return web.Response(text=series_csv(view), content_type="text/csv", headers=disposition)


async def period(service: ReviewService, request: web.Request) -> object:
    """Get the breakdowns by region, stratum and source of one closed period of a series, and its return levels."""
    date = read_date_argument("period", request.query["period"], service.settings.calendar)
    return await service.period(_series_key(service, request), service.settings.calendar.period_holding(date))


async def grid(service: ReviewService, request: web.Request) -> object:
    """Get the alarms of many series over time."""
    return await service.grid(request.query.get("condition"))


async def unassessed(service: ReviewService, request: web.Request) -> object:
    """List the series that a detector could not assess at the last close, and why."""
    return await service.unassessed(request.query.get("condition"))


async def map_outlines(service: ReviewService, _: web.Request) -> object:
    """Get the simplified outlines of the regions, which all maps share."""
    return await service.investigation.outlines()


async def condition_map(service: ReviewService, request: web.Request) -> object:
    """Get each region's cases, expected count and status in one period, and the clusters."""
    calendar, text = service.settings.calendar, request.query.get("period")
    period = None if text is None else calendar.period_holding(read_date_argument("period", text, calendar))
    return await service.investigation.condition_map(request.query["condition"], period)


async def unassessed_regions(service: ReviewService, _: web.Request) -> object:
    """List the regions on the map that no detector could assess for some condition at the last close."""
    return await service.investigation.unassessed_regions()


async def bulletin(service: ReviewService, request: web.Request) -> object:
    """Download the bulletin of the last closed period, as one HTML file."""
    below = _integer_parameter(request, "suppress_below", 0, 2, 1000) if "suppress_below" in request.query else None
    disposition = {"Content-Disposition": 'attachment; filename="bulletin.html"'}
    return web.Response(text=await live_bulletin(service, below), content_type="text/html", headers=disposition)


async def mutes(service: ReviewService, _: web.Request) -> object:
    """List the mutes that are in force, and who set or lifted each mute."""
    return await service.mutes()


async def mute(service: ReviewService, request: web.Request) -> object:
    """Mute a series until a date, or lift its mute."""
    return await service.record_mute(await _read_body(request, schemas.MuteRequest), request[IDENTITY])


async def me(_: ReviewService, request: web.Request) -> object:
    """Get your own name and role."""
    return request[IDENTITY]


_EPISODES = {
    "resolved": "Give `true` for the resolved episodes. The default is `false`.",
    "limit": f"The most episodes to return, from 1 to {_MAX_EPISODES}. The default is 100.",
    "skip": "The number of episodes to skip at the start of the list.",
}
_PERIOD = _SERIES | {"period": "A week such as `2011-W45`, or any date in the period."}
_CONDITION = {"condition": "The default is all, or in a large monitor the condition of the most urgent episode."}
_MAP = {"condition": "The condition.", "period": "A week or a date, which may be open. The default is the last closed."}
_BULLETIN = {"suppress_below": "Give only the summary, with counts under this number hidden and the others rounded."}

ENDPOINTS = (
    Endpoint("GET", "/api/situation", situation, schemas.Situation),
    Endpoint("GET", "/api/codes", codes, schemas.Codes),
    Endpoint("GET", "/api/episodes", episodes, list[Episode], query=_EPISODES),
    Endpoint("GET", "/api/episodes/{id}", episode, schemas.EpisodeView),
    Endpoint("GET", "/api/episodes/{id}/details", episode_details, schemas.EpisodeDetails),
    Endpoint("POST", "/api/episodes/{id}/actions", act, schemas.SavedEpisode, schemas.ActionRequest),
    Endpoint("GET", "/api/series", series, schemas.SeriesView, query=_SERIES, required=("condition",)),
    Endpoint("GET", "/api/series.csv", download, None, query=_SERIES, required=("condition",)),
    Endpoint("GET", "/api/series/period", period, schemas.PeriodView, query=_PERIOD, required=("condition", "period")),
    Endpoint("GET", "/api/grid", grid, schemas.AlarmGrid, query=_CONDITION),
    Endpoint("GET", "/api/unassessed", unassessed, schemas.UnassessedList, query=_CONDITION),
    Endpoint("GET", "/api/map", condition_map, schemas.RegionMap, query=_MAP, required=("condition",)),
    Endpoint("GET", "/api/map/outlines", map_outlines, schemas.MapOutlines),
    Endpoint("GET", "/api/map/unassessed", unassessed_regions, schemas.UnassessedRegions),
    Endpoint("GET", "/api/bulletin.html", bulletin, None, query=_BULLETIN),
    Endpoint("GET", "/api/mutes", mutes, schemas.MuteList),
    Endpoint("POST", "/api/mutes", mute, schemas.SavedMute, schemas.MuteRequest),
    Endpoint("GET", "/api/me", me, Identity),
)


def _series_key(service: ReviewService, request: web.Request) -> SeriesKey:
    query = request.query
    strata = {name: query[name] for name in service.settings.strata if name in query}
    return service.series_key(query["condition"], query.get("region", TOTAL), strata)


def _integer_parameter(request: web.Request, name: str, default: int, least: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 12 and least <= int(text) <= most):
        raise InputError(f"{name}: {quote(text)} is not a whole number from {least} to {most:,}")
    return int(text)


async def _read_body(request: web.Request, body_type: type[Body]) -> Body:
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="the body must be application/json")
    try:
        return msgspec.json.decode(await request.read(), type=body_type)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"the body is not valid: {error}") from None
