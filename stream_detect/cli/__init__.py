"""Define the `stream-detect` command.

Each subcommand is a module in `commands/`, and `commands/detect.py` is a good one to read first. The other modules hold
what several commands share. A subcommand imports what it needs only when it runs, so that `--help` is quick.
"""

import click

from stream_detect.cli.commands.calibrate import calibrate
from stream_detect.cli.commands.close import close
from stream_detect.cli.commands.compare import compare
from stream_detect.cli.commands.demo import demo
from stream_detect.cli.commands.detect import detect
from stream_detect.cli.commands.evaluate import evaluate
from stream_detect.cli.commands.fit import fit
from stream_detect.cli.commands.forward import forward
from stream_detect.cli.commands.listen import listen
from stream_detect.cli.commands.nowcast import nowcast
from stream_detect.cli.commands.rejected import rejected
from stream_detect.cli.commands.send import load, send
from stream_detect.cli.commands.serve import serve
from stream_detect.cli.commands.state import export_command, import_command, reset_offsets_command
from stream_detect.cli.commands.status import status
from stream_detect.cli.commands.worker import worker
from stream_detect.cli.exit_status import CommandGroup

_FILE_COMMANDS = [demo, detect, fit, calibrate, compare, evaluate, nowcast]
_LIVE_COMMANDS = [worker, listen, forward, serve, send, load, close, status, rejected]
_STATE_COMMANDS = [export_command, import_command, reset_offsets_command]


@click.group(
    cls=CommandGroup,
    commands=_FILE_COMMANDS + _LIVE_COMMANDS + _STATE_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="stream-detect")
def main() -> None:
    """Find outbreaks in case reports, from files or from Kafka.

    The exit status is 0 for success, 1 for a failure, and 2 for bad input or settings.
    """
