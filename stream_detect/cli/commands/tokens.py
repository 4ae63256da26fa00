"""Define the commands that add, list and revoke the named tokens of the review app."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from stream_detect.cli.options import config_option, read_settings, record_format_option
from stream_detect.config.environment import Environment
from stream_detect.model.errors import warn

if TYPE_CHECKING:
    from stream_detect.model.responses.people import Role
    from stream_detect.store.database import Database

Result = TypeVar("Result")


@click.command("add-token")
@click.argument("name")
@click.option("--role", type=click.Choice(["reader", "responder"]), required=True, help="A reader can change nothing.")
@config_option
def add_token_command(name: str, role: "Role", config: Path | None) -> None:
    """Print a new token for the review app, whose actions are recorded under NAME.

    It works at once, and is shown only this one time. Redis keeps only its hash.
    """
    from stream_detect.store.tokens import add_token

    click.echo(_change(config, lambda database: add_token(database, name, role)))


@click.command("revoke-token")
@click.argument("name")
@config_option
def revoke_token_command(name: str, config: Path | None) -> None:
    """Revoke the token of NAME. Every server of the review app refuses it from the next request on."""
    from stream_detect.store.tokens import revoke_token

    _change(config, lambda database: revoke_token(database, name))
    click.echo(f"The token of {name} is revoked.", err=True)


@click.command("list-tokens")
@config_option
@record_format_option
def list_tokens_command(config: Path | None, form: str) -> None:
    """List the names and roles of the review app's tokens, including the revoked ones."""
    from stream_detect.cli.printing import print_json, print_table
    from stream_detect.store.tokens import read_tokens

    tokens = _with_database(config, read_tokens)
    if form == "json":
        print_json(tokens)
        return
    minute = "%Y-%m-%d %H:%M UTC"
    rows = [
        (each.name, each.role, each.created.strftime(minute), each.revoked.strftime(minute) if each.revoked else "no")
        for each in tokens
    ]
    print_table(["name", "role", "created", "revoked"], rows)


def _change(config: Path | None, write: Callable[["Database"], Awaitable[Result]]) -> Result:
    """Make a change, and warn if a failover of Redis could undo it."""
    from stream_detect.store.server.replication import NOT_REPLICATED, write_replicated

    result, replicated = _with_database(config, lambda database: write_replicated(database, write))
    if not replicated:
        warn(NOT_REPLICATED)
    return result


def _with_database(config: Path | None, job: Callable[["Database"], Awaitable[Result]]) -> Result:
    from stream_detect.cli.running import run_job
    from stream_detect.store.database import open_database

    read_settings(config)  # Tokens need no setting, but every command refuses a wrong file.

    async def run(environment: Environment) -> Result:
        async with open_database(environment.redis, environment.prefix) as database:
            return await job(database)

    return run_job(run)
