"""The arguments that several commands share."""

from pathlib import Path

import click

config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    envvar="STREAM_DETECT_CONFIG",
    metavar="FILE",
    help="The settings, in TOML. Everything has a default.",
)
files_argument = click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FILE...")
format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    show_default=True,
    help="How to print alarms. json is one object a line.",
)
from_option = click.option(
    "--from", "start", metavar="DATE", help="Monitoring, and so each CUSUM, starts in the period that holds DATE."
)
to_option = click.option(
    "--to", "end", metavar="DATE", help="End with the period that holds DATE.  [default: the last date]"
)
record_format_option = click.option(
    "--format", "form", type=click.Choice(["table", "json"]), default="table", show_default=True
)
