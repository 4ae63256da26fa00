"""Define the arguments and options that several commands share."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_detect.config.environment import CONFIG_VARIABLE
from stream_detect.model.errors import InputError, quote

if TYPE_CHECKING:
    from stream_detect.model.settings.resolved import ResolvedSettings

Command = Callable[..., None]


suppress_option = click.option(
    "--suppress-below",
    type=click.IntRange(2, 1000),
    metavar="N",
    help="Put only the summary in the bulletin, with counts from 1 to N - 1 hidden and the others rounded.",
)


def path_option(flag: str, metavar: str, description: str, envvar: str | None = None) -> Callable[[Command], Command]:
    """Return an option whose value is the path of a file."""
    return click.option(flag, type=click.Path(path_type=Path), metavar=metavar, help=description, envvar=envvar)


def split_pair(flag: str, text: str, example: str) -> tuple[str, str]:
    """Split an option's value of the form NAME=VALUE. If it has no `=`, the error shows the example."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag}: {quote(text)} is not like {example}")
    return name, value


def read_settings(config: Path | None) -> "ResolvedSettings":
    """Return the settings that `--config` names. Their reader is imported only now, so that `--help` stays quick."""
    from stream_detect.config.settings_file import load_settings

    return load_settings(config)


config_option = path_option("--config", "FILE", "The settings, in TOML. Everything has a default.", CONFIG_VARIABLE)
format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    show_default=True,
    help="How to print alarms. json prints one object on each line.",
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
        "--where", metavar="COLUMN=VALUE", multiple=True, help="Read only the rows with a value: indicator=detections."
    ),
    click.option(
        "--cumulative/--no-cumulative",
        default=None,
        help="The counts are running totals, which may start again each year.  [default: new cases]",
    ),
    click.option("--missing", metavar="MARK", multiple=True, help="Another mark that means no value, such as X."),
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
class InputFiles:
    """The input files of a command, with the options that say how to read them. Iterating over it gives the paths."""

    paths: tuple[Path, ...]
    columns: tuple[str, ...]
    totals: tuple[str, ...]
    where: tuple[str, ...]
    cumulative: bool | None
    missing: tuple[str, ...]
    date_order: str | None
    sheet: str | None
    skip_invalid: bool
    stdin_name: str

    def __iter__(self) -> Iterator[Path]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)


def files_argument(command: Command, *, required: bool = True) -> Command:
    """Add the FILE arguments and their options to a command, which receives them all as one parameter, `files`."""

    @functools.wraps(command)
    def with_files(**given: Any) -> None:
        files = InputFiles(**{field.name: given.pop(field.name) for field in fields(InputFiles)})
        command(files=files, **given)

    for option in reversed(_FILE_OPTIONS):
        with_files = option(with_files)
    metavar = "FILE..." if required else "[FILE...]"
    paths = click.argument("paths", nargs=-1, required=required, type=click.Path(path_type=Path), metavar=metavar)
    return paths(with_files)


optional_files_argument = functools.partial(files_argument, required=False)
