"""Reading the files that a command was given."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

import click

from stream_detect.api import replay_rows
from stream_detect.feeds.dates import read_date_argument
from stream_detect.feeds.report_rows import ReportRows, rows_from_file
from stream_detect.model.setup import Setup
from stream_detect.monitor.replay import Replay


def read_files(files: Sequence[Path], setup: Setup, now: dt.datetime) -> list[ReportRows]:
    """Check every file before anything is written or sent, and say how each was understood."""
    tables = [rows_from_file(path, setup, setup.calendar.date_of(now)) for path in files]
    for table in tables:
        click.echo(f"{table.name}: {len(table.frame):,} rows, read as {table.kind} ({', '.join(table.read)})", err=True)
    return tables


def replay_files(files: Sequence[Path], setup: Setup, start: str | None, end: str | None) -> Replay:
    first = None if start is None else read_date_argument("--from", start, setup.calendar)
    last = None if end is None else read_date_argument("--to", end, setup.calendar)
    now = dt.datetime.now(dt.UTC)
    return replay_rows(read_files(files, setup, now), setup.monitoring_from(first), last, now)
