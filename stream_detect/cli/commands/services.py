"""Define the commands that run until they are stopped: `worker`, `listen`, `forward` and `serve`."""

import gc
import sys
from pathlib import Path

import click

from stream_detect.cli.options import config_option, read_settings
from stream_detect.config.environment import Environment
from stream_detect.model.errors import ServiceError

_PREPARING = "Working out the charts from the stored counts. Meanwhile, you can respond to episodes at"


@click.command()
@config_option
def worker(config: Path | None) -> None:
    """Count reports from Kafka, close periods and publish alarms, until stopped.

    Start as many as you like, all with the same settings. To change the settings, restart them one by one. Addresses
    come from STREAM_DETECT_KAFKA, STREAM_DETECT_REDIS and STREAM_DETECT_METRICS.
    """
    from stream_detect.cli.running import run_until_stopped
    from stream_detect.worker.process import run_worker

    settings = read_settings(config)
    # Each batch makes thousands of short-lived objects. With its defaults, the collector takes half of the time.
    # A full queue of batches holds nearly 500,000 objects. With that threshold, batches seldom start a collection.
    gc.freeze()
    gc.set_threshold(500_000, 10, 10)
    # Counting and closing run in two threads. At the default interval of 5 ms, each keeps the other waiting.
    sys.setswitchinterval(0.001)
    run_until_stopped(lambda environment: run_worker(environment, settings))


@click.command()
@config_option
def listen(config: Path | None) -> None:
    """Take HL7 over MLLP or HTTP, and JSON over HTTP, and publish reports to Kafka, until stopped.

    A sender gets its answer once the broker has the reports. Each protocol is turned on by setting its secret.

    \b
    STREAM_DETECT_VISIT_KEY     for HL7: the key with which visits and patients are hashed
    STREAM_DETECT_LISTEN_TOKEN  for POST /reports and /hl7: the bearer token
    STREAM_DETECT_LISTEN_MLLP   by default 127.0.0.1:2575
    STREAM_DETECT_LISTEN_HTTP   by default 127.0.0.1:8575
    STREAM_DETECT_LISTEN_CERT   a certificate, for TLS on both; its key is in ..._KEY
    STREAM_DETECT_LISTEN_CA     the authorities of the certificates that senders must show
    """

    from stream_detect.cli.running import run_until_stopped
    from stream_detect.listen.listener import run_listener
    from stream_detect.listen.servers import read_servers

    settings, (mllp, http) = read_settings(config), read_servers()
    run_until_stopped(
        lambda environment: run_listener(environment, settings, mllp, http, configured=config is not None)
    )


@click.command()
@config_option
@click.option("--test", is_flag=True, help="Send one test message to every route, and exit. Needs no Kafka or Redis.")
def forward(config: Path | None, test: bool) -> None:
    """Tell people about episodes, by email, chat, pager, webhook or Alertmanager, until stopped.

    Each [[forward.route]] in the settings takes its address from the environment. For example, the route on-call reads
    STREAM_DETECT_URL_ON_CALL. Messages link to the review app at STREAM_DETECT_REVIEW_URL.
    """

    from stream_detect.cli.printing import print_table
    from stream_detect.cli.running import run_job, run_until_stopped
    from stream_detect.notify.addresses import read_addresses
    from stream_detect.notify.forwarder import run_forwarder, try_routes

    settings = read_settings(config)
    addresses = read_addresses(settings)
    if test:
        results = run_job(lambda _: try_routes(settings, addresses))
        rows = [
            (route.name, route.channel, route.send, f"failed: {cause}" if cause else "sent") for route, cause in results
        ]
        print_table(["route", "channel", "send", "result"], rows)
        if failed := [route.name for route, cause in results if cause]:
            raise ServiceError(f"the test message did not reach {', '.join(failed)}")
        return
    run_until_stopped(lambda environment: run_forwarder(environment, settings, addresses))


@click.command()
@config_option
@click.option("--host", default="127.0.0.1", show_default=True, help="Any address other than loopback needs a token.")
@click.option("--port", type=click.IntRange(0, 65_535), default=8080, show_default=True, help="0 picks a free port.")
@click.option("--sign-in", is_flag=True, help="Let nobody read without signing in, for instance with a named token.")
def serve(config: Path | None, host: str, port: int, sign_in: bool) -> None:
    """Serve the review app and its JSON API, until stopped.

    Give it the workers' settings; it then follows their changes by itself. It reads STREAM_DETECT_REDIS, and needs no
    Kafka. By default, only this machine can read, and the command prints a token for changes that lasts for this run.
    With any of the following, people must sign in even to read.

    \b
    --sign-in                   for named tokens alone, which `add-token` makes
    STREAM_DETECT_REVIEW_TOKEN  a token that everybody shares
    STREAM_DETECT_REVIEW_PROXY  the address of a proxy that does single sign-on
    """
    from stream_detect.web.access import Access

    access = Access.of(host, sign_in=sign_in)  # This comes before the slow imports, so that a refusal is quick.

    import asyncio

    from stream_detect.cli.running import run_until_stopped
    from stream_detect.store.database import open_database
    from stream_detect.web.preparation import kept_prepared
    from stream_detect.web.server import serving
    from stream_detect.web.service import ReviewService

    settings = read_settings(config)

    async def serve_app(environment: Environment) -> None:
        async with open_database(environment.redis, environment.prefix) as database:
            service = ReviewService(database, settings)
            await service.check()
            async with serving(service, access, environment, host, port) as bound_port:
                address = f"http://{f'[{host}]' if ':' in host else host}:{bound_port}/"
                link = address if access.needs_sign_in else f"{address}#/?token={access.token}"
                async with kept_prepared(service, lambda: click.echo(f"{_PREPARING} {link}", err=True)):
                    click.echo(f"The review app is on {address}", err=True)
                    if not access.needs_sign_in:
                        click.echo(f"To make changes in this run, open {link}", err=True)
                    await asyncio.Event().wait()

    run_until_stopped(serve_app)
