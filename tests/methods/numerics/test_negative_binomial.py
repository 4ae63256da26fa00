"""The negative binomial tails, quantiles and outcomes agree with SciPy."""

import numpy as np
import pytest
from scipy import stats

from stream_detect.methods.numerics.negative_binomial import at_least, outcomes, upper_quantile


def poisson_quantile(alpha, mean):
    """Add probabilities up, because SciPy's quantile is inexact far out in the tail of a large mean."""
    counts = np.arange(int(mean + 10 * mean**0.5 + 30), int(mean) - 2, -1)
    return counts[np.argmax(stats.poisson.pmf(counts, mean).cumsum() > alpha)]


@pytest.mark.parametrize("alpha", [0.4, 0.005, 1e-9])
def test_quantiles_and_tails_match_scipy_from_tiny_means_to_huge(alpha):
    mean, ratio = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.02, 1e9, 40), [1, 1.001, 2, 30, 5000]))
    wide = ratio > 1
    expected = np.empty(len(mean))
    expected[~wide] = [poisson_quantile(alpha, value) for value in mean[~wide]]
    expected[wide] = stats.nbinom.isf(alpha, mean[wide] / (ratio[wide] - 1), 1 / ratio[wide])
    quantile = upper_quantile(alpha, mean, ratio)
    np.testing.assert_array_equal(quantile, expected)
    assert (at_least(quantile + 1, mean, ratio) <= alpha).all()
    assert (at_least(quantile, mean, ratio) > alpha).all()


def test_tails_match_scipy_whether_they_are_added_up_or_not():
    count, mean, ratio = np.meshgrid([0, 1, 2, 7, 40, 590, 1300, np.nan], [0.02, 1, 35, 599, 1250], [1.001, 2, 300])
    expected = stats.nbinom.sf(count - 1, mean / (ratio - 1), 1 / ratio)
    np.testing.assert_allclose(at_least(count, mean, ratio), expected, rtol=1e-9, atol=1e-200)


@pytest.mark.parametrize("mean", [1e-4, 0.7, 90, 5e4, 1e9])
@pytest.mark.parametrize("ratio", [1, 1.5, 40, 5000])
def test_outcomes_have_the_mean_and_the_variance_of_their_distribution(mean, ratio):
    counts, masses, _ = outcomes(np.array([float(mean)]), np.array([float(ratio)]))
    assert masses @ counts == pytest.approx(mean, rel=1e-3)
    assert masses @ (counts - mean) ** 2 == pytest.approx(mean * ratio, rel=2e-3)
    if mean < 1 and ratio == 1:
        np.testing.assert_allclose(masses, stats.poisson.pmf(counts, mean), rtol=1e-12)
