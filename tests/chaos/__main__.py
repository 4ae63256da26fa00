"""Run the fault test at full length: `python -m tests.chaos --faults 100 --seed 1`."""

import logging
import shutil
import signal
import tempfile
import time
from pathlib import Path

import click

from tests.chaos.compare import compare_runs


@click.command()
@click.option("--faults", default=100, type=click.IntRange(1, 250))
@click.option("--seed", default=1)
def main(faults, seed):
    logging.disable()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # The servers are then stopped, as after Ctrl-C.
    began, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="chaos-", dir="/tmp"))
    print(f"The workers' logs are in {folder}, and stay there after a failure.", flush=True)
    print(*compare_runs(folder, faults, seed), sep="\n")
    shutil.rmtree(folder)
    print(f"It took {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    main()
