"""`stream-detect rejected`"""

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
@click.option("--reason", "reasons", multiple=True, metavar="REASON", help="Only this reason. May be repeated.")
@click.option("--resend", "again", is_flag=True, help="Send again those that can now be counted.")
@record_format_option
def rejected(config: Path | None, reasons: tuple[str, ...], again: bool, form: str) -> None:
    """List the rejected messages by reason, or send them again once the cause is mended.

    With --format json, each is printed whole, with its bytes, which may hold personal data.
    """
    from typing import get_args

    from stream_detect.admin.rejections import resend
    from stream_detect.cli.running import run
    from stream_detect.config.settings_file import load_settings
    from stream_detect.model.errors import InputError, nearest, quote
    from stream_detect.model.report import RejectionReason

    settings, valid = load_settings(config), get_args(RejectionReason)
    for reason in reasons:
        if reason not in valid:
            raise InputError(f"--reason: {quote(reason)} is not a reason; {nearest(reason, valid)}")
    if again:
        sent, counted, invalid = run(lambda environment: resend(environment, settings, reasons))
        click.echo(f"Sent {sent:,} again. Left out: {counted:,} counted since, {invalid:,} still not valid.", err=True)
    else:
        run(lambda environment: _list(environment, reasons, form))


async def _list(environment: "Environment", reasons: tuple[str, ...], form: str) -> None:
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
    for reason, count_matrix in sorted(details.items()):
        shown = count_matrix.most_common(_DETAILS_SHOWN)
        others = count_matrix.total() - sum(number for _, number in shown)
        rows += [(reason, number, detail) for detail, number in [*shown, ("others", others)] if number]
    if rows and form == "table":
        print_table(["reason", "messages", "detail"], rows)
    click.echo(f"{sum(count_matrix.total() for count_matrix in details.values()):,} rejected messages.", err=True)
