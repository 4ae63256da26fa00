"""Define `stream-detect export`, `import` and `reset-offsets`, which work on the state that Redis holds."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detect.cli.options import config_option, read_settings
from stream_detect.config.environment import Environment

if TYPE_CHECKING:
    from stream_detect.store.database import Database

_file_argument = click.argument("file", type=click.Path(path_type=Path, dir_okay=False))


@click.command("export")
@_file_argument
@config_option
def export_command(file: Path, config: Path | None) -> None:
    """Write the monitor's whole state to a file."""
    from stream_detect.admin.archive import export_state

    _with_database(config, lambda database, _: export_state(database, file))
    click.echo(f"Exported to {file}.", err=True)


@click.command("import")
@_file_argument
@config_option
def import_command(file: Path, config: Path | None) -> None:
    """Read an exported state into a prefix that holds no monitor."""
    from stream_detect.admin.archive import import_state

    _with_database(config, lambda database, _: import_state(database, file))
    click.echo(f"Imported {file}.", err=True)


@click.command("reset-offsets")
@config_option
def reset_offsets_command(config: Path | None) -> None:
    """Go on from the first message that the topic holds, after Kafka lost some.

    Only offsets that no longer point into the topic are moved. The counts and the remembered ids stay.
    """
    from stream_detect.kafka.broker import open_broker
    from stream_detect.kafka.offsets import compare_offsets, reset_offsets

    async def reset(database: "Database", environment: Environment) -> None:
        async with open_broker(environment) as broker:
            moved = await reset_offsets(database, await compare_offsets(broker, database))
        lines = [f"Partition {partition} goes on from offset {offset}." for partition, offset in moved.items()]
        click.echo("\n".join(lines) or "Every offset points into the topic; none was moved.", err=True)

    _with_database(config, reset)


def _with_database(config: Path | None, job: Callable[["Database", Environment], Awaitable[None]]) -> None:
    from stream_detect.cli.running import run_job
    from stream_detect.store.database import open_database

    async def connected(environment: Environment) -> None:
        async with open_database(environment.redis, environment.prefix) as database:
            await job(database, environment)

    read_settings(config)  # The settings are not used, but every command refuses a bad file.
    run_job(connected)
