"""Define `stream-detect send` and `stream-detect load`, which publish files to Kafka."""

import datetime as dt
from pathlib import Path

import click

from stream_detect.cli.commands.state import import_verdicts_file
from stream_detect.cli.options import InputFiles, config_option, files_argument, path_option, read_settings
from stream_detect.config.environment import read_environment
from stream_detect.model.errors import ServiceError, warn
from stream_detect.model.laboratory_result import Result


@click.command()
@files_argument
@config_option
def send(files: InputFiles, config: Path | None) -> None:
    """Publish the reports in files to Kafka.

    It reads the same files as `detect`. A file that is sent twice counts once. If several files cover the same weeks,
    give them in one command.
    """
    _publish(files, config, history=False)


@click.command()
@files_argument
@config_option
@path_option(
    "--verdicts", "FILE", "First import the verdicts that `export-verdicts` wrote. A worker must have started."
)
def load(files: InputFiles, config: Path | None, verdicts: Path | None) -> None:
    """Publish history, which builds baselines and raises no alarms.

    It works like `send`, but the conditions in the files raise no alarm up to the last period in the files.
    """
    _publish(files, config, history=True, verdicts=verdicts)


def _publish(files: InputFiles, config: Path | None, *, history: bool, verdicts: Path | None = None) -> None:
    """Read the files, warn of reports that come at the wrong time, and publish them as news or as history."""
    from stream_detect.admin.send import (
        find_monitor,
        remember_sent_results,
        send_reports,
        settings_of_monitor,
        silenced_through,
        warn_if_late,
        warn_if_overtaken,
        warn_of_gap,
    )
    from stream_detect.cli.reading import read_files
    from stream_detect.cli.running import progress_line, run_job
    from stream_detect.ingest.send_order import order_for_sending
    from stream_detect.model.topic_names import REPORTS

    settings, environment, now = read_settings(config), read_environment(), dt.datetime.now(dt.UTC)
    if monitor := run_job(find_monitor, environment):
        settings = settings_of_monitor(monitor, settings, given=config is not None)

    def remember(results: frozenset[Result], seconds: int) -> frozenset[Result]:
        return run_job(lambda _: remember_sent_results(environment, results, seconds), environment)

    tables = read_files(
        files, settings, now, publishing=True, remember=remember if settings.hl7.remember_days else None
    )
    ordered_reports, sent = order_for_sending(tables, settings, now), 0
    silenced = silenced_through(ordered_reports, settings.calendar) if history else None
    if monitor:
        warn_of_timing = warn_if_overtaken if history else warn_if_late
        warn_of_timing(monitor, ordered_reports, settings.calendar)
    if silenced:
        warn_of_gap(silenced, settings.calendar, settings.calendar.day_of(now))
    if verdicts:
        import_verdicts_file(verdicts)

    def on_sent(number: int) -> None:
        nonlocal sent
        sent += number
        show(f"Sent {sent:,} of {len(ordered_reports):,} reports")

    try:
        with progress_line("Sending") as show:
            run_job(lambda _: send_reports(environment, settings, ordered_reports, silenced, on_sent), environment)
    except ServiceError as error:
        raise ServiceError(f"{error}. Run the command again: nothing counts twice." if sent else error) from None
    how = f" as history, which raises no alarm through {settings.calendar.label(silenced)}" if silenced else ""
    click.echo(f"Sent {sent:,} reports to {environment.name(REPORTS)}{how}.", err=True)
    if names := [table.name for table in tables if table.kind == "case list"]:
        warn(f"{', '.join(names)}: no column 'id'. The same file counts once, but exports that overlap need ids.")
