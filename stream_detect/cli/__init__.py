"""Define the `stream-detect` command.

The subcommands are defined in `commands/`, and `commands/detect.py` is a good one to read first. The other modules hold
what several commands share. A subcommand imports what it needs only when it runs, so that `--help` is quick.
"""

import warnings
from typing import Any

import click

from stream_detect.cli.commands.bulletin import bulletin
from stream_detect.cli.commands.calibrate import calibrate
from stream_detect.cli.commands.cases import cases
from stream_detect.cli.commands.compare import compare
from stream_detect.cli.commands.demo import demo
from stream_detect.cli.commands.detect import detect
from stream_detect.cli.commands.evaluate import evaluate
from stream_detect.cli.commands.fit import fit
from stream_detect.cli.commands.nowcast import nowcast
from stream_detect.cli.commands.operating import close, rejected, shards, status
from stream_detect.cli.commands.send import load, send
from stream_detect.cli.commands.services import forward, listen, serve, worker
from stream_detect.cli.commands.state import (
    export_command,
    export_verdicts_command,
    import_command,
    import_verdicts_command,
    reset_offsets_command,
)
from stream_detect.cli.commands.tokens import add_token_command, list_tokens_command, revoke_token_command
from stream_detect.cli.compile_progress import showing_compile_progress
from stream_detect.model.errors import InputError, InputWarning, ServiceError

_FILE_COMMANDS = [demo, detect, fit, calibrate, compare, evaluate, nowcast]
_LIVE_COMMANDS = [worker, listen, forward, serve, bulletin, send, load, close, status, shards, cases, rejected]
_STATE_COMMANDS = [
    export_command,
    import_command,
    export_verdicts_command,
    import_verdicts_command,
    reset_offsets_command,
]
_TOKEN_COMMANDS = [add_token_command, list_tokens_command, revoke_token_command]


class CommandGroup(click.Group):
    """Runs a subcommand, and exits with 2 if its input is wrong, or with 1 if a service fails."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), showing_compile_progress():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except (InputError, ServiceError) as error:
                click.echo(f"error: {error}", err=True)
                ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(
    cls=CommandGroup,
    commands=_FILE_COMMANDS + _LIVE_COMMANDS + _STATE_COMMANDS + _TOKEN_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="stream-detect")
def main() -> None:
    """Find outbreaks in case reports, from files or from Kafka.

    The exit status is 0 for success, 1 for a failure, and 2 for bad input or settings.
    """
