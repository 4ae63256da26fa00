"""Measure a worker's speed and memory on real Kafka and Valkey: `python -m benchmarks.stream`.

It needs Linux, Java, Maven and R, and the machine to itself. It exits with 1 if a target is missed.
"""

import logging
from statistics import median

import click

from benchmarks.made_up_monitors import DEFAULTS, FARRINGTON_AND_CUSUM, plain_monitor
from benchmarks.r_peer import r_seconds
from benchmarks.stream_closing import Closing, measure_closing
from benchmarks.stream_counting import Rates, measure_counting
from benchmarks.stream_servers import Check, conclude, fresh_monitor, running_kafka
from deploy.local_kafka import LocalKafka

_MB = 10**6
# Each set of detectors has the least number of times that its close must be faster than R.
_DETECTORS = {"improved_farrington and cusum": (FARRINGTON_AND_CUSUM, 800), "the defaults": (DEFAULTS, 400)}


@click.command()
@click.option("--messages", default=2_000_000, show_default=True, help="Reports to count.")
@click.option("--series", default=100_000, show_default=True, help="Series to close.")
@click.option("--only", type=click.Choice(["counting", "closing"]), help="Measure only this part.")
def main(messages: int, series: int, only: str | None) -> None:
    logging.disable()
    checks = []
    with running_kafka() as kafka:
        if only != "closing":
            with fresh_monitor(kafka) as (deployment, valkey):
                checks += _counting_checks(measure_counting(deployment, valkey, messages))
        if only != "counting":
            checks += _measure_closes(kafka, series)
    conclude(checks)


def _counting_checks(rates: Rates) -> list[Check]:
    print(
        f"Reports a second: one worker {rates.worker:,.0f}, bare aiokafka {rates.bare:,.0f}, "
        f"plain Faust {rates.plain_faust:,.0f}",
        flush=True,
    )
    times, share = rates.worker / rates.plain_faust, rates.worker / rates.bare
    return [
        (f"counting: {times:.0f} times plain Faust (at least 30)", times >= 30),
        (f"counting: {share:.2f} of bare aiokafka (at least 0.5)", share >= 0.5),
    ]


def _measure_closes(kafka: LocalKafka, series: int) -> list[Check]:
    """Close with each set of detectors. R runs before, between and after them, as a shared machine's speed drifts."""
    found, in_r = {}, [_time_in_r()]
    for name, (detectors, _) in _DETECTORS.items():
        for size in (1000, series):  # The small monitor only has the kernels compiled.
            with fresh_monitor(kafka) as (deployment, valkey):
                found[name] = measure_closing(deployment, valkey, plain_monitor(size, detectors))
        print(f"{series:,} series with {name}: {found[name].describe()}", flush=True)
        in_r.append(_time_in_r())
    print("R, for one series and week: " + ", ".join(f"{1000 * seconds:.1f} ms" for seconds in in_r))
    return [
        (f"{name}: {target}", met)
        for name, (_, times) in _DETECTORS.items()
        for target, met in _closing_checks(found[name], median(in_r) * series, times)
    ]


def _time_in_r() -> float:
    return sum(r_seconds(["improved_farrington", "cusum"]).values())


def _closing_checks(found: Closing, in_r: float, times: int) -> list[Check]:
    return [
        (f"a close takes 1/{in_r / found.usual:.0f} of R's time (at most 1/{times})", found.usual <= in_r / times),
        (f"with a refit, 1/{in_r / found.with_refit:.0f} (at most 1/200)", found.with_refit <= in_r / 200),
        (f"counted during each close: {found.counted_meanwhile:,} or more (above 0)", found.counted_meanwhile > 0),
        (f"the worker's longest pause: {found.longest_silence:.1f} s (under 3)", found.longest_silence < 3),
        (f"the worker: {found.worker_bytes / _MB:,.0f} MB (under 1,500)", found.worker_bytes < 1500 * _MB),
        (f"Redis: {found.redis_bytes / _MB:,.0f} MB (under 1,000)", found.redis_bytes < 1000 * _MB),
        (f"an id: {found.bytes_an_id:.0f} bytes (at most 100)", found.bytes_an_id <= 100),
    ]


if __name__ == "__main__":
    main()
