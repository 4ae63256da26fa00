"""Measure the speed of the methods beside R and statsmodels: `python -m benchmarks.methods`.

The exit status is 1 if a target is missed. Each measurement has a process of its own, which uses one thread unless the
measurement says otherwise. Each ratio of times is the median of several rounds, in which the two sides take turns.
"""

import datetime as dt
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import click
import msgspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from benchmarks.r_peer import mixed_counts, r_seconds
from stream_detect.methods.numerics.count_regression import fit_counts, fit_with_statsmodels
from stream_detect.methods.registry import OUTBREAK_METHODS
from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import ALWAYS, Population, Region
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.engine import Engine

Result = TypeVar("Result")

_MONDAY, _HISTORY, _CLOSES = dt.date(2015, 1, 5), 270, 13
_FIRST = Calendar().period_holding(_MONDAY)
_WITH_PEER = ("farrington", "improved_farrington")
_TIMES_R, _DETECT_TIMES_R, _TIMES_STATSMODELS, _MAX_GROWTH = 2500, 200, 50, 13
_FEW, _MANY, _ROUNDS = 10_000, 100_000, 5
_DETECT_SERIES, _DETECT_WEEKS = 2000, 60
_MAP_WIDTH, _MAP_REGIONS = 50, 3000


def closes(method: str, counts: NDArray[np.int64], regions: Mapping[str, Region]) -> list[Callable[[], object]]:
    """Give a monitor its history, and return one function for each remaining period, which closes that period."""
    calendar = Calendar(monitor_from=_MONDAY + dt.timedelta(weeks=_HISTORY))
    detectors = (msgspec.convert({}, OUTBREAK_METHODS[method].Options),)
    population = Population({(code,): {ALWAYS: region.population or 0} for code, region in regions.items()})
    monitor = Engine(ResolvedSettings(calendar, detector=detectors, regions=regions, population=population), _FIRST)
    series_sources = [SeriesSource(SeriesKey("cases", f"{number:06d}"), "") for number in range(counts.shape[1])]

    def bucket(week: int) -> PeriodBucket:
        entries = np.zeros(len(series_sources), dtype=LEDGER_ENTRY)
        entries["series_source"] = np.arange(len(series_sources))
        entries["period"], entries["count"] = _FIRST + week, counts[week]
        return PeriodBucket(_FIRST + week, entries)

    for week in range(_HISTORY):
        monitor.close(bucket(week), series_sources)

    def close(bucket: PeriodBucket) -> None:
        (block,) = monitor.close(bucket, series_sources)
        assert np.count_nonzero(np.isnan(block.figures["expected"])) <= 1, "series were left unassessed"

    return [partial(close, bucket(week)) for week in range(_HISTORY, len(counts))]


def timed(call: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    """Return the seconds that the call takes. By default, they are processor seconds."""
    began = clock()
    call()
    return clock() - began


def load_kernels(method: str) -> None:
    closes(method, mixed_counts(_HISTORY + 1, 50), {})[0]()


def close_seconds(method: str) -> float:
    """Return the time for one series and one week, averaged over 13 whole closes of 10,000 series."""
    load_kernels(method)
    return sum(map(timed, closes(method, mixed_counts(_HISTORY + _CLOSES, _FEW), {}))) / _CLOSES / _FEW


def memory_and_closes(method: str, series: int) -> tuple[int, list[Callable[[], object]]]:
    """Return the peak memory of holding the history and closing one period, and the closes that are left."""
    counts = mixed_counts(_HISTORY + _CLOSES, series)
    tracemalloc.start()
    first, *rest = closes(method, counts, {})
    first()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - len(rest) * series * LEDGER_ENTRY.itemsize, rest  # The later buckets are no part of the monitor.


def growth_and_threads(method: str, cores: int) -> tuple[float, float, int, int]:
    """Return how many times slower 100,000 series are than 10,000, and how many times faster every core makes them.

    The peak memory of the two sizes follows. A round is two periods, of which the second may use every core. The two
    monitors close each period in turn, so that a change in the machine's speed affects them alike.
    """
    load_kernels(method)
    (few_bytes, few), (many_bytes, many) = (memory_and_closes(method, series) for series in (_FEW, _MANY))
    seconds = []
    for threads, calls in zip(cycle((1, cores)), zip(few, many, strict=True)):
        os.environ["NUMBA_NUM_THREADS"] = str(threads)
        seconds.append([timed(call, time.perf_counter) for call in calls])
    (few_on_one, many_on_one), (_, many_on_all) = np.transpose(seconds[::2]), np.transpose(seconds[1::2])
    return median(many_on_one / few_on_one), median(many_on_one / many_on_all), few_bytes, many_bytes


def baseline_seconds() -> list[tuple[float, float]]:
    """Return for each round the time of one negative binomial fit, by the kernel and by statsmodels."""
    counts, weeks = mixed_counts(261, 5000).astype(np.float64), np.arange(-261, 0)
    angles, no_offset = 2 * np.pi * weeks / 52.18, np.zeros(261)
    design = np.column_stack([np.ones(261), weeks / 261, np.sin(angles), np.cos(angles)])

    def kernel() -> object:
        return fit_counts(counts, design, [0, 1, 2, 3], np.arange(counts.shape[1]), None, None)

    def peer() -> object:
        return [fit_with_statsmodels(column, design, no_offset) for column in counts.T[:100]]

    kernel(), peer()  # These first calls load their code.
    return [(timed(kernel) / counts.shape[1], timed(peer) / 100) for _ in range(_ROUNDS)]


def spatial_seconds() -> float:
    """Return the time of the slowest close of a grid of regions. The first close also trains the charts."""
    slowest = []
    for size in (2 * _MAP_WIDTH, _MAP_REGIONS):  # The small map only loads the kernels.
        random, places = np.random.default_rng(0), np.array(np.divmod(np.arange(size), _MAP_WIDTH)).T
        people = random.uniform(5_000, 500_000, size)
        touching = (np.flatnonzero(np.abs(places - place).max(axis=1) == 1) for place in places)
        regions = {
            f"{number:06d}": Region(None, people[number], tuple(f"{other:06d}" for other in others))
            for number, others in enumerate(touching)
        }
        counts = random.negative_binomial(people / 50_000, 0.5, (_HISTORY + 52, size))
        slowest.append(max(timed(call) for call in closes("spatial_cusum", counts, regions)))
    return slowest[-1]


def detect_seconds(method: str) -> list[float]:
    """Return three elapsed times of the whole command, which reads a CSV file and writes every assessment."""
    counts = mixed_counts(_HISTORY + _DETECT_WEEKS, _DETECT_SERIES)
    dates = pd.date_range(_MONDAY, periods=len(counts), freq="7D", name="date")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = pd.DataFrame(counts, dates).rename_axis(columns="region").stack().rename("count")
        table.to_csv(folder / "cases.csv")
        (folder / "monitor.toml").write_text(f'[[detector]]\nmethod = "{method}"\n')
        command = [sys.executable, "-m", "stream_detect", "detect", str(folder / "cases.csv")]
        command += ["--config", str(folder / "monitor.toml"), "--assessments", str(folder / "out.csv")]
        command += ["--from", str(dates[_HISTORY].date())]
        runs = [timed(lambda: subprocess.run(command, check=True, capture_output=True), time.time) for _ in range(3)]
        assert (
            pd.read_csv(folder / "out.csv", usecols=["upper"])["upper"].count() == (_DETECT_SERIES + 1) * _DETECT_WEEKS
        )
    return runs


def in_own_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call the function in a new process that uses one thread, and return its result."""
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


class Table:
    """Prints each row as soon as it is measured, and remembers whether a target was missed."""

    def __init__(self) -> None:
        self.missed = False

    def row(self, name: str, figures: str, target: str = "", met: bool = True) -> None:
        self.missed |= not met
        outcome = f"{target}: {'met' if met else 'MISSED'}" if target else ""
        print(f"{name:<34}{figures:<66}{outcome}".rstrip(), flush=True)

    def comparison(self, name: str, peer: str, rounds: Sequence[tuple[float, float]], target: int = 0) -> None:
        """Print the medians of our time, the peer's time and their ratio. Each round holds those two times."""
        ours, theirs = (f"{s:,.1f} s" if s > 0.5 else f"{s * 1e6:,.1f} µs" for s in np.median(rounds, axis=0))
        ratios = [slow / fast for fast, slow in rounds]
        figures = f"{ours}; {peer} {theirs}; {median(ratios):,.0f} times ({min(ratios):,.0f} to {max(ratios):,.0f})"
        self.row(name, figures, f"{target:,} times" if target else "", median(ratios) >= target)


def compare_closes_with_r(table: Table) -> dict[str, float]:
    """Print the rows for one series and week, and return R's seconds for each method."""
    in_r = {}
    for method in (*_WITH_PEER, "cusum"):
        # A shared machine's speed drifts, so R runs right after each of our measurements.
        rounds = [(in_own_process(close_seconds, method), r_seconds([method])[method]) for _ in range(_ROUNDS)]
        table.comparison(method, "R", rounds, _TIMES_R if method in _WITH_PEER else 0)
        in_r[method] = median(theirs for _, theirs in rounds)
    return in_r


def measure_the_rest(table: Table, in_r: Mapping[str, float]) -> None:
    for method in _WITH_PEER:
        whole = in_r[method] * _DETECT_SERIES * _DETECT_WEEKS
        rounds = [(seconds, whole) for seconds in in_own_process(detect_seconds, method)]
        table.comparison(f"detect, {method}", "R", rounds, _DETECT_TIMES_R)
    for method in (name for name in OUTBREAK_METHODS if name not in (*in_r, "spatial_cusum")):
        table.row(method, f"{in_own_process(close_seconds, method) * 1e6:.1f} µs")
    table.comparison("negative binomial baseline", "statsmodels", in_own_process(baseline_seconds), _TIMES_STATSMODELS)
    seconds = in_own_process(spatial_seconds)
    table.row(f"spatial_cusum, {_MAP_REGIONS:,} regions", f"{seconds:.2f} s", "under 1 s", seconds < 1)

    cores = os.cpu_count() or 1
    for method in in_r:
        slower, faster, few, many = in_own_process(growth_and_threads, method, cores)
        figures = f"{slower:.1f} times the time, {many / few:.1f} times the memory ({many / 1e6:.0f} MB)"
        met = max(slower, many / few) <= _MAX_GROWTH
        table.row(f"{method}, 10 × series", figures, f"{_MAX_GROWTH} times at most", met)
        table.row(f"{method}, {cores} threads", f"{faster:.1f} times as fast as one")


@click.command()
@click.option("--only-r", is_flag=True, help="Only compare the time for one series and week with R's.")
def main(only_r: bool) -> None:
    table = Table()
    in_r = compare_closes_with_r(table)
    if not only_r:
        measure_the_rest(table, in_r)
    sys.exit(table.missed)


if __name__ == "__main__":
    main()
