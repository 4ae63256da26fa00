"""Time the reading of large CSV files beside pandas.read_csv: python -m benchmarks.files [ROWS] [SHAPE...]

Each figure comes from a process of its own, after its imports and after a small file of the same shape. `read` checks
every cell and makes reports. `ledger` also merges ids and writes the period buckets, which is all that `detect` does
before its first assessment. `send` reads, makes ids and sorts, but does not publish. The jobs take turns, and each
ratio is the median of five rounds.
"""

import datetime as dt
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

SHAPES = ("counts", "cases", "ids", "timestamps", "line_list")
JOBS, ROUNDS = ("pandas", "ledger", "send"), 5
TIME_TARGET = 2  # Reading may take this many times as long as pandas does.
GROWTH_TARGET = 0.5  # From a fifth of the rows to all, peak memory may rise by this share of pandas' rise.
DAYS, REGIONS, BLOCK = 2_000, 400, 250_000


def block(shape, first, rows):
    """Return the columns of `rows` random rows, which start at the row `first` of the file."""
    random, number = np.random.default_rng(first), np.arange(first, first + rows)

    def pick(values, index=None):
        return pa.array(values).take(random.integers(len(values), size=rows) if index is None else index % len(values))

    days = pd.date_range("2018-01-01", periods=DAYS)
    dates, regions = list(days.strftime("%Y-%m-%d")), [f"{1001 + region:05d}" for region in range(REGIONS)]
    if shape == "counts":  # Every row is a report of its own.
        conditions = pick([f"disease_{each}" for each in range(50)], number // (DAYS * REGIONS))
        keys = {"date": pick(dates, number // REGIONS), "condition": conditions, "region": pick(regions, number)}
        return keys | {"count": random.poisson(3, rows)}
    cases = {"date": pick(dates), "condition": pick(["measles", "mumps", "pertussis"]), "region": pick(regions)}
    if shape == "cases":
        return cases
    if shape == "timestamps":
        seconds = cases["date"].cast(pa.timestamp("s")).to_numpy() + random.integers(86_400, size=rows)
        return cases | {"date": seconds}
    ids = pc.binary_join_element_wise("lab7", pa.array(number).cast(pa.string()), "-")
    if shape == "ids":
        return {"id": ids, **cases}
    return {
        "Case ID": ids,
        "Onset Date": pick(list(days.strftime("%d/%m/%Y"))),
        "Disease": cases["condition"],
        "County": cases["region"],
        "Age": random.integers(100, size=rows),
        "Sex": pick(["female", "male", "NA"]),
        "Notes": pick(["", "travelled, then fell ill", 'said "no contact"']),
    }


def write(path, shape, rows):
    quoting = "needed" if shape == "line_list" else "none"
    with path.open("wb") as file:
        for first in range(0, rows, BLOCK):
            options = csv.WriteOptions(include_header=not first, quoting_style=quoting)
            csv.write_csv(pa.table(block(shape, first, min(BLOCK, rows - first))), file, options)


def peak_memory():
    """Return this process's peak memory in MiB. On Linux, ru_maxrss would start at that of the parent process."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(job, small, path):
    """Do one job on a small file and then on the large one, and print the figures of the second as JSON."""
    from stream_detect.config.settings_file import load_settings
    from stream_detect.ingest.reader import ReportReader
    from stream_detect.ingest.report_chunks import build_ledger
    from stream_detect.ingest.send_order import order_for_sending

    warnings.simplefilter("ignore")
    settings, now = load_settings(None), dt.datetime.now(dt.UTC)
    for file in (small, path):
        figures, began = {}, np.array([time.perf_counter(), time.process_time()])
        reader = ReportReader(settings, now.date(), publishing=job == "send")
        read = pd.read_csv(file) if job == "pandas" else reader.read_files([Path(file)])[0]
        figures["read"] = ([time.perf_counter(), time.process_time()] - began).tolist()
        if job in ("ledger", "send"):
            (build_ledger if job == "ledger" else order_for_sending)([read], settings, now)
        figures["all"] = ([time.perf_counter(), time.process_time()] - began).tolist()
        figures["rows"] = len(read) if job == "pandas" else sum(batch.rows for batch in read.batches)
    print(json.dumps(figures | {"memory": peak_memory()}))


def run(job, small, path):
    """Measure a job in a new process, and return its figures."""
    command = [sys.executable, "-m", "benchmarks.files", "--measure", job, str(small), str(path)]
    return json.loads(subprocess.check_output(command))


def compare(shape, rows):
    """Print the figures for one shape of file, and return a line for each target and whether it was met."""
    with tempfile.TemporaryDirectory() as folder:
        small, fifth, whole = (Path(folder, f"{name}.csv") for name in ("small", "fifth", "whole"))
        for path, size in ((small, 20_000), (fifth, rows // 5), (whole, rows)):
            write(path, shape, size)
        print(f"\n{shape}, {whole.stat().st_size / 2**20:.0f} MiB")
        less = {job: run(job, small, fifth)["memory"] for job in ("pandas", "ledger")}
        rounds = [{job: run(job, small, whole) for job in JOBS} for _ in range(ROUNDS)]
    assert {figures["rows"] for each in rounds for figures in each.values()} == {rows}
    full = {job: np.median([each[job]["memory"] for each in rounds]) for job in JOBS}
    times = {job: np.array([each[job]["all"] for each in rounds]) for job in JOBS}
    times["read"] = np.array([each["ledger"]["read"] for each in rounds])
    ratios = {job: np.median(seconds / times["pandas"], axis=0) for job, seconds in times.items()}
    for job in ("pandas", "read", "ledger", "send"):
        peaks = "".join(f"{each[job]:7.0f}" if job in each else " " * 7 for each in (less, full))
        wall, cpu = ratios[job]
        print(f"  {job:<7}{np.median(times[job][:, 0]):6.2f} s{wall:6.2f}×{cpu:6.2f}×{peaks}".rstrip(), flush=True)
    reading, ours, theirs = ratios["read"][0], full["ledger"] - less["ledger"], full["pandas"] - less["pandas"]
    return [
        (f"{shape}: reading takes {reading:.2f}× pandas' time (at most {TIME_TARGET})", reading <= TIME_TARGET),
        (
            f"{shape}: memory grows by {ours:.0f} MiB, and pandas' by {theirs:.0f} (at most {GROWTH_TARGET} of that)",
            ours <= GROWTH_TARGET * theirs,
        ),
    ]


def main(rows, shapes):
    print(f"{rows:,} rows. Seconds, then times pandas by the clock and by CPU time; peak MiB at a fifth and at all.")
    checks = [check for shape in shapes for check in compare(shape, rows)]
    print()
    for target, met in checks:
        print("met   " if met else "MISSED", target)
    return 0 if all(met for _, met in checks) else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 5_000_000, sys.argv[2:] or SHAPES))
