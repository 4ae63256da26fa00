"""The HTTP server of `serve`."""

import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from redis.exceptions import RedisError

from stream_detect.config.environment import Environment
from stream_detect.model.errors import InputError, ServiceError
from stream_detect.runtime.outages import describe
from stream_detect.web import openapi
from stream_detect.web.access import Access
from stream_detect.web.endpoints import ROUTES, Route
from stream_detect.web.html import live_page
from stream_detect.web.schemas import Failure
from stream_detect.web.service import ReviewService
from stream_detect.web.views.monitor import NotFoundError

log = logging.getLogger(__name__)

_MAX_BODY = 64 * 1024
_PUBLIC = ("/", "/healthz", "/api/openapi.json")  # they hold none of the monitor's data
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",  # the page itself carries the rest of its policy
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serving(
    service: ReviewService, access: Access, environment: Environment, host: str, port: int
) -> AsyncIterator[int]:
    """Yields the port, which for 0 is any free one."""
    runner = web.AppRunner(_application(service, access, environment), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise ServiceError(f"cannot listen on {host}:{port} (--host, --port): {cause}") from None
        except UnicodeError:
            raise InputError("--host: is neither an address nor a name") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def _application(service: ReviewService, access: Access, environment: Environment) -> web.Application:
    html, description = live_page(), openapi.document()

    async def page(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def health(_: web.Request) -> web.Response:
        try:
            await service.check()
        except (RedisError, ServiceError, InputError):
            return _json({"healthy": False}, 503)
        return _json({"healthy": True})

    async def describe_api(_: web.Request) -> web.Response:
        return _json(description)

    application = web.Application(middlewares=[_guard(access, environment)], client_max_size=_MAX_BODY)
    application.add_routes(map(web.get, _PUBLIC, (page, health, describe_api)))
    application.add_routes(web.route(route.method, route.path, _handler(route, service)) for route in ROUTES)
    return application


def _handler(route: Route, service: ReviewService) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        route.check_query(request, service.settings.strata)
        answer = await route.answer(service, request)
        return answer if isinstance(answer, web.Response) else _json(answer)

    return handle


def _guard(access: Access, environment: Environment) -> Middleware:
    async def answer(request: web.Request, handler: Handler) -> web.StreamResponse:
        changes = request.method not in ("GET", "HEAD")
        if refusal := access.refusal(request.headers, reads=request.path not in _PUBLIC, changes=changes):
            return _json(Failure(refusal.reason), refusal.status)
        try:
            return await handler(request)
        except web.HTTPError as error:
            return _json(Failure(error.text or error.reason), error.status)
        except InputError as error:
            return _json(Failure(str(error)), 404 if isinstance(error, NotFoundError) else 400)
        except (RedisError, ServiceError) as error:
            line = describe(error, environment)[1] if isinstance(error, RedisError) else str(error)
            log.warning("%s", line)
            return _json(Failure(line), 503)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        response = await answer(request, handler)
        response.headers.update(_HEADERS)
        if response.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        response.enable_compression()
        return response

    return guard


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(content), status=status, content_type="application/json")
