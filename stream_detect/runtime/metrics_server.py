"""Serve `/metrics`, `/healthz` and `/livez` for a worker, a listener or the forwarder."""

import errno
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest

from stream_detect.model.errors import port_error

log = logging.getLogger(__name__)

DEFAULT_ADDRESS = ("127.0.0.1", 9464)


@asynccontextmanager
async def serve_metrics(
    address: tuple[str, int] | None, registry: CollectorRegistry, problems: Callable[[], list[str]]
) -> AsyncIterator[None]:
    """Serve the endpoints for as long as the context lasts.

    Args:
        address: The host and port. With None, the default port is used, or any free port if that one is taken.
        problems: Returns what is wrong now. `/healthz` answers 503 unless the list is empty.
    """

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": "text/plain; version=0.0.4"})

    async def health(_: web.Request) -> web.Response:
        found = problems()
        return web.json_response({"healthy": not found, "problems": found}, status=503 if found else 200)

    async def alive(_: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    application = web.Application()
    application.add_routes([web.get("/metrics", metrics), web.get("/healthz", health), web.get("/livez", alive)])
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await _listen(runner, address)
        log.info("Metrics are on http://%s:%d/metrics", *runner.addresses[-1][:2])
        yield
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, address: tuple[str, int] | None) -> None:
    host, port = address or DEFAULT_ADDRESS
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        if address is None and error.errno == errno.EADDRINUSE:  # Another worker runs on this machine.
            await web.TCPSite(runner, host, 0).start()
            return
        raise port_error(error, f"serve metrics on {host}:{port} (STREAM_DETECT_METRICS)") from None
