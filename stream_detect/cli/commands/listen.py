"""`stream-detect listen`"""

from contextlib import suppress
from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
def listen(config: Path | None) -> None:
    """Take HL7 over MLLP and JSON over HTTP, and publish reports to Kafka, until stopped.

    A sender gets its answer once the broker has the reports. Each protocol is on if its secret is set.

    \b
    STREAM_DETECT_VISIT_KEY     for MLLP: the key with which visit numbers are hashed
    STREAM_DETECT_LISTEN_TOKEN  for POST /reports: the bearer token
    STREAM_DETECT_LISTEN_MLLP   by default 127.0.0.1:2575
    STREAM_DETECT_LISTEN_HTTP   by default 127.0.0.1:8575
    STREAM_DETECT_LISTEN_CERT   a certificate, for TLS on both; its key is in ..._KEY
    STREAM_DETECT_LISTEN_CA     the authorities of the certificates that senders must show
    """
    import logging

    from stream_detect.cli.running import run
    from stream_detect.config.settings_file import load_settings
    from stream_detect.listen.listener import run_listener
    from stream_detect.listen.servers import read_servers

    settings, (mllp, http) = load_settings(config), read_servers()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logging.getLogger("stream_detect").setLevel(logging.INFO)
    with suppress(KeyboardInterrupt):
        run(lambda environment: run_listener(environment, settings, mllp, http, configured=config is not None))
