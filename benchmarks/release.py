"""Time commands beside the first release: `python -m benchmarks.release [PART...] [--country FOLDER REGIONS.csv]`.

small    `detect` on the demo's file, and on one series of four years, from start to exit by the clock.
country  `detect --episodes` on every file of FOLDER from 2015, in processor time. `benchmarks.country` describes
         FOLDER and REGIONS.csv.
first    `detect` and `demo` with an empty cache of kernels, by the clock. This part has no target.

Both versions run on their own defaults, in this Python environment. They take turns, and each figure is the median of
the rounds. The benchmark exits with 1 if `small` or `country` is less than 2 times as fast as the release.
"""

import argparse
import datetime as dt
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RELEASE, TARGET = "2c49e14", 2.0
DEMO_FILE = ROOT / "stream_detect" / "datasets" / "salmonella_newport.csv"
PARTS = ("small", "country", "first")
ROWS_READ = re.compile(r"^(.+): ([\d,]+) rows, read as", re.MULTILINE)
ASSESSED = re.compile(
    r"^(multiscale|cusum), (\S+ to \S+): .* in ([\d,]+) assessments(?:; ([\d,]+) not assessed)?", re.MULTILINE
)


class Run(NamedTuple):
    clock: float
    processor: float
    notes: str


def run(source: Path, arguments: Sequence[object], **variables: str) -> Run:
    """Run the command from the package in the folder `source`. Its output files go to a temporary folder."""
    environment = os.environ | variables | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    environment.pop("STREAM_DETECT_CONFIG", None)
    command = [sys.executable, "-m", "stream_detect", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        processor, clock = processor_seconds(), time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        result = Run(time.perf_counter() - clock, processor_seconds() - processor, done.stderr)
    if done.returncode:
        sys.exit(f"The command failed in {source}:\n{done.stderr}")
    return result


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def work_done(notes: str) -> dict[str, object]:
    """Return how many rows were read from each file, and what the detectors that both versions have were given."""
    work: dict[str, object] = dict(ROWS_READ.findall(notes))
    for method, periods, *numbers in ASSESSED.findall(notes):
        work[method] = periods, sum(int(number.replace(",", "") or 0) for number in numbers)
    return work


def compare(title: str, release: Path, arguments: Sequence[object], measure: str, rounds: int) -> bool:
    """Print both times by the `measure`, which is a field of `Run`, and return whether the target is met."""
    pairs = []
    for _ in range(rounds):
        old, new = run(release, arguments), run(ROOT, arguments)
        if work_done(old.notes) != work_done(new.notes) or "multiscale" not in work_done(new.notes):
            sys.exit(f"The two versions did not do the same job.\n\nReleased:\n{old.notes}\nNow:\n{new.notes}")
        pairs.append((getattr(old, measure), getattr(new, measure)))
    ratios = [before / after for before, after in pairs]
    before, after = map(median, zip(*pairs, strict=True))
    print(
        f"{title}, {measure} time: released {before:.2f} s, now {after:.2f} s, {median(ratios):.2f} times as fast "
        f"({min(ratios):.2f} to {max(ratios):.2f} in {rounds} rounds)",
        flush=True,
    )
    return median(ratios) >= TARGET


def warm_up(release: Path, arguments: Sequence[object]) -> None:
    """Let both versions compile their kernels and their bytecode."""
    for source in (release, ROOT):
        run(source, arguments)


def small(release: Path, scratch: Path, rounds: int) -> bool:
    weeks = np.arange(4 * 52)
    counts = np.random.default_rng(0).poisson(10 + 4 * np.sin(2 * np.pi * weeks / 52))
    rows = [f"{dt.date(2018, 1, 1) + dt.timedelta(weeks=week)},{count}\n" for week, count in enumerate(counts)]
    (one_series := scratch / "one_series.csv").write_text("date,count\n" + "".join(rows))
    met = True
    for path in (one_series, DEMO_FILE):
        warm_up(release, ["detect", path])
        met &= compare(path.name, release, ["detect", path], "clock", rounds)
    return met


def country(release: Path, scratch: Path, folder: Path, regions: Path, rounds: int) -> bool:
    files = sorted(folder.resolve().glob("*.csv*"))
    (config := scratch / "country.toml").write_text(f"[series]\nregions = {json.dumps(str(regions.resolve()))}\n")
    arguments = ["detect", *files, "--config", config, "--from", "2015-01-01", "--episodes", "episodes.csv"]
    warm_up(release, [*arguments, "--to", "2015-06-30"])
    return compare(f"{folder.name}, from 2015", release, arguments, "processor", rounds)


def first() -> None:
    for arguments in (["detect", DEMO_FILE], ["demo"]):
        with tempfile.TemporaryDirectory() as cache:
            empty, full = (run(ROOT, arguments, NUMBA_CACHE_DIR=cache) for _ in range(2))
        print(
            f"{arguments[0]}: the first run takes {empty.clock:.1f} s ({empty.processor:.1f} s of processor time), "
            f"and the second {full.clock:.1f} s",
            flush=True,
        )


def unpack_release(folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", RELEASE, "stream_detect"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, every part that has its files")
    parser.add_argument("--country", nargs=2, type=Path, metavar=("FOLDER", "REGIONS.csv"))
    parser.add_argument("--release", type=Path, metavar="FOLDER", help=f"a checkout of {RELEASE}; by default, from git")
    parser.add_argument("--rounds", type=int, help="by default, 9 for `small` and 3 for `country`")
    given = parser.parse_args()
    parts = given.parts or [part for part in PARTS if given.country or part != "country"]
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if "country" in parts and not given.country:
        parser.error("the part `country` needs --country FOLDER REGIONS.csv")
    if given.release and not (given.release / "stream_detect").is_dir():
        parser.error(f"{given.release} has no folder stream_detect")
    met = {}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        release = given.release.resolve() if given.release else unpack_release(scratch)
        if "small" in parts:
            met["small"] = small(release, scratch, given.rounds or 9)
        if "country" in parts:
            met["country"] = country(release, scratch, *given.country, given.rounds or 3)
    if "first" in parts:
        first()
    for part, is_met in met.items():
        print(f"{part}: {TARGET:g} times as fast as the release: {'met' if is_met else 'MISSED'}")
    sys.exit(not all(met.values()))


if __name__ == "__main__":
    main()
