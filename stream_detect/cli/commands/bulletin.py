"""Define `stream-detect bulletin`, which writes the bulletin of a running monitor."""

from pathlib import Path

import click

from stream_detect.cli.options import config_option, read_settings, suppress_option
from stream_detect.config.environment import Environment


@click.command()
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@config_option
@suppress_option
@click.option("--title", help="The heading of the bulletin.")
def bulletin(file: Path, config: Path | None, suppress_below: int | None, title: str | None) -> None:
    """Write the bulletin of a running monitor to one HTML file.

    It opens on a summary of the last closed period, which can be printed or passed on. The command reads
    STREAM_DETECT_REDIS, and needs no Kafka. For the bulletin of files, use `detect --report`.
    """
    from stream_detect.cli.output_files import open_output
    from stream_detect.cli.running import run_job
    from stream_detect.store.database import open_database
    from stream_detect.web.bulletin.live import DEFAULT_TITLE, live_bulletin
    from stream_detect.web.service import ReviewService

    settings = read_settings(config)

    async def write(environment: Environment) -> None:
        async with open_database(environment.redis, environment.prefix) as database:
            service = ReviewService(database, settings)
            await service.follow_settings()
            with open_output("bulletin", file, [config] if config else []) as output:
                output.write(await live_bulletin(service, suppress_below, title or DEFAULT_TITLE))

    run_job(write)
    click.echo(f"Wrote the bulletin to {file}.", err=True)
