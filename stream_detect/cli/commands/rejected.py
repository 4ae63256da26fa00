"""Define `stream-detect rejected`, which lists rejected messages or sends them again."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detect.cli.options import config_option, record_format_option

if TYPE_CHECKING:
    from stream_detect.config.environment import Environment

_DETAILS_SHOWN = 5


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
    from typing import get_args

    from stream_detect.admin.rejections import resend
    from stream_detect.cli.running import run_job
    from stream_detect.config.settings_file import load_settings
    from stream_detect.model.errors import InputError, nearest, quote
    from stream_detect.model.report import RejectionReason

    settings, valid = load_settings(config), get_args(RejectionReason)
    for reason in reasons:
        if reason not in valid:
            raise InputError(f"--reason: {quote(reason)} is not a reason; {nearest(reason, valid)}")
    if send_again:
        sent, counted, invalid = run_job(lambda environment: resend(environment, settings, reasons))
        click.echo(f"Sent {sent:,} again. Left out: {counted:,} counted since, {invalid:,} still not valid.", err=True)
    else:
        run_job(lambda environment: _print_rejections(environment, reasons, form))


async def _print_rejections(environment: "Environment", reasons: tuple[str, ...], form: str) -> None:
    import msgspec

    from stream_detect.admin.rejections import read_rejections
    from stream_detect.cli.printing import print_table

    details: dict[str, Counter[str]] = {}
    async for rejections in read_rejections(environment, reasons):
        for rejection in rejections:
            if form == "json":
                click.echo(msgspec.json.encode(rejection))
            details.setdefault(rejection.reason, Counter())[rejection.detail] += 1
    rows = []
    for reason, counts in sorted(details.items()):
        shown = counts.most_common(_DETAILS_SHOWN)
        others = counts.total() - sum(number for _, number in shown)
        rows += [(reason, number, detail) for detail, number in [*shown, ("others", others)] if number]
    if rows and form == "table":
        print_table(["reason", "messages", "detail"], rows)
    click.echo(f"{sum(counts.total() for counts in details.values()):,} rejected messages.", err=True)
