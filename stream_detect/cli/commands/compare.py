"""The command `compare` shows how far the detectors' alarms agree."""

from collections.abc import Iterator
from pathlib import Path

import click

from stream_detect.cli.one_series import only_detector
from stream_detect.cli.options import (
    InputFiles,
    config_option,
    files_argument,
    from_option,
    read_settings,
    record_format_option,
    to_option,
)
from stream_detect.model.errors import InputError


@click.command()
@files_argument
@config_option
@from_option
@to_option
@record_format_option
def compare(files: InputFiles, config: Path | None, start: str | None, end: str | None, form: str) -> None:
    """Show how far the detectors' alarms agree.

    Prints a 2×2 table for each pair of detectors, over the series and periods that both could assess.
    """
    from stream_detect.cli.printing import print_json, print_table
    from stream_detect.cli.reading import replay_files
    from stream_detect.cli.summary import ReplaySummary
    from stream_detect.evaluate.agreement import agreements
    from stream_detect.model.assessment import Assessments

    settings = only_detector(read_settings(config), None)
    names = list(dict.fromkeys(options.label for options in settings.detector))
    if len(names) < 2:
        raise InputError(f"{config}: has only the detector {names[0]!r}; add a [[detector]] to compare it with")
    summary = ReplaySummary(settings.calendar)

    def blocks() -> Iterator[Assessments]:
        for block in replay_files(files, settings, start, end):
            summary.add(block)
            yield block

    for pair in agreements(blocks(), names):
        if form == "json":
            print_json([pair._asdict() | {"agreement": pair.share}])
        elif pair.share is None:
            click.echo(f"{pair.first} and {pair.second} never assessed the same series in the same period\n")
        else:
            left_out = f"; {pair.left_out:,} that only one could make are left out" if pair.left_out else ""
            click.echo(
                f"{pair.first} and {pair.second} agree on {pair.share:.1%} of {pair.compared:,} assessments{left_out}"
            )
            rows = [
                [f"{pair.first} alarm", pair.both, pair.only_first],
                [f"{pair.first} ok", pair.only_second, pair.neither],
            ]
            print_table(["", f"{pair.second} alarm", f"{pair.second} ok"], rows)
            click.echo()
    click.echo("\n".join(summary.lines()), err=True)
