"""The quick look at two years spares most series the search, and never one that the search would examine."""

import numpy as np
import pytest

from stream_detect.methods.levels.screening import (
    WEEKS_SCREENED,
    accumulate,
    differs_from_last_year,
    may_differ_from_last_year,
)
from stream_detect.methods.levels.spans import LASTING_WEEKS, UNDER_WAY_WEEKS, WEEKS_READ, YEAR

SERIES = 1500


def is_examined(counts, people):
    known, sums = ~np.isnan(counts + people), np.zeros((4, WEEKS_READ + 1))
    accumulate(np.where(known, counts, 0), np.where(known, people, 0), sums)
    return any(differs_from_last_year(sums, WEEKS_READ, length) for length in (UNDER_WAY_WEEKS, LASTING_WEEKS, YEAR))


@pytest.mark.parametrize("per_head", [False, True])
def test_no_series_that_the_search_would_examine_is_ruled_out(per_head):
    random, weeks = np.random.default_rng(0), np.arange(WEEKS_READ)[:, None]
    people = np.exp(weeks * random.normal(0, 0.003, SERIES)) if per_head else np.ones((WEEKS_READ, SERIES))
    step = np.where(weeks >= WEEKS_READ - random.integers(4, 70, SERIES), random.lognormal(0, 0.4, SERIES), 1)
    counts = random.poisson(np.geomspace(0.05, 500, SERIES) * people * step).astype(float)
    gap = random.integers(WEEKS_READ - 130, WEEKS_READ, SERIES)
    counts[(gap <= weeks) & (weeks < gap + random.choice([0, 0, 3, 60], SERIES))] = np.nan

    examined = np.array([is_examined(*each) for each in zip(counts.T, people.T, strict=True)])
    kept = may_differ_from_last_year(counts[-WEEKS_SCREENED:], people[-WEEKS_SCREENED:] if per_head else None)
    assert 0.1 < examined.mean() < kept.mean() < 0.6
    assert kept[examined].all()


def test_steady_series_are_ruled_out():
    counts = np.random.default_rng(1).poisson(np.geomspace(0.01, 500, SERIES), (WEEKS_SCREENED, SERIES))
    assert may_differ_from_last_year(counts.astype(float), None).mean() < 0.01
