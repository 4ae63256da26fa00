"""The `stream-detect` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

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
from stream_detect.cli.exits import CommandGroup


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stream-detect")
def main() -> None:
    """Find outbreaks in case reports, from files or from Kafka.

    Exit status: 0 done, 1 failed, 2 bad input or settings.
    """


for command in (demo, detect, fit, calibrate, compare, evaluate, nowcast):
    main.add_command(command)
for command in (worker, listen, forward, serve, send, load, close, status, rejected):
    main.add_command(command)
for command in (export_command, import_command, reset_offsets_command):
    main.add_command(command)
