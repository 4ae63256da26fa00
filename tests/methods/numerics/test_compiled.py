"""Compiled code gives the same numbers as plain code on any number of threads."""

import numpy as np
import pytest

from stream_detect import detect
from stream_detect.methods.numerics.vector_math import log1p
from tests.support.series import side_by_side


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    table = side_by_side(np.random.default_rng(0).poisson(np.geomspace(0.1, 100, 1000), (60, 1000)))
    detectors = [{"method": "improved_farrington", "years": 1}, {"method": "cusum", "train_periods": 52}]
    monkeypatch.setattr("stream_detect.methods.numerics.chunks._MILLISECONDS_OF_A_THREAD", 1)
    results = []
    for threads in (1, 3):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        results.append(detect(table, {"detector": detectors}, start=table["date"].max().date()))
    assert results[0]["upper"].notna().all()
    assert results[0].equals(results[1])


def test_log1p_matches_numpy():
    numbers = np.geomspace(1e-30, 1e30, 2001)
    assert [log1p(x) for x in numbers] == pytest.approx(np.log1p(numbers).tolist(), rel=1e-14, abs=0)
