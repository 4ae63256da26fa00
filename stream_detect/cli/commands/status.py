"""Define `stream-detect status`, which shows the health of a running monitor."""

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
    from stream_detect.cli.running import run_job
    from stream_detect.config.settings_file import load_settings

    settings = load_settings(config)
    state = run_job(lambda environment: read_status(environment, settings))
    if form == "json":
        click.echo(msgspec.json.encode(state))
        return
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
    click.echo("\n".join(f"{name:<10} {value}" for name, value in facts))
    for records in (state.partitions, state.detectors):
        if records:
            click.echo()
            print_table(records[0].__struct_fields__, map(msgspec.structs.astuple, records))
