"""The results of a series are the same to the last bit, whichever other series are worked out with it."""

import numpy as np
import pytest

from stream_detect.methods.base import History
from stream_detect.methods.farrington.improved import ImprovedFarrington
from stream_detect.methods.farrington.original import Farrington
from stream_detect.methods.farrington.quasi_poisson import fit_quasi_poisson
from stream_detect.methods.numerics.count_regression import fit_counts
from stream_detect.methods.numerics.negative_binomial import at_least, upper_quantile

WEEKS, SERIES = 270, 150


def varied_counts(random):
    """Return empty, sparse and dense series, with trends, outbreaks and gaps, so that neighbours differ in steps."""
    mean = random.permutation(np.geomspace(0.002, 1e5, SERIES)) * np.exp(
        np.outer(np.arange(WEEKS), random.normal(0, 0.004, SERIES))
    )
    counts = random.poisson(mean * random.gamma(4, 1 / 4, mean.shape)).astype(float)
    counts[random.integers(WEEKS, size=SERIES), np.arange(SERIES)] += random.choice([0, 0, 5, 500], SERIES)
    counts[random.random(counts.shape) < random.choice([0, 0, 0.1, 0.55], SERIES)] = np.nan
    return counts


def assert_same_in_any_batch(fit, random):
    whole = fit(np.arange(SERIES))
    assert np.isfinite(whole[0]).mean() > 0.6
    for size in (1, 7, 16, 37):
        for columns in np.split(random.permutation(SERIES), range(size, SERIES, size)):
            np.testing.assert_array_equal(fit(columns), whole[:, columns])


@pytest.mark.parametrize("with_population", [False, True])
@pytest.mark.parametrize("method", [Farrington, ImprovedFarrington])
def test_the_farrington_regressions(method, with_population):
    random = np.random.default_rng(0)
    baseline = method(method.Options()).baseline(History.from_counts(varied_counts(random)))
    counts, _ = baseline.sample(np.arange(SERIES))
    exposure = random.uniform(0.8, 1.2, counts.shape)

    def fit(columns):
        people = exposure[:, columns] if with_population else None
        return np.array(fit_quasi_poisson(baseline.model, counts[:, columns], people))

    assert_same_in_any_batch(fit, random)


def test_the_negative_binomial_baseline():
    random, time = np.random.default_rng(0), np.arange(-WEEKS, 0)
    counts = varied_counts(random)
    counts[random.integers(WEEKS, size=(20, SERIES)), np.arange(SERIES)] = 1  # The method fits no emptier series.
    design = np.column_stack([np.ones(WEEKS), time / WEEKS, np.sin(time / 8.3), np.cos(time / 8.3)])
    covariate, offset = random.normal(0, 0.1, (2, WEEKS, SERIES))

    def fit(columns):
        return np.vstack(fit_counts(counts, design, [0, 1, 2, 3, 4], columns, covariate, np.exp(offset)))

    assert_same_in_any_batch(fit, random)


def test_negative_binomial_quantiles_and_tails():
    random = np.random.default_rng(0)
    mean, ratio = random.permutation(np.geomspace(0.02, 2000, SERIES)), random.choice([1, 1.5, 40], SERIES)
    count = random.poisson(mean * random.gamma(4, 1 / 4, SERIES)).astype(float)

    def fit(columns):
        distribution = mean[columns], ratio[columns]
        return np.array([upper_quantile(0.005, *distribution), at_least(count[columns], *distribution)])

    assert_same_in_any_batch(fit, random)
