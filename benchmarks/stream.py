"""Measure a worker's speed and memory on real Kafka and Valkey: `python -m benchmarks.stream`.

It needs Linux, Java, Maven and R, and the machine to itself. It exits with 1 if a target is missed.
"""

import logging
from statistics import median

import click

from benchmarks.r_peer import r_seconds
from benchmarks.stream_closing import Closing, measure_closing
from benchmarks.stream_counting import Rates, measure_counting
from benchmarks.stream_servers import Check, conclude, fresh_monitor, running_kafka

_MB = 10**6


@click.command()
@click.option("--messages", default=2_000_000, show_default=True, help="Reports to count.")
@click.option("--series", default=100_000, show_default=True, help="Series to close, and then a tenth as many.")
def main(messages: int, series: int) -> None:
    logging.disable()
    in_r = r_seconds(["improved_farrington", "cusum"])
    print("R, for one series and week: " + ", ".join(f"{name} {1000 * s:.1f} ms" for name, s in in_r.items()))
    with running_kafka() as kafka:
        with fresh_monitor(kafka) as (deployment, valkey):
            checks = _counting_checks(measure_counting(deployment, valkey, messages))
        for size in (series // 10, series):
            with fresh_monitor(kafka) as (deployment, valkey):
                at_size = _closing_checks(measure_closing(deployment, valkey, size), size, sum(in_r.values()) * size)
    conclude(checks + at_size)


def _counting_checks(rates: Rates) -> list[Check]:
    print(
        f"Reports a second: one worker {rates.worker:,.0f}, bare aiokafka {rates.bare:,.0f}, "
        f"plain Faust {rates.plain_faust:,.0f}",
        flush=True,
    )
    times, share = rates.worker / rates.plain_faust, rates.worker / rates.bare
    return [
        (f"counting: {times:.0f} times plain Faust (at least 30)", times >= 30),
        (f"counting: {share:.2f} of bare aiokafka (at least 0.25)", share >= 0.25),
    ]


def _closing_checks(found: Closing, series: int, r_total: float) -> list[Check]:
    with_fit, usual = found.seconds[0], median(found.seconds[1:])
    print(
        f"{series:,} series: a close takes {usual:.2f} s, or {with_fit:.2f} s with a refit (R: {r_total:,.0f} s); "
        f"{found.alarms:,} alarms; worker {found.worker_bytes / _MB:,.0f} MB; Redis {found.redis_bytes / _MB:,.0f} MB "
        f"and {found.ids:,} ids of {found.bytes_an_id:.0f} bytes",
        flush=True,
    )
    return [
        (f"a close: 1/{r_total / usual:.0f} of R's time (at most 1/200)", usual <= r_total / 200),
        (f"a close with a refit: 1/{r_total / with_fit:.0f} of R's time (at most 1/200)", with_fit <= r_total / 200),
        (f"counted during each close: {found.counted_meanwhile:,} or more (above 0)", found.counted_meanwhile > 0),
        (f"the worker's longest pause: {found.longest_silence:.1f} s (under 3)", found.longest_silence < 3),
        (f"the worker: {found.worker_bytes / _MB:,.0f} MB (under 1,500)", found.worker_bytes < 1500 * _MB),
        (f"Redis: {found.redis_bytes / _MB:,.0f} MB (under 1,000)", found.redis_bytes < 1000 * _MB),
        (f"an id: {found.bytes_an_id:.0f} bytes (at most 100)", found.bytes_an_id <= 100),
    ]


if __name__ == "__main__":
    main()
