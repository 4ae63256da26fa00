"""Define `stream-detect worker`, which counts reports and closes periods."""

from pathlib import Path

import click

from stream_detect.cli.options import config_option


@click.command()
@config_option
def worker(config: Path | None) -> None:
    """Count reports from Kafka, close periods and publish alarms, until stopped.

    Start as many as you like, all with the same settings. Addresses come from STREAM_DETECT_KAFKA,
    STREAM_DETECT_REDIS and STREAM_DETECT_METRICS.
    """
    import gc
    import sys

    from stream_detect.cli.running import run_until_stopped
    from stream_detect.config.settings_file import load_settings
    from stream_detect.worker.process import run_worker

    settings = load_settings(config)
    # Each batch makes thousands of short-lived objects. With its defaults, the collector takes half of the time.
    gc.freeze()
    gc.set_threshold(100_000, 50, 10)
    # Counting and closing run in two threads. At the default interval of 5 ms, each keeps the other waiting.
    sys.setswitchinterval(0.001)
    run_until_stopped(lambda environment: run_worker(environment, settings))
