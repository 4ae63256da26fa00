"""Define `stream-detect demo`, which streams the bundled data through an embedded worker."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_detect.cli.options import config_option, format_option, path_option, read_settings
from stream_detect.cli.quick_start import start_quickly
from stream_detect.config.environment import Environment
from stream_detect.model.errors import InputError, warn
from stream_detect.model.series import TOTAL

if TYPE_CHECKING:
    from stream_detect.ingest.send_order import OrderedReports
    from stream_detect.model.settings.resolved import ResolvedSettings

_DATA = Path(__file__).parents[2] / "datasets"
_ROWS_SHOWN = 8
_BATCH_SIZE = 400
_TITLE = "Salmonella Newport in Germany's 16 states, 2004 to 2014 (Robert Koch Institute, SurvStat)"
_BULLETIN_TITLE = "Salmonella Newport in Germany (data: Robert Koch Institute, SurvStat)"
_DEFAULT_BULLETIN = Path("stream-detect-demo.html")
# On the demo's own settings, the bulletin is the one that would have gone out at the peak of the outbreak.
_PEAK = dt.date(2011, 11, 14)


@click.command()
@config_option
@path_option("--report", "OUT.html", f"Where to write the bulletin.  [default: {_DEFAULT_BULLETIN} for a table]")
@format_option
def demo(config: Path | None, report: Path | None, form: str) -> None:
    """Stream ten years of real data through the engine, with no Kafka.

    The data are the weekly cases of Salmonella Newport in Germany's 16 states, from the Robert Koch Institute. The
    table ranks the weeks with alarms; csv and json give every alarm. The bulletin is that of 2011-W46, when an
    outbreak was at its peak. With --config, it is that of the last week.
    """
    start_quickly()
    from stream_detect.cli.printing import print_alarms
    from stream_detect.ingest.reader import rows_from_file
    from stream_detect.ingest.send_order import order_for_sending

    settings = read_settings(config or _DATA / "monitor.toml")
    click.echo(_TITLE, err=True)
    now = dt.datetime.now(dt.UTC)
    rows = rows_from_file(_DATA / "salmonella_newport.csv", settings, settings.calendar.date_of(now))
    ordered_reports = order_for_sending([rows], settings, now)
    alarms = _stream_through_worker(ordered_reports, settings)
    if form == "table":
        _print_ranking(alarms)
    else:
        print_alarms(sorted(alarms, key=lambda alarm: alarm["date"]), settings.strata, form)
    through = None if config else _PEAK
    if report:
        _write_bulletin(report, ordered_reports, settings, through)
    elif form == "table":
        try:
            _write_bulletin(_DEFAULT_BULLETIN, ordered_reports, settings, through)
        except InputError as error:  # Nobody asked for this file, so it is no failure if it cannot be written.
            warn(str(error))


def _stream_through_worker(ordered_reports: "OrderedReports", settings: "ResolvedSettings") -> list[dict[str, Any]]:
    """Feed the reports to a worker that runs in this process on an embedded Valkey server, and return its alarms."""
    from stream_detect.cli.running import progress_line, run_job, signals_as_interrupts
    from stream_detect.store.database import open_database
    from stream_detect.store.overview import Overview
    from stream_detect.worker.embedded import EmbeddedWorker, embedded_server

    calendar = settings.calendar
    messages = [message for chunk in ordered_reports.messages() for message in chunk]
    batches = [messages[begin : begin + _BATCH_SIZE] for begin in range(0, len(messages), _BATCH_SIZE)]
    last = int(ordered_reports.columns.periods(calendar).max())

    def progress(overview: Overview) -> str:
        closed = f"closed through {calendar.label(overview.assessed)}" if overview.assessed else "no period closed yet"
        return f"Counted {overview.totals.get('counted', 0):,} of {len(messages):,} reports; {closed}"

    async def replay(environment: Environment) -> list[dict[str, Any]]:
        async with open_database(environment.redis, "") as database:
            worker = EmbeddedWorker(database, settings, lambda overview: show(progress(overview)))
            with progress_line("Starting") as show:
                overview = await worker.replay(batches, last)
            click.echo(f"{progress(overview)}.", err=True)
            return worker.alarms

    click.echo("Streaming through the agents and an embedded Valkey server ...", err=True)
    with signals_as_interrupts(), embedded_server() as url:
        return run_job(replay, Environment(redis=url))


def _write_bulletin(
    path: Path, ordered_reports: "OrderedReports", settings: "ResolvedSettings", through: dt.date | None
) -> None:
    """Write the bulletin. A worker keeps no assessments, so the same periods are closed again without one."""
    from stream_detect.cli.output_files import open_output
    from stream_detect.cli.running import signals_as_interrupts
    from stream_detect.monitor.replay import Replay
    from stream_detect.web.bulletin import Bulletin
    from stream_detect.web.views.outlines import map_outlines

    outlines = map_outlines(settings if settings.positions else read_settings(_DATA / "map.toml"))
    with signals_as_interrupts(), open_output("--report", path, ()) as file:
        bulletin = Bulletin(replay := Replay(ordered_reports.columns, settings, through))
        for period, blocks in replay.closes():
            bulletin.add(blocks, period)
        file.write(bulletin.html(_BULLETIN_TITLE, outlines=outlines))
    click.echo(f"\nFor the bulletin, with a map of the outbreak, open {path.resolve().as_uri()}", err=True)


def _print_ranking(alarms: Sequence[Mapping[str, Any]]) -> None:
    """Print the weeks with the largest excess. Each row shows the series that is furthest above its expected count."""
    from stream_detect.cli.printing import print_table

    weeks: dict[str, list[Mapping[str, Any]]] = {}
    for alarm in alarms:
        weeks.setdefault(alarm["period"], []).append(alarm)
    rows: list[list[Any]] = []
    for period, week_alarms in weeks.items():
        top = max(week_alarms, key=lambda alarm: alarm["excess"] or 0)
        states = len({alarm["region"] for alarm in week_alarms} - {TOTAL})
        methods = ", ".join(sorted({alarm["method"] for alarm in week_alarms}))
        region = "Germany" if top["region"] == TOTAL else top["region"]
        rows.append([period, region, top["count"], top["expected"], top["excess"], len(week_alarms), states, methods])
    rows.sort(key=lambda row: -(row[4] or 0))
    click.echo(f"\n{len(alarms):,} alarms in {len(weeks):,} weeks. The weeks with the largest excess:\n")
    print_table(["week", "region", "count", "expected", "excess", "alarms", "states", "methods"], rows[:_ROWS_SHOWN])
    click.echo("\n2011-W45 and 2011-W46 are the peak of a known outbreak, which was traced to mung bean sprouts.")
