"""The API's routes: one table, from which both the server and the OpenAPI document are made."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
from aiohttp import web

from stream_detect.ingest.parse.dates import read_date_argument
from stream_detect.model.episode import Episode, Mute
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.web import schemas
from stream_detect.web.series_csv import file_name, series_csv
from stream_detect.web.service import ReviewService

Body = TypeVar("Body")

STRATA = "strata"  # stands for one parameter for each configured stratum
_MOST_EPISODES = 500
_SERIES = {
    "condition": "The condition.",
    "region": "By default `*`, the total.",
    STRATA: "Each stratum's value, under its name. By default `*`.",
}


class Route(NamedTuple):
    method: str
    path: str
    answer: Callable[[ReviewService, web.Request], Awaitable[object]]  # its docstring is the route's summary
    gives: Any  # None is CSV
    takes: type | None = None
    query: Mapping[str, str] = {}  # each parameter's meaning
    required: tuple[str, ...] = ()

    def check_query(self, request: web.Request, strata: tuple[str, ...]) -> None:
        valid = [name for each in self.query for name in (strata if each == STRATA else [each])]
        for name in request.query:
            if name not in valid:
                raise InputError(
                    f"{quote(name)} is not a parameter; {nearest(name, valid) if valid else 'it has none'}"
                )
        for name in self.required:
            if name not in request.query:
                raise InputError(f"{name}: is needed")


async def situation(service: ReviewService, _: web.Request) -> object:
    """Open episodes, early alarms, the last close's ranking, how each method fared, and what is amiss."""
    return await service.situation()


async def codes(service: ReviewService, _: web.Request) -> object:
    """The conditions, regions and strata."""
    return await service.codes()


async def episodes(service: ReviewService, request: web.Request) -> object:
    """Episodes that have not resolved, the most urgent first; or those that have, the latest first."""
    if (resolved := request.query.get("resolved", "false")) not in ("true", "false"):
        raise InputError(f"resolved: {quote(resolved)} is neither true nor false")
    limit, skip = _number(request, "limit", 100, 1, _MOST_EPISODES), _number(request, "skip", 0, 0, 10**9)
    return await service.episodes(resolved == "true", limit, skip)


async def episode(service: ReviewService, request: web.Request) -> object:
    """One episode, with its series."""
    return await service.episode(request.match_info["id"])


async def act(service: ReviewService, request: web.Request) -> object:
    """Acknowledge an episode, or close it as an outbreak or a false alarm."""
    return await service.act(request.match_info["id"], await _body(request, schemas.ActionRequest))


async def series(service: ReviewService, request: web.Request) -> object:
    """A series' counts, each detector's assessments, its early alarms and its nowcast."""
    return await service.series(_key(service, request))


async def download(service: ReviewService, request: web.Request) -> object:
    """A series' assessments, as `detect --assessments` writes them."""
    view = await service.series(_key(service, request))
    disposition = {"Content-Disposition": f'attachment; filename="{file_name(view)}"'}
    return web.Response(text=series_csv(view), content_type="text/csv", headers=disposition)


async def period(service: ReviewService, request: web.Request) -> object:
    """One closed period of a series: its split by region, stratum and source, and its return levels."""
    date = read_date_argument("period", request.query["period"], service.settings.calendar)
    return await service.period(_key(service, request), service.settings.calendar.period_holding(date))


async def grid(service: ReviewService, request: web.Request) -> object:
    """Alarms, series against time."""
    return await service.grid(request.query.get("condition"))


async def unassessed(service: ReviewService, request: web.Request) -> object:
    """The series that a detector could not assess at the last close, and why."""
    return await service.gaps(request.query.get("condition"))


async def mutes(service: ReviewService, _: web.Request) -> object:
    """The mutes that stand, and who set or lifted which."""
    return await service.mutes()


async def mute(service: ReviewService, request: web.Request) -> object:
    """Mute a series until a date, or lift its mute."""
    return await service.mute(await _body(request, schemas.MuteRequest))


_PAGING = {
    "resolved": "`true` or `false`, the default.",
    "limit": f"1 to {_MOST_EPISODES}; by default 100.",
    "skip": "How many to pass over.",
}
_PERIOD = _SERIES | {"period": "`2011-W45`, or a date in the period."}
_CONDITION = {"condition": "By default all; of a large monitor, that of the most urgent episode."}

ROUTES = (
    Route("GET", "/api/situation", situation, schemas.Situation),
    Route("GET", "/api/codes", codes, schemas.Codes),
    Route("GET", "/api/episodes", episodes, list[Episode], query=_PAGING),
    Route("GET", "/api/episodes/{id}", episode, schemas.EpisodeView),
    Route("POST", "/api/episodes/{id}/actions", act, Episode, schemas.ActionRequest),
    Route("GET", "/api/series", series, schemas.SeriesView, query=_SERIES, required=("condition",)),
    Route("GET", "/api/series.csv", download, None, query=_SERIES, required=("condition",)),
    Route("GET", "/api/series/period", period, schemas.PeriodView, query=_PERIOD, required=("condition", "period")),
    Route("GET", "/api/grid", grid, schemas.Grid, query=_CONDITION),
    Route("GET", "/api/unassessed", unassessed, schemas.Gaps, query=_CONDITION),
    Route("GET", "/api/mutes", mutes, schemas.Mutes),
    Route("POST", "/api/mutes", mute, Mute, schemas.MuteRequest),
)


def _key(service: ReviewService, request: web.Request) -> SeriesKey:
    query = request.query
    strata = {name: query[name] for name in service.settings.strata if name in query}
    return service.key(query["condition"], query.get("region", TOTAL), strata)


def _number(request: web.Request, name: str, default: int, least: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 12 and least <= int(text) <= most):
        raise InputError(f"{name}: {quote(text)} is not a whole number from {least} to {most:,}")
    return int(text)


async def _body(request: web.Request, record: type[Body]) -> Body:
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="the body must be application/json")
    try:
        return msgspec.json.decode(await request.read(), type=record)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"the body is not valid: {error}") from None
