"""Define `stream-detect nowcast`, which estimates the final counts of recent periods."""

import datetime as dt
import math
from pathlib import Path

import click

from stream_detect.cli.one_series import condition_option, region_option, series_name, stratum_option, stratum_values
from stream_detect.cli.options import InputFiles, config_option, files_argument, read_settings, record_format_option
from stream_detect.model.errors import InputError, warn
from stream_detect.model.series import TOTAL, SeriesKey


@click.command()
@files_argument
@config_option
@condition_option
@region_option
@stratum_option
@click.option(
    "--to",
    "end",
    metavar="DATE",
    help="Use only what was known when the period that holds DATE closed.  [default: the last close in the files]",
)
@click.option(
    "--level", type=click.FloatRange(0.5, 0.99), default=0.9, show_default=True, help="The intervals' probability."
)
@record_format_option
def nowcast(
    files: InputFiles,
    config: Path | None,
    condition: str | None,
    region: str,
    strata: tuple[str, ...],
    end: str | None,
    level: float,
    form: str,
) -> None:
    """Estimate what the latest counts will be once their reports are in.

    The files need both `date` and `report_date`. For each period of one series that is still filling up, it prints
    the count so far, the share of cases that is usually known by now, and the final count with an interval.
    """
    from stream_detect.cli.printing import print_json, print_table
    from stream_detect.cli.reading import read_files
    from stream_detect.evaluate.inspection import choose_series
    from stream_detect.ingest.checks.report_dates import checked_last_report_day
    from stream_detect.ingest.parse.dates import read_date_argument
    from stream_detect.ingest.report_chunks import build_ledger
    from stream_detect.model.calendar import FIRST_YEAR
    from stream_detect.monitor import nowcast as nowcasts
    from stream_detect.monitor.counts.series_entries import entries_of
    from stream_detect.monitor.replay import Replay

    if math.isnan(level):
        raise InputError("--level: nan is not a probability")
    settings, now = read_settings(config), dt.datetime.now(dt.UTC)
    calendar, values = settings.calendar, stratum_values(strata, settings)
    requested = None if end is None else calendar.period_holding(read_date_argument("--to", end, calendar))
    tables = read_files(files, settings, now)
    last_report_day, ledger = checked_last_report_day(tables, calendar), build_ledger(tables, settings, now)
    # A bucket whose deadline is after the last report is only partly written, and would look like a fall in cases.
    closed = calendar.first_open(last_report_day + 1) - 1
    last = closed if requested is None else min(requested, closed)
    if requested is not None and requested > closed:
        warn(f"the reports end before the deadline of {calendar.label(requested)}, so the last close is used")

    key = choose_series(Replay(ledger, settings.monitoring_from(dt.date(FIRST_YEAR, 1, 1))), condition, region, values)
    buckets, total_key = ledger.buckets.values(), SeriesKey(key.condition, TOTAL, (TOTAL,) * len(values))
    own, total = (entries_of(each, buckets, ledger.series_sources, settings.regions) for each in (key, total_key))
    result = nowcasts.nowcast(own, last, calendar, None if key == total_key else total, level)

    title = f"{series_name(key, settings)}, at the close of {calendar.label(last)}"
    if result.reason and result.reason != nowcasts.NO_DELAY:
        raise InputError(f"no nowcast of {title}: {result.reason}")
    click.echo(f"{title}: {result.reason or f'final counts with {level * 100:g}% intervals'}", err=True)
    rows = []
    for index, period in enumerate(result.periods.tolist()):
        row = {
            "period": calendar.label(period),
            "so_far": int(result.so_far[index]),
            "share": float(result.share[index]),
        }
        for name in ("estimate", "low", "high"):
            final_count = getattr(result, name)[index]
            row[name] = None if math.isnan(final_count) else int(final_count)
        rows.append(row)
        if form == "json":
            print_json([{"date": calendar.first_date(period), **row}])
    if rows and form == "table":
        print_table(list(rows[0]), (list(row.values()) for row in rows))
