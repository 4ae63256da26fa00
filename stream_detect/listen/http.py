"""Take reports as JSON over HTTP, at `POST /reports`, and HL7 messages at `POST /hl7`."""

import asyncio
import datetime as dt
import hmac
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec
from aiohttp import web

from stream_detect.ingest.hl7.visit_ids import KEY_VARIABLE
from stream_detect.listen.hl7_receiver import Hl7Receiver
from stream_detect.listen.http_body import MAX_BODY_BYTES, BodyError, TooLargeError, read_post, split_hl7
from stream_detect.listen.metrics import ProtocolMetrics, RefusalReason
from stream_detect.listen.publisher import ReportPublisher, UnavailableError
from stream_detect.listen.servers import ServerAddress
from stream_detect.model.settings.resolved import ResolvedSettings

log = logging.getLogger(__name__)

BODY_SECONDS = 60.0

_STATUS: dict[RefusalReason, int] = {"unreadable": 400, "unauthorized": 401, "stalled": 408, "too_large": 413}
_HEADERS_BY_STATUS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "10"}}


def _hide_request_bytes(record: logging.LogRecord) -> bool:
    """Keep a malformed request out of aiohttp's log, since it may be an HL7 message sent to the wrong port."""
    kind = record.exc_info[0] if record.exc_info else None
    record.msg, record.args, record.exc_info = f"A request failed: {kind and kind.__name__}.", (), None
    return kind is not None


_server_log = log.getChild("server")
_server_log.addFilter(_hide_request_bytes)


@dataclass
class HttpServer:
    """Checks the token and the body of a request, publishes the valid reports, and gives a result for each report."""

    address: ServerAddress
    settings: ResolvedSettings
    publisher: ReportPublisher
    metrics: ProtocolMetrics
    receiver: Hl7Receiver | None = None  # Without the visit key, no HL7 is taken.

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Accept requests until the block ends."""
        address, application = self.address, web.Application()
        application.add_routes([web.post(path, self._handle_post) for path in ("/reports", "/hl7")])
        runner = web.AppRunner(application, access_log=None, logger=_server_log, shutdown_timeout=1)
        await runner.setup()
        try:
            with address.binding():
                await web.TCPSite(runner, address.host, address.port, ssl_context=address.tls).start()
            address.announce(runner.addresses)
            yield
        finally:
            await runner.cleanup()

    async def _handle_post(self, request: web.Request) -> web.Response:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        is_right = hmac.compare_digest(token.strip().encode(errors="replace"), self.address.secret)
        if not is_right or scheme.lower() != "bearer":
            return self._refuse(request, "unauthorized", "the header `Authorization: Bearer TOKEN` is not right")
        take = self._take_hl7 if request.path == "/hl7" else self._take_reports
        try:
            return await take(request, await _read_body(request))
        except BodyError as error:
            return self._refuse(request, "too_large" if isinstance(error, TooLargeError) else "unreadable", str(error))
        except TimeoutError:
            return self._refuse(request, "stalled", f"the body did not arrive within {BODY_SECONDS:g} s")
        except UnavailableError as error:
            log.warning("Asked %s to send again: %s.", request.remote, error)
            return _json_response(503, error=f"{error}. Send it all again: nothing counts twice.")

    async def _take_hl7(self, request: web.Request, body: bytes) -> web.Response:
        if not self.receiver:
            raise BodyError(f"this listener takes no HL7, because {KEY_VARIABLE} is not set")
        messages = await asyncio.to_thread(split_hl7, body)
        acknowledgements, rejected = await self.receiver.receive(messages, request.remote or "a sender", self.metrics)
        status = 200 if not rejected else 207 if rejected < len(messages) else 422
        return web.Response(status=status, body=b"".join(acknowledgements), content_type="application/hl7-v2")

    async def _take_reports(self, request: web.Request, body: bytes) -> web.Response:
        today = self.settings.calendar.day_of(dt.datetime.now(dt.UTC))
        reports, results = await asyncio.to_thread(read_post, body, self.settings, today)
        try:
            await self.publisher.publish(reports)
        except UnavailableError:
            self.metrics.record("unavailable", len(results))
            raise
        rejected = len(results) - len(reports)
        self.metrics.record("accepted", len(reports))
        self.metrics.record("rejected", rejected)
        if rejected:
            log.warning("Rejected %d of %d reports from %s.", rejected, len(results), request.remote)
        status = 200 if not rejected else 207 if reports else 422
        return _json_response(status, accepted=len(reports), rejected=rejected, results=results)

    def _refuse(self, request: web.Request, reason: RefusalReason, cause: str) -> web.Response:
        self.metrics.record_refusal(reason)
        log.warning("Refused a request from %s: %s.", request.remote, cause)
        return _json_response(_STATUS[reason], error=cause)


async def _read_body(request: web.Request) -> bytes:
    """Read the body within the limits of time and size. A compressed body is measured as it is unpacked."""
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


def _json_response(status: int, **fields: object) -> web.Response:
    body, headers = msgspec.json.encode(fields), _HEADERS_BY_STATUS.get(status)
    return web.Response(status=status, body=body, headers=headers, content_type="application/json")
