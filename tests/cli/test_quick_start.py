"""A small `detect` leaves the slow modules unimported, and whatever does need them still gets them whole."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import datasets
from stream_detect.cli import main
from stream_detect.ingest.hl7.visit_ids import KEY_VARIABLE
from tests.support.files import written
from tests.support.hl7_messages import batch, one_stay

SLOW = {
    *("numba", "pandas", "matplotlib", "statsmodels", "shapely", "holidays", "hl7", "rich"),
    *("aiohttp", "aiokafka", "faust", "redis"),
    *("scipy.linalg", "scipy.ndimage", "scipy.optimize", "scipy.sparse", "scipy.spatial", "scipy.stats"),
    "scipy.special._basic",  # This stands for the part of scipy.special that is written in Python.
    "pyarrow.vendored.docscrape",  # This stands for the same part of pyarrow.compute.
}
DETECT = """
import json, sys
from stream_detect.cli import main
main(["detect", *sys.argv[1:]], standalone_mode=False)
print(json.dumps(list(sys.modules)))
"""


def detect_in_a_new_process(*arguments):
    """Check that a new process prints what this one does, which has imported everything. Return what it imported."""
    arguments = [*map(str, arguments), "--format", "json"]
    here = CliRunner().invoke(main, ["detect", *arguments])
    assert here.exit_code == 0, here.output
    there = subprocess.run([sys.executable, "-c", DETECT, *arguments], capture_output=True, text=True)
    assert there.stderr == here.stderr
    *alarms, modules = there.stdout.splitlines()
    assert alarms == here.stdout.splitlines()
    return set(json.loads(modules))


def test_a_small_file_needs_no_slow_module(tmp_path):
    weeks = pd.date_range("2018-01-01", periods=290, freq="7D")
    counts = np.random.default_rng(0).poisson(3 + 200 * np.cos(np.arange(290) * np.pi / 52) ** 20)
    seasonal = written(tmp_path, pd.DataFrame({"date": weeks, "count": counts}).to_csv(index=False), "influenza.csv")
    newport = Path(datasets.__file__).with_name("salmonella_newport.csv")
    for path, start, end in ((seasonal, "2023-01-02", "2023-03-06"), (newport, "2011-10-03", "2011-11-14")):
        imported = detect_in_a_new_process(path, "--from", start, "--to", end, "--episodes", tmp_path / "episodes.csv")
        assert "scipy.special" in imported
        assert imported & SLOW == set()


TIMES = pd.date_range("2024-03-03 23:30:00.000000001", periods=3, freq="7D")
NEED_PANDAS = {
    "nanoseconds.parquet": lambda: pd.DataFrame({"date": TIMES, "source": TIMES, "count": 1}).to_parquet(),
    "zoned.parquet": lambda: pd.DataFrame({"date": TIMES.tz_localize("America/Lima")}).to_parquet(),
    "batch.hl7": lambda: batch(*one_stay()),
}


@pytest.mark.parametrize("name", NEED_PANDAS)
def test_a_file_that_needs_pandas_is_read_as_ever(tmp_path, monkeypatch, name):
    monkeypatch.setenv(KEY_VARIABLE, "a secret that is long enough")
    config = written(tmp_path, '[[syndrome]]\nname = "gi"\nwords = ["vomit*"]\n', "monitor.toml")
    assert "pandas" in detect_in_a_new_process(written(tmp_path, NEED_PANDAS[name](), name), "--config", config)


def test_the_rest_of_scipy_and_pyarrow_is_there_when_it_is_asked_for():
    script = """
from stream_detect.cli.quick_start import start_quickly
start_quickly()
from scipy.special import ndtr
import pyarrow.compute, scipy.special, scipy.stats
assert pyarrow.compute.sum([1, 2]).as_py() == 3
print(ndtr(0), scipy.special.comb(4, 2), scipy.stats.poisson.median(3), hasattr(scipy.special, "no_such_name"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0.5 6.0 3.0 False\n"
