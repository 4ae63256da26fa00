"""Define `stream-detect listen`, which takes live feeds."""

from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
def listen(config: Path | None) -> None:
    """Take HL7 over MLLP and JSON over HTTP, and publish reports to Kafka, until stopped.

    A sender gets its answer once the broker has the reports. Each protocol is turned on by setting its secret.

    \b
    STREAM_DETECT_VISIT_KEY     for MLLP: the key with which visit numbers are hashed
    STREAM_DETECT_LISTEN_TOKEN  for POST /reports: the bearer token
    STREAM_DETECT_LISTEN_MLLP   by default 127.0.0.1:2575
    STREAM_DETECT_LISTEN_HTTP   by default 127.0.0.1:8575
    STREAM_DETECT_LISTEN_CERT   a certificate, for TLS on both; its key is in ..._KEY
    STREAM_DETECT_LISTEN_CA     the authorities of the certificates that senders must show
    """

    from stream_detect.cli.running import run_until_stopped
    from stream_detect.config.settings_file import load_settings
    from stream_detect.listen.listener import run_listener
    from stream_detect.listen.servers import read_servers

    settings, (mllp, http) = load_settings(config), read_servers()
    run_until_stopped(
        lambda environment: run_listener(environment, settings, mllp, http, configured=config is not None)
    )
