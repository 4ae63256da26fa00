"""`stream-detect worker`"""

from contextlib import suppress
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
    import logging
    import sys

    from stream_detect.cli.running import run
    from stream_detect.config.settings_file import load_settings
    from stream_detect.worker.process import run_worker

    settings = load_settings(config)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logging.getLogger("stream_detect").setLevel(logging.INFO)
    # Each batch makes thousands of short-lived objects. By default, that has the collector take half of the time.
    gc.freeze()
    gc.set_threshold(100_000, 50, 10)
    # Counting and a close take turns in the interpreter. At the default of 5 ms, each keeps the other waiting.
    sys.setswitchinterval(0.001)
    with suppress(KeyboardInterrupt):
        run(lambda environment: run_worker(environment, settings))
