"""Run the HTTP server of `serve`, which sends the review app, checks access and turns errors into statuses."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from redis.exceptions import RedisError

from stream_detect.config.environment import Environment
from stream_detect.model.errors import InputError, OutdatedError, ServiceError, port_error
from stream_detect.runtime.outages import describe_outage
from stream_detect.web import openapi
from stream_detect.web.access import Access, RefusedError
from stream_detect.web.endpoints import ENDPOINTS, IDENTITY, Endpoint
from stream_detect.web.html import review_app_html
from stream_detect.web.schemas import ErrorResponse
from stream_detect.web.service import ReviewService
from stream_detect.web.views.monitor import NotFoundError

log = logging.getLogger(__name__)

_MAX_BODY_BYTES = 64 * 1024
# These paths show none of the monitor's data, so they need no token.
_PUBLIC_PATHS = ("/", "/healthz", "/livez", "/api/openapi.json")
_ERROR_STATUSES: dict[type[InputError], int] = {NotFoundError: 404, OutdatedError: 409}
_SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    # The rest of the policy is in the HTML, but a browser accepts this rule only from a header.
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serving(
    service: ReviewService, access: Access, environment: Environment, host: str, port: int
) -> AsyncIterator[int]:
    """Serve until the block ends, and yield the port in use. The port 0 asks for any free port."""
    runner = web.AppRunner(_application(service, access, environment), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise port_error(error, f"listen on {host}:{port} (--host, --port)") from None
        except UnicodeError:
            raise InputError("--host: is neither an address nor a name") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def _application(service: ReviewService, access: Access, environment: Environment) -> web.Application:
    html, description = review_app_html(), openapi.document()

    async def review_app(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def health(_: web.Request) -> web.Response:
        try:
            await service.follow_settings()
            healthy = (await service.health_check.read()).healthy
        except (RedisError, ServiceError, InputError):
            healthy = False
        # The problems may name conditions, so they are only in the overview, which can be kept behind a token.
        return _json({"healthy": healthy}, 200 if healthy else 503)

    async def alive(_: web.Request) -> web.Response:
        return _json({"alive": True})

    async def describe_api(_: web.Request) -> web.Response:
        return _json(description)

    application = web.Application(
        middlewares=[_middleware(service, access, environment)], client_max_size=_MAX_BODY_BYTES
    )
    application.add_routes(map(web.get, _PUBLIC_PATHS, (review_app, health, alive, describe_api)))
    application.add_routes(web.route(each.method, each.path, partial(_handle, each, service)) for each in ENDPOINTS)
    return application


async def _handle(endpoint: Endpoint, service: ReviewService, request: web.Request) -> web.Response:
    endpoint.check_query(request, service.settings.strata)
    await service.follow_settings()
    answer = await endpoint.handler(service, request)
    return answer if isinstance(answer, web.Response) else _json(answer)


def _middleware(service: ReviewService, access: Access, environment: Environment) -> Middleware:
    """Return the middleware that checks access, turns an error into JSON and adds the security headers."""

    async def answer(request: web.Request, handler: Handler) -> web.StreamResponse:
        changes = request.method not in ("GET", "HEAD")
        try:
            access.check_origin(request.headers, changes=changes)
            if changes or request.path not in _PUBLIC_PATHS:
                request[IDENTITY] = await access.admit(
                    request.headers, request.remote, service.find_token, changes=changes
                )
            return await handler(request)
        except RefusedError as error:
            return _json(ErrorResponse(str(error)), error.status)
        except web.HTTPError as error:
            return _json(ErrorResponse(error.text or error.reason), error.status)
        except InputError as error:
            return _json(ErrorResponse(str(error)), _ERROR_STATUSES.get(type(error), 400))
        except (RedisError, ServiceError) as error:
            message = describe_outage(error, environment)[1] if isinstance(error, RedisError) else str(error)
            log.warning("%s", message)
            return _json(ErrorResponse(message), 503)

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        response = await answer(request, handler)
        response.headers.update(_SECURITY_HEADERS)
        if response.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        response.enable_compression()
        return response

    return middleware


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(content), status=status, content_type="application/json")
