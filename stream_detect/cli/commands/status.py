"""`stream-detect status`"""

from pathlib import Path

import click

from stream_detect.cli.options import config_option, record_format_option


@click.command()
@config_option
@record_format_option
def status(config: Path | None, form: str) -> None:
    """Show the lag, the watermark and the health of the monitor."""
    import msgspec

    from stream_detect.admin.status import read_status
    from stream_detect.cli.printing import print_table
    from stream_detect.cli.running import run
    from stream_detect.config.settings_file import load_settings

    settings = load_settings(config)
    found = run(lambda environment: read_status(environment, settings))
    if form == "json":
        click.echo(msgspec.json.encode(found))
        return
    facts = [
        ("health", "ok" if found.healthy else "not ok"),
        *(("problem", problem) for problem in found.problems),
        *(("advice", advice) for advice in found.advice),
        ("workers", len(found.workers)),
        ("lag", f"{found.lag:,}"),
        ("watermark", found.watermark or "none yet"),
        ("sealed", found.sealed or "none yet"),
        ("closed", found.closed or "none yet"),
        ("outbox", f"{found.outbox:,}"),
        ("reports", ", ".join(f"{number:,} {name}" for name, number in found.reports.items())),
    ]
    click.echo("\n".join(f"{name:<10} {value}" for name, value in facts))
    for records in (found.partitions, found.detectors):
        if records:
            click.echo()
            print_table(records[0].__struct_fields__, map(msgspec.structs.astuple, records))
