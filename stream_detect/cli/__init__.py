"""The `stream-detect` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import click

from stream_detect.cli.detect import detect
from stream_detect.cli.exits import CommandGroup


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stream-detect")
def main() -> None:
    """Find outbreaks in case reports, from files or from Kafka.

    Exit status: 0 done, 1 failed, 2 bad input or settings.
    """


for command in (detect,):
    main.add_command(command)
