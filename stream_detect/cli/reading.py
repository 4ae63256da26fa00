"""Reading the files that a command was given."""

import datetime as dt
from collections.abc import Iterator, Sequence

import click
from msgspec import structs

from stream_detect.api import replay_rows
from stream_detect.cli.options import Files
from stream_detect.ingest.checks.bad_rows import BadRowsError
from stream_detect.ingest.parse.dates import read_date_argument
from stream_detect.ingest.reader import ReportReader, ReportRows
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.replay import Replay


def read_files(
    files: Files, settings: ResolvedSettings, now: dt.datetime, *, publishing: bool = False
) -> list[ReportRows]:
    """Check every file before anything is written or sent, and say how each was understood."""
    reader = ReportReader(
        _with_options(settings, files),
        settings.calendar.date_of(now),
        skip_invalid=files.skip_invalid,
        publishing=publishing,
        stdin_name=files.stdin_name,
    )
    try:
        tables = reader.read_files(files.paths)
    except BadRowsError as error:
        advice = "" if files.skip_invalid else "\nMend them, or give --skip-invalid to go on without them."
        raise InputError(f"{error}{advice}") from None
    click.echo("\n".join(reader.notes), err=True)
    for stem, bad_rows in reader.bad_rows:
        rows = f"{bad_rows.count:,} bad row{'s' * (bad_rows.count != 1)}"
        warn(f"skipped {rows}, written to {bad_rows.save(stem)}. The first: {bad_rows.first[0]}")
    return tables


def replay_files(files: Files, settings: ResolvedSettings, start: str | None, end: str | None) -> Replay:
    first = None if start is None else read_date_argument("--from", start, settings.calendar)
    last = None if end is None else read_date_argument("--to", end, settings.calendar)
    now = dt.datetime.now(dt.UTC)
    return replay_rows(read_files(files, settings, now), settings.monitoring_from(first), last, now)


def _with_options(settings: ResolvedSettings, files: Files) -> ResolvedSettings:
    """An option adds to the settings' `[input]`, and wins over it."""
    given = settings.input
    totals = dict(given.totals)
    for name, mark in _pairs("--total", files.totals, "region=All"):
        marks = totals.get(name, ())
        totals[name] = (marks, mark) if isinstance(marks, str) else (*marks, mark)
    given = structs.replace(
        given,
        columns=given.columns | dict(_pairs("--column", files.columns, "region=county_id")),
        totals=totals,
        date_order=files.date_order or given.date_order,
        sheet=files.sheet or given.sheet,
    )
    return structs.replace(settings, input=given)


def _pairs(flag: str, texts: Sequence[str], example: str) -> Iterator[tuple[str, str]]:
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag}: {quote(text)} is not like {example}")
        yield name.strip(), value.strip()
