"""`improved_farrington` agrees with `farringtonFlexible` in R's `surveillance` package."""

import numpy as np
import pytest
from scipy import stats

from stream_detect import datasets, detect
from stream_detect.methods.numerics.negative_binomial import upper_quantile
from tests.support.series import assess, danish_deaths, reference

METHOD = {"method": "improved_farrington", "alpha": 0.01}


def assert_matches(ours, theirs, key, min_counts):
    both = theirs.merge(ours, left_on=["series", "date"], right_on=[key, "date"], suffixes=("_r", ""))
    assert len(both) == len(theirs)
    assert (both["status"] == "alarm").tolist() == (both["alarm"] == 1).tolist()
    sound = both[both["expected_r"] >= 0.02]  # R gives no figures where min_cases is not met.
    assert len(sound) >= min_counts
    np.testing.assert_allclose(sound["expected"], sound["expected_r"], rtol=1e-5)
    assert sound["upper"].tolist() == sound["upper_r"].tolist()
    # The p-value is the one output that shows the dispersion.
    extra = (sound["dispersion"] - 1).clip(lower=1e-8)
    tail = stats.nbinom.sf(sound["count"] - 1, sound["expected_r"] / extra, 1 / (1 + extra))
    np.testing.assert_allclose(sound["p_value"], tail, rtol=1e-5)


@pytest.mark.parametrize(("setting", "offset"), [("deaths_plugin", False), ("deaths_plugin_offset", True)])
def test_matches_r_on_danish_deaths(setting, offset):
    ours = danish_deaths(**METHOD, population_offset=offset)
    assert_matches(ours, reference("farrington_improved", setting), "age_group", min_counts=450)


def test_matches_r_on_newport():
    ours = detect(datasets.salmonella_newport(), {"detector": [METHOD | {"years": 4}]}, start="2011-01-01")
    assert_matches(ours, reference("farrington_improved", "newport_plugin"), "region", min_counts=40)


@pytest.mark.parametrize(("count", "status"), [(18, "ok"), (19, "alarm")])
def test_mean_10_and_variance_20_give_a_threshold_of_18(count, status):
    # Every window of seven weeks has a mean of 10, and the variance is near 20.
    history = np.resize([4, 15, 10, 5, 16, 8, 12], 266)
    result = assess([*history, count], last=1, method="improved_farrington", alpha=0.05, trend=False).iloc[0]
    assert (result["expected"], result["upper"], result["status"]) == (pytest.approx(10), 18, status)
    assert upper_quantile(0.05, np.array([10.0]), np.array([2.0])).tolist() == [18]


def test_a_season_with_no_counts_at_all_is_not_assessed():
    counts = np.full(270, 5.0)
    for year in range(1, 6):
        counts[269 - 52 * year - 4 : 269 - 52 * year + 5] = np.nan
    result = assess(counts, last=1, method="improved_farrington").iloc[0]
    assert result["status"] == "not_assessed"
    assert "some at this time of year" in result["reason"]
