"""Read the input files of a command."""

import datetime as dt
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click
from msgspec import structs

from stream_detect.api import replay_rows
from stream_detect.cli.options import InputFiles, split_pair
from stream_detect.ingest.cases.kept_rows import KeptRows
from stream_detect.ingest.checks.bad_rows import BadRowsError
from stream_detect.ingest.parse.dates import read_date_argument
from stream_detect.ingest.reader import ReportReader
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.model.errors import InputError, warn
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.replay import Replay

if TYPE_CHECKING:
    from stream_detect.ingest.hl7.batch_files import Remember


def read_files(
    files: InputFiles,
    settings: ResolvedSettings,
    now: dt.datetime,
    *,
    publishing: bool = False,
    remember: "Remember | None" = None,
    kept_rows: KeptRows | None = None,
) -> list[ReportRows]:
    """Read and check every file before anything is written or sent, and print how each was understood.

    Pass `publishing=True` if the reports will go to Kafka, where their ids must be the same in every run.
    """
    reader = ReportReader(
        with_options(settings, files),
        settings.calendar.date_of(now),
        skip_invalid=files.skip_invalid,
        publishing=publishing,
        stdin_name=files.stdin_name,
        remember=remember,
        kept_rows=kept_rows,
    )
    try:
        tables = reader.read_files(files.paths)
    except BadRowsError as error:
        if files.skip_invalid or error.has_advice:
            raise
        raise InputError(f"{error}\nMend them, or give --skip-invalid to go on without them.") from None
    click.echo("\n".join(reader.notes), err=True)
    for stem, bad_rows in reader.bad_rows:
        rows = f"{bad_rows.count:,} bad row{'s' * (bad_rows.count != 1)}"
        warn(f"skipped {rows}, written to {bad_rows.save(stem)}. The first: {bad_rows.first[0]}")
    return tables


def replay_files(
    files: InputFiles, settings: ResolvedSettings, start: str | None, end: str | None, kept_rows: KeptRows | None = None
) -> Replay:
    """Read the files, and return a replay that monitors from `start` to `end`, the values of `--from` and `--to`."""
    first = None if start is None else read_date_argument("--from", start, settings.calendar)
    last = None if end is None else read_date_argument("--to", end, settings.calendar)
    now = dt.datetime.now(dt.UTC)
    return replay_rows(
        read_files(files, settings, now, kept_rows=kept_rows), settings.monitoring_from(first), last, now
    )


def with_options(settings: ResolvedSettings, files: InputFiles) -> ResolvedSettings:
    """Add the command's options to the settings under `[input]`. Where both say something, the option wins."""
    configured = settings.input
    columns, totals = dict(configured.columns), dict(configured.totals)
    for name, marks in _values_by_name("--total", files.totals, "region=All").items():
        totals[name] = (*as_tuple(totals.get(name, ())), *marks)
    for name, names in _values_by_name("--column", files.columns, "region=county_id").items():
        columns[name] = names[-1]
    combined = structs.replace(
        configured,
        columns=columns,
        totals=totals,
        where={**configured.where, **_values_by_name("--where", files.where, "indicator=detections")},
        cumulative=configured.cumulative if files.cumulative is None else files.cumulative,
        missing=(*as_tuple(configured.missing), *files.missing),
        date_order=files.date_order or configured.date_order,
        sheet=files.sheet or configured.sheet,
    )
    return structs.replace(settings, input=combined)


def _values_by_name(flag: str, texts: Sequence[str], example: str) -> dict[str, tuple[str, ...]]:
    """Gather the values of an option of the form NAME=VALUE, which may be given several times."""
    values: dict[str, tuple[str, ...]] = {}
    for text in texts:
        name, value = map(str.strip, split_pair(flag, text, example))
        values[name] = (*values.get(name, ()), value)
    return values
