"""Check the kernels of local rises against their formulas, written out plainly."""

import numpy as np
import pytest
from scipy.special import xlogy

from stream_detect.methods.pooled.scores import zone_statistics
from stream_detect.methods.pooled.usual import Usual, factors_of
from stream_detect.methods.pooled.zones import zones_of
from stream_detect.model.geography import Position, Region


def signed_root(y, e, variance, share):
    scale = e / variance / (1 - share)
    return np.sign(y - e) * np.sqrt(2 * scale * (xlogy(y, y / e) - (y - e)))


def test_the_statistics_of_regions_and_zones_follow_the_formula():
    random, size = np.random.default_rng(1), 30
    codes = [f"{number:02}" for number in range(size)]
    zones = zones_of(dict.fromkeys(codes, Region()), {code: Position(*random.random(2)) for code in codes})
    e, phi, cases = random.uniform(0.2, 20, size), random.uniform(1, 3, size), random.uniform(50, 500, size)
    y = random.poisson(e * random.choice([1, 6], size, p=[0.9, 0.1])).astype(float)
    (z,), has_excess = zone_statistics(y[None], e[None], Usual(cases, phi[None]), zones, np.arange(size))

    variance, share = phi * e * (1 + e / cases), e / e.sum()
    capped = np.minimum(y, e + 3 * np.sqrt(variance) + 1)
    members = [zones.regions[begin:end] for begin, end in zip(zones.begin, zones.end, strict=True)]
    sums = np.array(
        [[(each[at]).sum() for each in (capped / phi, e / phi, variance / phi**2, share)] for at in members]
    )
    assert (capped < y).any()
    assert sorted(set(map(len, members))) == [2, 4, 8]
    assert z == pytest.approx([*signed_root(y, e, variance, share), *signed_root(*sums.T)], abs=1e-9)
    assert has_excess.tolist() == [*(y > e), *((y - e)[at].sum() > 0 for at in members)]


@pytest.mark.parametrize("odd_one", [np.nan, 0.0, 100_000.0])
def test_one_missing_silent_or_huge_region_hardly_moves_the_expected_counts_of_the_others(odd_one):
    y = np.array([*[1000.0] * 9, odd_one])
    due = np.full((1, 10), 25_000.0)
    assert factors_of(y[None], due, Usual(due[0], np.ones((1, 10))))[0] * 25_000 == pytest.approx(1000, rel=0.02)
