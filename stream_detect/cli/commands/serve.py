"""Define `stream-detect serve`, which serves the review app."""

from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
@click.option("--host", default="127.0.0.1", show_default=True, help="Any address other than loopback needs a token.")
@click.option("--port", type=click.IntRange(0, 65_535), default=8080, show_default=True, help="0 picks a free port.")
def serve(config: Path | None, host: str, port: int) -> None:
    """Serve the review app and its JSON API, until stopped.

    Give it the workers' settings. It reads STREAM_DETECT_REDIS, and needs no Kafka. If STREAM_DETECT_REVIEW_TOKEN is
    set, reading and changing both need that token. Otherwise, only this machine can read, and the command prints a
    token for changes that lasts for this run.
    """
    from stream_detect.web.access import Access

    access = Access.of(host)  # This comes before the slow imports, so that a refusal is quick.

    import asyncio

    from stream_detect.cli.running import run_until_stopped
    from stream_detect.config.environment import Environment
    from stream_detect.config.settings_file import load_settings
    from stream_detect.store.database import open_database
    from stream_detect.web.server import serving
    from stream_detect.web.service import ReviewService

    settings = load_settings(config)

    async def serve_app(environment: Environment) -> None:
        async with open_database(environment.redis, environment.prefix) as database:
            service = ReviewService(database, settings)
            await service.check()
            async with serving(service, access, environment, host, port) as bound_port:
                address = f"http://{f'[{host}]' if ':' in host else host}:{bound_port}/"
                click.echo(f"The review app is on {address}", err=True)
                if not access.given:
                    click.echo(f"To make changes in this run, open {address}#/?token={access.token}", err=True)
                await asyncio.Event().wait()

    run_until_stopped(serve_app)
