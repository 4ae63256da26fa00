"""Define `stream-detect send` and `stream-detect load`, which publish files to Kafka."""

import datetime as dt
from pathlib import Path

import click

from stream_detect.cli.commands.state import import_verdicts_file
from stream_detect.cli.options import InputFiles, config_option, files_argument, path_option, read_settings
from stream_detect.config.environment import read_environment
from stream_detect.model.errors import InputError, ServiceError, warn
from stream_detect.model.laboratory_result import Result

_replace_option = click.option(
    "--replace", is_flag=True, help="The files are a corrected export: a row replaces the report that has its id."
)


@click.command()
@files_argument
@config_option
@_replace_option
def send(files: InputFiles, config: Path | None, replace: bool) -> None:
    """Publish the reports in files to Kafka.

    It reads the same files as `detect`. A file that is sent twice counts once. If several files cover the same weeks,
    give them in one command.
    """
    _publish(files, config, history=False, replace=replace)


@click.command()
@files_argument
@config_option
@path_option(
    "--verdicts", "FILE", "First import the verdicts that `export-verdicts` wrote. A worker must have started."
)
@_replace_option
def load(files: InputFiles, config: Path | None, verdicts: Path | None, replace: bool) -> None:
    """Publish history, which builds baselines and raises no alarms.

    It works like `send`, but the conditions in the files raise no alarm up to the last period in the files.
    """
    _publish(files, config, history=True, replace=replace, verdicts=verdicts)


def _publish(
    files: InputFiles, config: Path | None, *, history: bool, replace: bool, verdicts: Path | None = None
) -> None:
    """Read the files, warn of reports that come at the wrong time, and publish them as news or as history."""
    from stream_detect.admin.repeats import count_differing
    from stream_detect.admin.send import (
        find_monitor,
        remember_sent_results,
        send_reports,
        settings_of_monitor,
        silenced_through,
        warn_if_late,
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
    without_ids = ", ".join(table.name for table in tables if table.kind == "case list")
    if replace and without_ids:
        raise InputError(f"--replace: {without_ids}: no column 'id', so its rows would be added and replace nothing")
    ordered_reports, sent = order_for_sending(tables, settings, now), 0
    silenced = silenced_through(ordered_reports, settings.calendar) if history else None
    differing = 0
    if monitor and monitor.ids and any(table.kind == "reports with ids" for table in tables):
        differing = run_job(lambda _: count_differing(environment, settings, ordered_reports), environment)
    if monitor and not history:
        warn_if_late(monitor, ordered_reports, settings.calendar)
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
            run_job(
                lambda _: send_reports(environment, settings, ordered_reports, silenced, on_sent, replace=replace),
                environment,
            )
    except ServiceError as error:
        raise ServiceError(f"{error}. Run the command again: nothing counts twice." if sent else error) from None
    how = f" as history, which raises no alarm through {settings.calendar.label(silenced)}" if silenced else ""
    click.echo(f"Sent {sent:,} reports to {environment.name(REPORTS)}{how}.", err=True)
    if differing and replace:
        click.echo(f"{differing:,} of them replace a report that was counted with other content.", err=True)
    elif differing:
        warn(
            f"{differing:,} of them will be dropped, because their ids were counted before with another date, place, "
            "condition or count. If they are corrections, run the command again with --replace."
        )
    if without_ids:
        warn(f"{without_ids}: no column 'id'. The same file counts once, but exports that overlap need ids.")
