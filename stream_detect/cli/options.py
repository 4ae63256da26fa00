"""The arguments that several commands share."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click

from stream_detect.config.environment import CONFIG_VARIABLE

config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    envvar=CONFIG_VARIABLE,
    metavar="FILE",
    help="The settings, in TOML. Everything has a default.",
)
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


def _one_sheet(_context: click.Context, _option: click.Parameter, sheets: tuple[str, ...]) -> str | None:
    if len(set(sheets)) > 1:
        raise click.BadParameter("only one sheet is read. Save each as a file of its own, and give them all.")
    return sheets[0] if sheets else None


_FILE_OPTIONS = (
    click.option(
        "--column", "columns", metavar="FIELD=NAME", multiple=True, help="Read a column as a field: region=county_id."
    ),
    click.option(
        "--total",
        "totals",
        metavar="FIELD=VALUE",
        multiple=True,
        help="Leave out rows that are totals of others: region=All.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["day_first", "month_first"]),
        help="How to read 03/04/2024.  [default: the column must settle it]",
    ),
    click.option(
        "--sheet",
        metavar="NAME",
        multiple=True,
        callback=_one_sheet,
        help="The sheet of a workbook.  [default: the first with dates]",
    ),
    click.option("--skip-invalid", is_flag=True, help="Go on past bad rows, and write them to STEM.invalid.csv."),
    click.option(
        "--stdin-name", metavar="NAME", default="", help="A file name for `-`, which may give its condition and year."
    ),
)


@dataclass(frozen=True)
class Files:
    """A command's files, and what its options say about reading them."""

    paths: tuple[Path, ...]
    columns: tuple[str, ...]
    totals: tuple[str, ...]
    date_order: str | None
    sheet: str | None
    skip_invalid: bool
    stdin_name: str

    def __iter__(self) -> Iterator[Path]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)


def files_argument(command: Callable[..., None], *, required: bool = True) -> Callable[..., None]:
    """Gives the command `files`, a `Files`."""

    @functools.wraps(command)
    def with_files(**given: Any) -> None:
        files = Files(**{field.name: given.pop(field.name) for field in fields(Files)})
        command(files=files, **given)

    for option in reversed(_FILE_OPTIONS):
        with_files = option(with_files)
    metavar = "FILE..." if required else "[FILE...]"
    paths = click.argument("paths", nargs=-1, required=required, type=click.Path(path_type=Path), metavar=metavar)
    return paths(with_files)


optional_files_argument = functools.partial(files_argument, required=False)
