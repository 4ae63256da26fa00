"""Run a nation of 500,000 series on one worker, beside one of 50,000: `python -m benchmarks.nation`.

It needs Linux, Java, Maven, 8 GB of memory, and the machine to itself. It exits with 1 if the time of a close, the time
of a takeover or the memory grows more than twelvefold.
"""

import logging

import click

from benchmarks.made_up_monitors import nation
from benchmarks.stream_closing import Closing, measure_closing
from benchmarks.stream_servers import conclude, fresh_monitor, running_kafka

_MOST_GROWTH = 12


@click.command()
@click.option("--conditions", default=200, show_default=True, help="Each has 2,502 series.")
def main(conditions: int) -> None:
    logging.disable()
    figures = []
    with running_kafka() as kafka:
        for size in (1, conditions // 10, conditions):  # The first only has the kernels compiled.
            with fresh_monitor(kafka) as (deployment, valkey):
                found = measure_closing(deployment, valkey, monitor := nation(size, deployment.folder))
            print(f"{monitor.series:,} series: {found.describe()}", flush=True)
            figures.append(_figures(found))
    growth = {name: large / figures[-2][name] for name, large in figures[-1].items()}
    conclude(
        [
            (f"{name} grows {times:.1f} times (at most {_MOST_GROWTH})", times <= _MOST_GROWTH)
            for name, times in growth.items()
        ]
    )


def _figures(found: Closing) -> dict[str, float]:
    return {
        "a close": found.usual,
        "a close with a refit": found.with_refit,
        "a takeover": found.takeover,
        "the worker's memory": found.worker_bytes,
        "Redis's memory without the ids": found.redis_bytes,
        "Redis's memory": found.redis_bytes + found.ids * found.bytes_an_id,
    }


if __name__ == "__main__":
    main()
