"""Define `stream-detect forward`, which sends episodes to people."""

from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
@click.option("--test", is_flag=True, help="Send one test message to every route, and exit. Needs no Kafka or Redis.")
def forward(config: Path | None, test: bool) -> None:
    """Tell people about episodes, by email, chat, pager, webhook or Alertmanager, until stopped.

    Each [[forward.route]] in the settings takes its address from the environment. For example, the route on-call reads
    STREAM_DETECT_URL_ON_CALL. Messages link to the review app at STREAM_DETECT_REVIEW_URL.
    """

    from stream_detect.cli.printing import print_table
    from stream_detect.cli.running import run_job, run_until_stopped
    from stream_detect.config.settings_file import load_settings
    from stream_detect.model.errors import ServiceError
    from stream_detect.notify.addresses import read_addresses
    from stream_detect.notify.forwarder import run_forwarder, try_routes

    settings = load_settings(config)
    addresses = read_addresses(settings)
    if test:
        results = run_job(lambda _: try_routes(settings, addresses))
        rows = [
            (route.name, route.channel, route.send, f"failed: {cause}" if cause else "sent") for route, cause in results
        ]
        print_table(["route", "channel", "send", "result"], rows)
        if failed := [route.name for route, cause in results if cause]:
            raise ServiceError(f"the test message did not reach {', '.join(failed)}")
        return
    run_until_stopped(lambda environment: run_forwarder(environment, settings, addresses))
