"""Values and pairs are numbered as pandas numbers them."""

import numpy as np
import pandas as pd
import pytest

from stream_detect.ingest.factorize import PairFactorizer, factorize


def test_values_are_numbered_in_the_order_in_which_they_first_occur():
    for values in (np.random.default_rng(0).integers(-50, 50, 300) << 40, np.empty(0, dtype=np.int64)):
        assert [part.tolist() for part in factorize(values)] == [part.tolist() for part in pd.factorize(values)]


@pytest.mark.parametrize("most_unindexed", [0, 20, 1000])
def test_a_pair_keeps_its_number_when_a_block_is_too_wide_for_the_table(monkeypatch, most_unindexed):
    monkeypatch.setattr("stream_detect.ingest.factorize._MOST_UNINDEXED", most_unindexed)
    random, pairs = np.random.default_rng(0), PairFactorizer()
    blocks = [random.integers(9, size=(2, 30), dtype=np.int32) for _ in range(6)]
    blocks[2][:, 0] = blocks[4][:, 5] = 100_000
    numbers = np.concatenate([pairs.numbers(*block) for block in blocks])
    assert numbers.tolist() == pd.MultiIndex.from_arrays(np.hstack(blocks)).factorize()[0].tolist()
