"""Define `stream-detect cases`, which lists the reports behind an episode of a running monitor."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_detect.cli.options import config_option, read_settings, split_pair
from stream_detect.model.errors import InputError, quote, warn

if TYPE_CHECKING:
    from stream_detect.admin.cases import CaseList


@click.command()
@click.argument("episode")
@config_option
@click.option(
    "--match",
    "own_files",
    multiple=True,
    type=click.Path(path_type=Path, exists=True, dir_okay=False, allow_dash=True),
    metavar="FILE",
    help="Find the reports in your own HL7 messages or list of visits. It can be given several times.",
)
@click.option(
    "--column", "columns", multiple=True, metavar="FIELD=NAME", help="Name that list's column of `id` or of `source`."
)
@click.option("--format", "form", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True)
def cases(episode: str, config: Path | None, own_files: tuple[Path, ...], columns: tuple[str, ...], form: str) -> None:
    """List the reports behind an episode, with corrections applied.

    EPISODE is the episode's id. The reports are read from Kafka. The ids of HL7 visits and laboratory orders are keyed
    hashes, which --match can recognise only if STREAM_DETECT_VISIT_KEY is set as it is for the listener.
    """
    from stream_detect.admin.cases import list_cases
    from stream_detect.cli.running import progress_line, run_job
    from stream_detect.monitor.detectors.results import plural

    settings, named = read_settings(config), dict(split_pair("--column", text, "id=visit_no") for text in columns)
    if unknown := named.keys() - {"id", "source"}:
        raise InputError(f"--column: the field must be id or source, not {quote(min(unknown))}")
    if named and not own_files:
        raise InputError("--column: names a column of the list in --match, which is not given")
    with progress_line("Reading the episode") as show:
        listed = run_job(lambda environment: list_cases(environment, settings, episode, show))
    header = ["id", "condition", "region", *listed.settings.strata, "source", "date", "report_date", "count"]
    rows = [
        [each.id, *each.series_source.series.codes, each.series_source.source, each.date, each.report_date, each.cases]
        for each in listed.reports
    ]
    if own_files:
        header, rows = _with_own_records(header, rows, listed, own_files, named)
    _print(header, rows, form)
    total = plural(sum(each.cases for each in listed.reports), "case")
    click.echo(f"{plural(len(listed.reports), 'report')} with {total}.", err=True)
    for caveat in listed.caveats:
        warn(caveat)


def _with_own_records(
    header: list[str], rows: list[list[Any]], listed: "CaseList", paths: tuple[Path, ...], columns: dict[str, str]
) -> tuple[list[str], list[list[Any]]]:
    """Add the columns of the user's own records. A report gets one row for each that it matches, and at least one."""
    from msgspec import structs

    from stream_detect.ingest.cases.matching import Matcher

    # The settings' own columns describe the files that are sent, and a list to match is another file.
    settings = structs.replace(listed.settings, input=structs.replace(listed.settings.input, columns=columns))
    matcher = Matcher({each.id: each.series_source.source for each in listed.reports}, settings)
    for path in paths:
        matcher.read(path)
    click.echo(f"Found {len(matcher.found):,} of {len(rows):,} in your files.", err=True)
    if rows and not matcher.found:
        warn(
            "no report was found. For hashed ids, STREAM_DETECT_VISIT_KEY and the settings must be the listener's. A "
            "list must name each facility as the column 'source' does; to ignore its facilities, give --column source="
        )
    names = list(dict.fromkeys(name for records in matcher.found.values() for record in records for name in record))
    joined = [
        [*row, *(record.get(name) for name in names)] for row in rows for record in matcher.found.get(row[0], [{}])
    ]
    return [*header, *(f"{name} (input)" if name in header else name for name in names)], joined


def _print(header: list[str], rows: list[list[Any]], form: str) -> None:
    from stream_detect.cli.printing import print_json, print_table
    from stream_detect.model.spreadsheet import csv_line

    if form == "json":
        print_json(dict(zip(header, row, strict=True)) for row in rows)
    elif form == "csv":
        sys.stdout.buffer.writelines(csv_line(row).encode() for row in [header, *rows])
        sys.stdout.flush()
    elif rows:
        # An id may hold any character, and some would steer the terminal.
        print_table(header, ([each if str(each).isprintable() else repr(each) for each in row] for row in rows))
