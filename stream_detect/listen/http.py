"""The door for JSON over HTTP: `POST /reports`."""

import asyncio
import datetime as dt
import hmac
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec
from aiohttp import web

from stream_detect.listen.http_body import MAX_BODY_BYTES, BodyError, TooLargeError, read_post
from stream_detect.listen.metrics import DoorMetrics, Refusal
from stream_detect.listen.publisher import Publisher, UnavailableError
from stream_detect.listen.servers import ServerAddress
from stream_detect.model.settings.resolved import ResolvedSettings

log = logging.getLogger(__name__)

BODY_SECONDS = 60.0

_STATUS: dict[Refusal, int] = {"unreadable": 400, "unauthorized": 401, "stalled": 408, "too_large": 413}


class _Unquoted(logging.Filter):
    """aiohttp logs a malformed request with its bytes, which may be an HL7 message sent to the wrong port."""

    def filter(self, record: logging.LogRecord) -> bool:
        kind = record.exc_info[0] if record.exc_info else None
        record.msg, record.args, record.exc_info = f"A request failed: {kind and kind.__name__}.", (), None
        return kind is not None


_server_log = log.getChild("server")
_server_log.addFilter(_Unquoted())


class HttpDoor:
    def __init__(
        self, door: ServerAddress, settings: ResolvedSettings, publisher: Publisher, metrics: DoorMetrics
    ) -> None:
        self._door = door
        self._settings = settings
        self._publisher = publisher
        self._metrics = metrics

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        door, application = self._door, web.Application()
        application.add_routes([web.post("/reports", self._post)])
        runner = web.AppRunner(application, access_log=None, logger=_server_log, shutdown_timeout=1)
        await runner.setup()
        try:
            with door.binding():
                await web.TCPSite(runner, door.host, door.port, ssl_context=door.tls).start()
            door.announce(runner.addresses)
            yield
        finally:
            await runner.cleanup()

    async def _post(self, request: web.Request) -> web.Response:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        known = hmac.compare_digest(token.strip().encode(errors="replace"), self._door.secret)
        if not known or scheme.lower() != "bearer":
            response = self._refuse(request, "unauthorized", "the header `Authorization: Bearer TOKEN` is not right")
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        try:
            body, today = await _body(request), self._settings.calendar.day_of(dt.datetime.now(dt.UTC))
            reports, answers = await asyncio.to_thread(read_post, body, self._settings, today)
        except BodyError as error:
            return self._refuse(request, "too_large" if isinstance(error, TooLargeError) else "unreadable", str(error))
        except TimeoutError:
            return self._refuse(request, "stalled", f"the body did not arrive within {BODY_SECONDS:g} s")
        try:
            await self._publisher.publish(reports)
        except UnavailableError as error:
            self._metrics.record("unavailable", len(answers))
            log.warning("Asked %s to send again: %s.", request.remote, error)
            response = _json(503, error=f"{error}. Send it all again: nothing counts twice.")
            response.headers["Retry-After"] = "10"
            return response
        rejected = len(answers) - len(reports)
        self._metrics.record("accepted", len(reports))
        self._metrics.record("rejected", rejected)
        if rejected:
            log.warning("Rejected %d of %d reports from %s.", rejected, len(answers), request.remote)
        status = 200 if not rejected else 207 if reports else 422
        return _json(status, accepted=len(reports), rejected=rejected, results=answers)

    def _refuse(self, request: web.Request, reason: Refusal, cause: str) -> web.Response:
        self._metrics.record_refusal(reason)
        log.warning("Refused a request from %s: %s.", request.remote, cause)
        return _json(_STATUS[reason], error=cause)


async def _body(request: web.Request) -> bytes:
    """The limit holds for a compressed body as it unpacks."""
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while max(len(body), request.content_length or 0) <= MAX_BODY_BYTES:
                if not (part := await request.content.readany()):
                    return bytes(body)
                body += part
    except (web.RequestPayloadError, ConnectionError):
        raise BodyError("the body is cut short, or is not compressed as its Content-Encoding says") from None
    raise TooLargeError(f"the body is larger than the limit of {MAX_BODY_BYTES // 2**20} MiB")


def _json(status: int, **fields: object) -> web.Response:
    return web.Response(status=status, body=msgspec.json.encode(fields), content_type="application/json")
