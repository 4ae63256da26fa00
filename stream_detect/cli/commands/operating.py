"""Define the commands that inspect and steer a running monitor: `status`, `shards`, `close` and `rejected`."""

import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import click

from stream_detect.cli.options import config_option, read_settings, record_format_option
from stream_detect.config.environment import Environment
from stream_detect.model.errors import InputError, nearest, quote, warn

if TYPE_CHECKING:
    from stream_detect.admin.status import Status

_DETAILS_SHOWN = 5  # `rejected` shows this many details for each reason.


@click.command()
@config_option
@record_format_option
@click.option("--check", is_flag=True, help="Exit with 1 if the monitor is not healthy.")
def status(config: Path | None, form: str, check: bool) -> None:
    """Show the lag, the watermark and the health of the monitor."""
    from stream_detect.admin.status import read_status, refuse_evicting_redis
    from stream_detect.cli.printing import print_json
    from stream_detect.cli.running import run_job

    settings = read_settings(config)
    state = run_job(lambda environment: read_status(environment, settings))
    if form == "json":
        print_json([state])
    else:
        _print_status(state)
    run_job(refuse_evicting_redis)
    if check and not state.healthy:
        raise click.exceptions.Exit(1)


def _print_status(state: "Status") -> None:
    from msgspec.structs import astuple

    from stream_detect.cli.printing import print_table

    facts = [
        ("health", "ok" if state.healthy else "not ok"),
        *(("problem", problem) for problem in state.problems),
        *(("advice", advice) for advice in state.advice),
        ("workers", len(state.workers)),
        ("lag", f"{state.lag:,}"),
        ("watermark", state.watermark or "none yet"),
        ("sealed", state.sealed or "none yet"),
        ("closed", state.closed or "none yet"),
        ("outbox", f"{state.outbox:,}"),
        ("reports", ", ".join(f"{number:,} {name}" for name, number in state.reports.items())),
    ]
    if state.settings_from:
        facts.append(("settings", f"in force from {state.settings_from}"))
    if state.shards_from:
        facts.append(("shards", f"{state.shards}, in force from {state.shards_from}"))
    if pages := state.pages:
        most = ", ".join(f"{quote(name)} {number:,}" for name, number in pages.conditions.items())
        counted = f"{pages.pages:,} in the last {pages.days:,} days{f'; most for {most}' if most else ''}"
        facts.append(("pages", f"{pages.a_year:,g} a year ({counted})"))
    click.echo("\n".join(f"{name:<10} {value}" for name, value in facts))
    for records in (state.partitions, state.detectors):
        if records:
            click.echo()
            print_table(records[0].__struct_fields__, map(astuple, records))


@click.command()
@config_option
@record_format_option
def shards(config: Path | None, form: str) -> None:
    """List the conditions of each shard, with their numbers of series and the worker that closes them."""
    from stream_detect.admin.shards import ShardContents, read_shard_contents
    from stream_detect.cli.printing import print_json, print_table
    from stream_detect.cli.running import run_job
    from stream_detect.store.database import open_database

    async def read(environment: Environment) -> list[ShardContents]:
        async with open_database(environment.redis, environment.prefix) as database:
            return await read_shard_contents(database)

    read_settings(config)  # The settings are not used, but every command refuses a bad file.
    found = run_job(read)
    if form == "json":
        print_json(found)
        return
    rows = []
    for each in found:
        conditions = ", ".join(f"{quote(name)} {series:,}" for name, series in each.conditions.items())
        rows.append((each.shard, each.worker, each.series, conditions))
    print_table(ShardContents.__struct_fields__, rows)


@click.command()
@click.option("--through", required=True, metavar="DATE", help="Close every period up to the one that holds DATE.")
@config_option
@click.option("--yes", is_flag=True, help="Do not ask before closing a period whose deadline has not passed.")
def close(through: str, config: Path | None, yes: bool) -> None:
    """Close periods by hand, to end a replay.

    A worker must be running. The command waits until the reports on the topic are counted, and returns when the
    alarms are published. A close cannot be undone, so on a terminal it asks before it closes a period early.
    """
    from stream_detect.admin.close import close_through, period_to_close
    from stream_detect.cli.running import progress_line, run_job
    from stream_detect.ingest.parse.dates import read_date_argument
    from stream_detect.store.fingerprints import stored_calendar

    read_date = partial(read_date_argument, "--through", through)
    calendar = read_settings(config).calendar
    # Check a date at once. A week must wait for the workers' calendar, which decides which weeks exist.
    if "W" not in through.upper():
        read_date(calendar)
    with progress_line("Waiting for a worker"):
        period, warning = run_job(lambda environment: period_to_close(environment, read_date))
    if warning and not yes and sys.stdin.isatty() and sys.stderr.isatty():
        if not click.confirm(f"A close cannot be undone, and {warning}. Close it anyway?", err=True):
            click.echo("Nothing was closed.", err=True)
            raise click.exceptions.Exit(1)
    elif warning:
        warn(warning)
    with progress_line("Waiting for a worker") as show:
        overview = run_job(lambda environment: close_through(environment, period, show))
    click.echo(f"Closed through {stored_calendar(overview.meta).label(overview.assessed)}.", err=True)
    for outcome in overview.outcomes:
        if not outcome.series:
            click.echo(f"{outcome.method}: watches no series; see its `conditions`", err=True)
        elif outcome.not_assessed:
            click.echo(f"{outcome.method}: {outcome.not_assessed:,} series not assessed: {outcome.reason}", err=True)


@click.command()
@config_option
@click.option(
    "--reason", "reasons", multiple=True, metavar="REASON", help="Take only this reason. It may be given several times."
)
@click.option("--resend", "send_again", is_flag=True, help="Send again those that can now be counted.")
@record_format_option
def rejected(config: Path | None, reasons: tuple[str, ...], send_again: bool, form: str) -> None:
    """List the rejected messages by reason, or send them again once the cause is mended.

    With --format json, each is printed whole, with its bytes, which may hold personal data.
    """
    from stream_detect.admin.rejections import resend
    from stream_detect.cli.running import run_job
    from stream_detect.model.report import RejectionReason

    settings, valid = read_settings(config), get_args(RejectionReason)
    for reason in reasons:
        if reason not in valid:
            raise InputError(f"--reason: {quote(reason)} is not a reason; {nearest(reason, valid)}")
    if send_again:
        sent, counted, invalid = run_job(lambda environment: resend(environment, settings, reasons))
        click.echo(f"Sent {sent:,} again. Left out: {counted:,} counted since, {invalid:,} still not valid.", err=True)
    else:
        run_job(lambda environment: _print_rejections(environment, reasons, form))


async def _print_rejections(environment: Environment, reasons: tuple[str, ...], form: str) -> None:
    from stream_detect.admin.rejections import read_rejections
    from stream_detect.cli.printing import print_json, print_table

    details: dict[str, Counter[str]] = {}
    async for rejections in read_rejections(environment, reasons):
        if form == "json":
            print_json(rejections)
        for rejection in rejections:
            details.setdefault(rejection.reason, Counter())[rejection.detail] += 1
    rows = []
    for reason, counts in sorted(details.items()):
        shown = counts.most_common(_DETAILS_SHOWN)
        others = counts.total() - sum(number for _, number in shown)
        rows += [(reason, number, detail) for detail, number in [*shown, ("others", others)] if number]
    if rows and form == "table":
        print_table(["reason", "messages", "detail"], rows)
    total = sum(counts.total() for counts in details.values())
    click.echo(f"{total:,} rejected message{'s' * (total != 1)}.", err=True)
