"""Time the scan beside SaTScan: `python -m benchmarks.scan [--satscan PATH] [--germany FOLDER] [country] [city]`.

Both programs run the permutation model with all 999 replications, on one thread. `country` has 400 districts, 52 weeks
and windows of up to 8 weeks. With `--germany`, its data are `de_cases.csv` and `de_locations.csv` in that folder, and
otherwise they are made up. `city` has 2,200 tracts, 365 days, windows of 2 to 30 days and about one case a day.

Our time is that of a whole close, from the counts in memory to the clusters, with the zones built afresh. SaTScan's is
that of its process. Without `--satscan`, the country's baseline is a plain compiled scan, which takes one replication
at a time and a logarithm for every cylinder with an excess. It exits with 1 if a target is missed.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pandas as pd

from stream_detect.api import replay_rows
from stream_detect.config.settings_file import load_settings
from stream_detect.ingest.reader import ReportReader
from stream_detect.methods.scan.cylinders import statistic, zone_sizes
from stream_detect.methods.scan.null_models import PermutationModel
from stream_detect.methods.scan.zones import circular_zones, points_in_space

_TIMES_AS_FAST, _CITY_BYTES, _REPLICATIONS, _ROUNDS = 20, 10**9, 999, 5


@dataclass(frozen=True)
class Problem:
    """Cases by `region` and `date`, the regions' positions, and the periods and windows to scan."""

    cases: pd.DataFrame
    places: pd.DataFrame
    periods: pd.DatetimeIndex
    windows: range

    @property
    def days(self) -> int:
        return (self.periods[1] - self.periods[0]).days


def made_up(regions: int, degrees: float, periods: pd.DatetimeIndex, cases: int, windows: range) -> Problem:
    random, codes = np.random.default_rng(1), [f"{number:05d}" for number in range(regions)]
    north, east = random.random((2, regions)).round(5) * degrees
    weights = random.lognormal(0, 0.6, regions)
    where, when = random.choice(codes, cases, p=weights / weights.sum()), random.choice(periods, cases)
    table = pd.DataFrame({"region": where, "date": when}).value_counts().reset_index()
    places = pd.DataFrame({"region": codes, "latitude": 45 + north, "longitude": 7 + east}).round(5)
    return Problem(table.sort_values("date"), places, periods, windows)


def write_our_files(problem: Problem, folder: Path) -> None:
    first, last = problem.periods[[0, -1]].date
    problem.cases.to_csv(folder / "cases.csv", index=False)
    problem.places.to_csv(folder / "places.csv", index=False)
    (folder / "monitor.toml").write_text(
        f'[calendar]\nperiod = "{"week" if problem.days == 7 else "day"}"\nstart = {first}\nmonitor_from = {last}\n'
        f'[series]\nregions = "places.csv"\n[[detector]]\nmethod = "scan"\np_value = "gumbel"\n'
        f"study_periods = {len(problem.periods)}\nmin_periods = {problem.windows[0]}\n"
        f"max_periods = {problem.windows[-1]}\nreplications = {_REPLICATIONS}\n"
    )


def our_close(problem: Problem, folder: Path, threads: int = 1) -> tuple[float, float]:
    """Return the seconds of the last close, and the statistic of its most likely cluster."""
    os.environ["NUMBA_NUM_THREADS"] = str(threads)
    settings, now = load_settings(folder / "monitor.toml"), pd.Timestamp.now("UTC")
    rows = ReportReader(settings, now.date()).read_files([folder / "cases.csv"])
    replay = replay_rows(rows, settings, problem.periods[-1].date(), now)
    for bucket in replay.buckets():
        began = time.perf_counter()
        blocks = replay.engine.close(bucket, replay.series_sources)
        seconds = time.perf_counter() - began
    return seconds, blocks[0].clusters[0].statistic


def satscan(problem: Problem, folder: Path, executable: str) -> tuple[float, float]:
    """Return the seconds of SaTScan's process, and the statistic of its most likely cluster."""
    as_satscan = {"sep": " ", "header": False, "index": False, "date_format": "%Y/%m/%d"}
    problem.cases[["region", "count", "date"]].to_csv(folder / "cases.cas", **as_satscan)
    problem.places[["region", "latitude", "longitude"]].to_csv(folder / "places.geo", **as_satscan)
    options = {
        "CaseFile": "cases.cas",
        "CoordinatesFile": "places.geo",
        "CoordinatesType": 1,
        "PrecisionCaseTimes": 3,
        "StartDate": f"{problem.periods[0]:%Y/%m/%d}",
        "EndDate": f"{problem.periods[-1] + pd.Timedelta(days=problem.days - 1):%Y/%m/%d}",
        "AnalysisType": 4,
        "ModelType": 2,
        "TimeAggregationUnits": 3,
        "TimeAggregationLength": problem.days,
        "MaxSpatialSizeInPopulationAtRisk": 50,
        "MinimumTemporalClusterSize": problem.windows[0] * problem.days,
        "MaxTemporalSizeInterpretation": 1,
        "MaxTemporalSize": problem.windows[-1] * problem.days,
        "MonteCarloReps": _REPLICATIONS,
        "PValueReportType": 1,
        "NumberParallelProcesses": 1,
        "ReportGiniClusters": "n",
        "ResultsFile": "results.txt",
    }
    began = time.perf_counter()
    command = [executable, *(f"--{name}={value}" for name, value in options.items())]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    line = next(line for line in (folder / "results.txt").read_text().splitlines() if "Test statistic" in line)
    return seconds, float(line.rpartition(":")[2])


@numba.njit
def _plain_maximum(nearest, sizes, cases, expected, total):
    best = 0.0
    for centre in range(len(nearest)):
        for window in range(len(cases)):
            n = m = 0.0
            for region in nearest[centre, : sizes[centre]]:
                n, m = n + cases[window, region], m + expected[window, region]
                best = max(best, statistic(n, m, total))
    return best


def plain_scan(problem: Problem) -> tuple[float, float]:
    """Return the seconds of the plain compiled scan, and its largest statistic."""
    table = problem.cases.pivot(index="date", columns="region", values="count")
    table = table.reindex(index=problem.periods, columns=problem.places["region"]).fillna(0).to_numpy(float)
    began, random, longest = time.perf_counter(), np.random.default_rng(1), problem.windows[-1]
    zones = circular_zones(points_in_space(*problem.places[["latitude", "longitude"]].to_numpy().T))
    model = PermutationModel(table[:, :, None], 1, random)
    sizes, periods = (
        zone_sizes(*zones, table.sum(axis=0), table.sum() / 2),
        model.replicate(random, _REPLICATIONS, longest),
    )
    data_sets = [table[::-1][:longest], *np.array(list(periods), float).transpose(2, 0, 1)]
    expected = model.expected[::-1][:longest].cumsum(axis=0)
    maxima = [_plain_maximum(zones.nearest, sizes, each.cumsum(axis=0), expected, table.sum()) for each in data_sets]
    return time.perf_counter() - began, maxima[0]


def country(folder: Path, executable: str | None, germany: Path | None) -> bool:
    weeks, windows = pd.date_range("2018-09-24", periods=52, freq="7D"), range(1, 9)
    if germany:
        cases = pd.read_csv(germany / "de_cases.csv", dtype={"region": str}, parse_dates=["date"])
        problem = Problem(cases, pd.read_csv(germany / "de_locations.csv", dtype={"region": str}), weeks, windows)
    else:
        problem = made_up(400, 7, weeks, 14_000, windows)
    write_our_files(problem, folder)
    our_close(problem, folder)  # This loads the kernels.
    ours, on_all_cores, theirs = [], [], []
    for _ in range(_ROUNDS):
        seconds, wanted = satscan(problem, folder, executable) if executable else plain_scan(problem)
        theirs.append(seconds)
        seconds, found = our_close(problem, folder)
        ours.append(seconds)
        on_all_cores.append(our_close(problem, folder, os.cpu_count() or 1)[0])
    ratio, name = statistics.median(np.divide(theirs, ours)), "SaTScan" if executable else "the plain scan"
    print(f"Country: {statistics.median(ours):.3f} s, and {name} {statistics.median(theirs):.2f} s: {ratio:.0f} times")
    print(f"  On all {os.cpu_count()} cores: {statistics.median(on_all_cores):.3f} s")
    print(f"  The largest statistic is {found:.6f}, and that of {name} is {wanted:.6f}")
    return ratio >= _TIMES_AS_FAST and abs(found - wanted) <= 1e-6


def city(folder: Path, executable: str | None) -> bool:
    problem = made_up(2200, 0.4, pd.date_range("2019-01-01", periods=365), 400, range(2, 31))
    write_our_files(problem, folder)
    command = [sys.executable, "-m", "stream_detect", "detect", "cases.csv", "--config", "monitor.toml"]
    subprocess.run([*command, "--to", f"{problem.periods[-1].date()}"], cwd=folder, check=True, capture_output=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    seconds, found = our_close(problem, folder)
    print(f"City: {seconds:.1f} s. On all cores, the whole of `detect` peaks at {peak / 1e6:.0f} MB", flush=True)
    theirs, wanted = satscan(problem, folder, executable) if executable else (None, found)
    if theirs:
        print(f"  SaTScan: {theirs:.0f} s, which is {theirs / seconds:.0f} times as long")
        print(f"  The largest statistic is {found:.6f}, and that of SaTScan is {wanted:.6f}")
    return peak < _CITY_BYTES and abs(found - wanted) <= 1e-6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["country", "city"])
    parser.add_argument("--satscan", type=os.path.abspath, help="the path of SaTScan's batch executable")
    parser.add_argument("--germany", type=Path, help="the folder of de_cases.csv and de_locations.csv")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        parts = {
            "country": lambda: country(Path(name), given.satscan, given.germany),
            "city": lambda: city(Path(name), given.satscan),
        }
        met = [parts[part]() for part in given.parts]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
