"""Compiled code is cached where it can be, and gives the same numbers as plain code on any number of threads."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import stream_detect
from stream_detect import detect
from stream_detect.methods.numerics.vector_math import exp, log1p
from tests.support.series import side_by_side

# Starting numba is slow, so one process does it once and then forks a child for each home folder that it is given.
USE_A_KERNEL = """
import gc; gc.disable()
import os, sys, numba, numpy as np, scipy.special
numba.njit(lambda: 0)()

for home in sys.argv[1:]:
    if not os.fork():
        os.environ.update(HOME=home, XDG_CACHE_HOME=home)
        from stream_detect.methods.numerics import negative_binomial as module
        quantile = module.upper_quantile(0.05, np.array([10.0]), np.array([2.0]))[0]
        print(quantile, len(module._add_up.stats.cache_hits), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0
os._exit(0)
"""


def test_a_read_only_install_caches_in_the_users_folder_and_works_even_without_one(tmp_path):
    package = tmp_path / "stream_detect"
    shutil.copytree(Path(stream_detect.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "methods" / "numerics" / "__pycache__"
    blocked.touch()  # A file in the folder's place stops root too, which permissions would not.

    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", USE_A_KERNEL, blocked / "home", tmp_path / "home", tmp_path / "home"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment | {"PYTHONPATH": str(tmp_path)}, text=True)
    without_home, first, second = printed.splitlines()
    assert without_home == "18.0 0"
    assert [first, second] == ["18.0 0", "18.0 1"]


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    table = side_by_side(np.random.default_rng(0).poisson(np.geomspace(0.1, 100, 1000), (60, 1000)))
    detectors = [{"method": "improved_farrington", "years": 1}, {"method": "cusum", "train_periods": 52}]
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(detect(table, {"detector": detectors}, start=table["date"].max().date()))
    assert results[0]["upper"].notna().all()
    assert results[0].equals(results[1])


def test_exp_and_log1p_match_numpy():
    powers, numbers = np.linspace(-699, 699, 2001), np.geomspace(1e-30, 1e30, 2001)
    assert [exp(x) for x in powers] == pytest.approx(np.exp(powers).tolist(), rel=1e-13, abs=0)
    assert [log1p(x) for x in numbers] == pytest.approx(np.log1p(numbers).tolist(), rel=1e-14, abs=0)
    assert np.isnan(exp(np.nan))
