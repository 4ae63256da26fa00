"""Define the commands that export and import the state in Redis or its verdicts, and `reset-offsets`."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detect.cli.options import config_option, read_settings
from stream_detect.config.environment import Environment
from stream_detect.model.errors import warn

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

    _change_state(config, lambda database, _: import_state(database, file))
    click.echo(f"Imported {file}.", err=True)


@click.command("export-verdicts")
@_file_argument
@config_option
def export_verdicts_command(file: Path, config: Path | None) -> None:
    """Write the dated verdicts to a CSV file, for `detect` or a rebuild.

    The file also lists the excess cases that the verdicts keep out of baselines. It holds no names and no notes.
    """
    from stream_detect.admin.verdicts import export_verdicts
    from stream_detect.cli.output_files import open_output

    async def export(database: "Database", _: Environment) -> None:
        episodes, lines = await export_verdicts(database)
        with open_output("export-verdicts", file, ()) as output:
            output.writelines(lines)
        click.echo(f"Exported the verdicts on {_episodes(episodes)} to {file}.", err=True)

    _with_database(config, export)


@click.command("import-verdicts")
@_file_argument
@config_option
def import_verdicts_command(file: Path, config: Path | None) -> None:
    """Read exported verdicts into a rebuilt monitor.

    Start a worker first, and `load` the history afterwards. Periods that have closed do not change.
    """
    read_settings(config)
    import_verdicts_file(file)


def import_verdicts_file(file: Path) -> None:
    """Store a file's verdicts in the monitor, and say so."""
    from stream_detect.admin.verdicts import import_verdicts

    async def store(database: "Database", _: Environment) -> None:
        click.echo(f"Imported the verdicts on {_episodes(await import_verdicts(database, file))}.", err=True)

    _change_state(None, store)


def _episodes(number: int) -> str:
    return f"{number:,} episode{'s' * (number != 1)}"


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

    _change_state(config, reset)


def _change_state(config: Path | None, change: Callable[["Database", Environment], Awaitable[None]]) -> None:
    """Make a change, and warn if Redis has replicas that have not confirmed it."""
    from stream_detect.store.server.replication import NOT_REPLICATED, write_replicated

    async def job(database: "Database", environment: Environment) -> None:
        _, replicated = await write_replicated(database, lambda server: change(server, environment))
        if not replicated:
            warn(NOT_REPLICATED)

    _with_database(config, job)


def _with_database(config: Path | None, job: Callable[["Database", Environment], Awaitable[None]]) -> None:
    from stream_detect.cli.running import run_job
    from stream_detect.store.database import open_database

    async def connected(environment: Environment) -> None:
        async with open_database(environment.redis, environment.prefix) as database:
            await job(database, environment)

    read_settings(config)  # The settings are not used, but every command refuses a bad file.
    run_job(connected)
