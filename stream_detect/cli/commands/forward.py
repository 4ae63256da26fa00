"""`stream-detect forward`"""

from contextlib import suppress
from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
@click.option("--test", is_flag=True, help="Send one test message to every route, and exit. Needs no Kafka or Redis.")
def forward(config: Path | None, test: bool) -> None:
    """Bring episodes to people, by email, chat, pager, webhook or Alertmanager, until stopped.

    Each [[forward.route]] in the settings has its address in the environment: that of the route on-call in
    STREAM_DETECT_URL_ON_CALL. Messages link to the review page at STREAM_DETECT_REVIEW_URL.
    """
    import logging

    from stream_detect.cli.printing import print_table
    from stream_detect.cli.running import run
    from stream_detect.config.settings_file import load_settings
    from stream_detect.model.errors import ServiceError
    from stream_detect.notify.addresses import read_addresses
    from stream_detect.notify.forwarder import run_forwarder, try_routes

    settings = load_settings(config)
    addresses = read_addresses(settings)
    if test:
        results = run(lambda _: try_routes(settings, addresses))
        rows = [(r.name, r.channel, r.send, f"failed: {cause}" if cause else "sent") for r, cause in results]
        print_table(["route", "channel", "send", "result"], rows)
        if failed := [route.name for route, cause in results if cause]:
            raise ServiceError(f"the test message did not reach {', '.join(failed)}")
        return
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logging.getLogger("stream_detect").setLevel(logging.INFO)
    with suppress(KeyboardInterrupt):
        run(lambda environment: run_forwarder(environment, settings, addresses))
