"""Measure how long R's `surveillance` package takes, now and on this machine, for other benchmarks to compare with."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_SERIES, _WEEKS = 24, 13  # The CUSUM's baseline is fitted once in 13 weeks.


def mixed_counts(weeks: int, series: int, seed: int = 0) -> NDArray[np.int64]:
    """Return made-up counts, with one row for each week and one column for each series.

    The means run from one case in 20 weeks to 300 cases a week. Each series has a season, a trend and extra noise.
    """
    random, time = np.random.default_rng(seed), np.arange(weeks)[:, None]
    level = random.permutation(np.geomspace(0.05, 300, series))
    swing, phase, slope, extra = random.uniform([0, 0, -0.001, 0.01], [0.8, 2 * np.pi, 0.001, 2], (series, 4)).T
    mean = level * np.exp(swing * np.sin(2 * np.pi * time / 52.18 + phase) + slope * time)
    return random.negative_binomial(mean / extra, 1 / (1 + extra))


def r_seconds(methods: Sequence[str]) -> dict[str, float]:
    """Return R's processor seconds for one series and week of `farrington`, `improved_farrington` or `cusum`."""
    if not shutil.which("Rscript"):
        raise SystemExit("R is needed: apt-get install --no-install-recommends r-cran-surveillance r-cran-mass")
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder, "counts.txt"), mixed_counts(270 + _WEEKS, _SERIES), fmt="%d")
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(table), str(_WEEKS), *methods]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    return {name: float(seconds) for name, seconds in map(str.split, lines)}
