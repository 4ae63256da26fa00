"""`stream-detect nowcast`"""

import datetime as dt
import math
from pathlib import Path

import click

from stream_detect.cli.one_series import series_name, stratum_values
from stream_detect.cli.options import Files, config_option, files_argument, record_format_option
from stream_detect.model.series import TOTAL, SeriesKey

_FINAL = ("estimate", "low", "high")


@click.command()
@files_argument
@config_option
@click.option("--condition", metavar="CODE", help="Needed if the files hold more than one.")
@click.option("--region", metavar="CODE", default=TOTAL, help="[default: the total]")
@click.option("--stratum", "strata", metavar="NAME=VALUE", multiple=True, help="[default: the total of each]")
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
    files: Files,
    config: Path | None,
    condition: str | None,
    region: str,
    strata: tuple[str, ...],
    end: str | None,
    level: float,
    form: str,
) -> None:
    """Estimate what the latest counts will be once their reports are in.

    The files need both `date` and `report_date`. For each period of one series that is still filling up, prints the
    count so far, the share of cases that is usually known by now, and the final count with an interval.
    """
    import msgspec

    from stream_detect.cli.printing import print_table
    from stream_detect.cli.reading import read_files
    from stream_detect.config.settings_file import load_settings
    from stream_detect.evaluate.inspection import choose_series
    from stream_detect.ingest.checks.report_dates import checked_last_report_day
    from stream_detect.ingest.parse.dates import read_date_argument
    from stream_detect.ingest.report_chunks import ledger_of
    from stream_detect.model.calendar import FIRST_YEAR
    from stream_detect.model.errors import InputError, warn
    from stream_detect.monitor import nowcast as nowcasts
    from stream_detect.monitor.counts.series_entries import entries_of
    from stream_detect.monitor.replay import Replay

    if math.isnan(level):
        raise InputError("--level: nan is not a probability")
    settings, now = load_settings(config), dt.datetime.now(dt.UTC)
    calendar, values = settings.calendar, stratum_values(strata, settings)
    asked = None if end is None else calendar.period_holding(read_date_argument("--to", end, calendar))
    tables = read_files(files, settings, now)
    last_report_day, ledger = checked_last_report_day(tables, calendar), ledger_of(tables, settings, now)
    # A page whose deadline is after the last report is only partly written, and would look like a fall in cases.
    closed = calendar.first_open(last_report_day + 1) - 1
    last = closed if asked is None else min(asked, closed)
    if asked is not None and asked > closed:
        warn(f"the reports end before the deadline of {calendar.label(asked)}, so the last close is used")

    key = choose_series(Replay(ledger, settings.monitoring_from(dt.date(FIRST_YEAR, 1, 1))), condition, region, values)
    buckets, whole = ledger.buckets.values(), SeriesKey(key.condition, TOTAL, (TOTAL,) * len(values))
    own, total = (entries_of(each, buckets, ledger.series_sources, settings.regions) for each in (key, whole))
    result = nowcasts.nowcast(own, last, calendar, None if key == whole else total, level)

    title = f"{series_name(key, settings)}, at the close of {calendar.label(last)}"
    if result.reason and result.reason != nowcasts.NO_DELAY:
        raise InputError(f"no nowcast of {title}: {result.reason}")
    click.echo(f"{title}: {result.reason or f'final counts with {level * 100:g}% intervals'}", err=True)
    rows = [
        {
            "date": calendar.first_date(period),
            "period": calendar.label(period),
            "so_far": int(so_far),
            "share": share,
            **{name: None if math.isnan(n) else int(n) for name, n in zip(_FINAL, final, strict=True)},
        }
        for period, so_far, share, *final in zip(
            *(getattr(result, name).tolist() for name in ("periods", "so_far", "share", *_FINAL)), strict=True
        )
    ]
    if form == "json":
        for row in rows:
            click.echo(msgspec.json.encode(row))
    elif rows:
        names = ["period", "so_far", "share", *_FINAL]
        print_table(names, ([row[name] for name in names] for row in rows))
