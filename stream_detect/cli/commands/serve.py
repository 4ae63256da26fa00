"""`stream-detect serve`"""

from contextlib import suppress
from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
@click.option("--host", default="127.0.0.1", show_default=True, help="Any but a loopback address needs a token.")
@click.option("--port", type=click.IntRange(0, 65_535), default=8080, show_default=True, help="0 is any free one.")
def serve(config: Path | None, host: str, port: int) -> None:
    """Serve the review page and its JSON API, until stopped.

    Give it the workers' settings. It reads STREAM_DETECT_REDIS, and needs no Kafka. With
    STREAM_DETECT_REVIEW_TOKEN set, everything needs that token. Without it, only this machine can read, and a token
    for changes is made for this run.
    """
    from stream_detect.web.access import Access

    access = Access.of(host)

    import asyncio
    import logging

    from stream_detect.cli.running import run
    from stream_detect.config.environment import Environment
    from stream_detect.config.settings_file import load_settings
    from stream_detect.store.database import open_database
    from stream_detect.web.server import serving
    from stream_detect.web.service import ReviewService

    settings = load_settings(config)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")

    async def until_stopped(environment: Environment) -> None:
        async with open_database(environment.redis, environment.prefix) as database:
            service = ReviewService(database, settings)
            await service.check()
            async with serving(service, access, environment, host, port) as bound:
                address = f"http://{f'[{host}]' if ':' in host else host}:{bound}/"
                click.echo(f"The review page is on {address}", err=True)
                if not access.given:
                    click.echo(f"To make changes in this run, open {address}#/?token={access.token}", err=True)
                await asyncio.Event().wait()

    with suppress(KeyboardInterrupt):
        run(until_stopped)
