"""Define `stream-detect close`, which closes periods by hand."""

from functools import partial
from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@click.option("--through", required=True, metavar="DATE", help="Close every period up to the one that holds DATE.")
@config_option
def close(through: str, config: Path | None) -> None:
    """Close periods by hand, to end a replay.

    A worker must be running. The command waits until the reports on the topic are counted, and returns when the
    alarms are published.
    """
    from stream_detect.admin.close import close_through
    from stream_detect.cli.running import progress_line, run_job
    from stream_detect.config.settings_file import load_settings
    from stream_detect.ingest.parse.dates import read_date_argument
    from stream_detect.store.fingerprints import stored_calendar

    read_date = partial(read_date_argument, "--through", through)
    calendar = load_settings(config).calendar
    # Check a date at once. A week must wait for the workers' calendar, which decides which weeks exist.
    if "W" not in through.upper():
        read_date(calendar)
    with progress_line("Waiting for a worker") as show:
        overview = run_job(lambda environment: close_through(environment, read_date, show))
    click.echo(f"Closed through {stored_calendar(overview.meta).label(overview.assessed)}.", err=True)
    for outcome in overview.outcomes:
        if not outcome.series:
            click.echo(f"{outcome.method}: watches no series; see its `conditions`", err=True)
        elif outcome.not_assessed:
            click.echo(f"{outcome.method}: {outcome.not_assessed:,} series not assessed: {outcome.reason}", err=True)
