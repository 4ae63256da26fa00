"""Run the fault test at full length: `python -m tests.chaos --faults 100 --seed 1`."""

import logging
import shutil
import tempfile
import time
from pathlib import Path

import click

from deploy.local_kafka import LocalKafka, free_port
from tests.chaos.run import compare_runs
from tests.support.servers import Valkey


@click.command()
@click.option("--faults", default=100, type=click.IntRange(1, 130))
@click.option("--seed", default=1)
def main(faults, seed):
    logging.disable()
    began, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="chaos-", dir="/tmp"))
    print(f"The workers' logs are in {folder}, and stay there after a failure.", flush=True)
    kafka = LocalKafka(folder / "kafka", free_port())
    try:
        kafka.start()
        with Valkey(folder) as valkey:
            print(*compare_runs(folder, kafka, valkey, faults, seed), sep="\n")
    finally:
        kafka.stop()
    shutil.rmtree(folder)
    print(f"It took {time.monotonic() - began:.0f} s.")


main()
