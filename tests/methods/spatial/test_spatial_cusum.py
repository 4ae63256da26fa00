"""`spatial_cusum` reproduces the results of its paper, and works on large maps and with missing or new regions."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stream_detect import InputError, InputWarning, datasets, detect
from stream_detect.methods.spatial.in_control_charts import CELLS, GRID_FIELDS, ChartStep, advance_exact
from tests.support.series import DATA, side_by_side, square_map

STATES = {"regions": str(Path(datasets.__file__).with_name("german_states.csv"))}


def spatial(table, series, start=None, end=None, **options):
    config = {"series": series, "detector": [{"method": "spatial_cusum", **options}]}
    return detect(table, config, start=start, end=end)


def on_map(counts, series, **options):
    """Return the regions' assessments after the training periods."""
    table = side_by_side(counts)
    start = table["date"].iloc[options.get("train_periods", 104)].date()
    return spatial(table, series, start, **options).query("region != '*'")


@cache
def newport_alarms(end=None, **options):
    result = spatial(datasets.salmonella_newport(), STATES, "2006-01-02", end, **options)
    return result.query("status == 'alarm'")


@pytest.mark.parametrize(
    "options", [{"cap": 0, "fdr": "storey", "end": "2011-W45"}, {"cap": 0}, {"cap": 6}, {"cap": "auto"}]
)
@pytest.mark.filterwarnings("ignore:.*cap = 6 keeps")
def test_pooling_finds_the_newport_outbreak_in_15_states_at_once(options):
    alarms = newport_alarms(**options)
    others = set(datasets.german_states()["region"]) - {"DE-SL"}
    assert len(others) == 15
    assert others <= set(alarms.query("period == '2011-W45'")["region"])
    assert not alarms["period"].between("2011-W40", "2011-W44").any()


def test_unpooled_bavaria_is_a_year_late():
    alarms = newport_alarms("2013-W05", cap=0, pool=False, fdr="bh").query("region == 'DE-BY' and period >= '2011-W45'")
    assert (alarms["date"].min() - pd.Timestamp("2011-11-07")).days / 7 == pytest.approx(53, abs=2)


@pytest.mark.filterwarnings("ignore:.*cap = 6 keeps")
def test_a_cap_lets_the_charts_fall_after_the_outbreak():
    away = {cap: (~newport_alarms(cap=cap)["period"].between("2011-W44", "2011-W52")).sum() for cap in (0, 6, "auto")}
    assert away[6] == pytest.approx(135, rel=0.15)
    assert away["auto"] < away[0] / 2


@pytest.mark.parametrize(
    ("options", "share", "delay"),
    [({"fdr": "storey"}, 0.83, 1.1), ({"fdr": "by"}, 0.66, 1.6), ({"fdr": "bh", "pool": False}, 0.35, 8.6)],
)
def test_the_grid_simulation_of_the_paper(tmp_path, options, share, delay):
    runs, training = 40, 104
    raised = np.pad(np.pad([[6.0]], 1, constant_values=5.5), 1, constant_values=4.6)
    raised[::4, ::4] = 4.4
    means = np.vstack([np.full((training + 50, 25), 4.0), np.tile(raised.ravel(), (50, 1))])
    random = np.random.default_rng(2016)
    table = pd.concat(side_by_side(random.poisson(means)).assign(condition=f"run{run}") for run in range(runs))
    start, grid = table["date"].iloc[training].date(), square_map(tmp_path / "grid.csv", 5)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # One run in fifty looks overdispersed.
        result = spatial(table, grid, start, shift=1.5, cap=0, null="poisson", **options).query("region != '*'")
    alarm = (result["status"] == "alarm").to_numpy().reshape(100, runs, 25)
    assert alarm[:50].sum() < 0.05 * alarm.sum()
    assert alarm[50:].mean() == pytest.approx(share, abs=0.04)
    delays = alarm[50:, :, 12].argmax(axis=0)
    assert delays.mean() == pytest.approx(delay, abs=3 * delays.std() / np.sqrt(runs))


@pytest.mark.parametrize(("mean", "ratio", "cap"), [(0.05, 1, 5), (2, 1, np.inf), (30, 6, np.inf), (2000, 400, 9000)])
def test_exact_p_values_match_a_simulation(mean, ratio, cap):
    distribution = stats.poisson(mean) if ratio == 1 else stats.nbinom(mean / (ratio - 1), 1 / ratio)
    random, allowance = np.random.default_rng(1), 0.5 * mean / np.log(1.5)
    masses, grids = np.zeros((200, CELLS), dtype=np.float32), np.zeros((200, GRID_FIELDS))
    counts, charts, same = distribution.rvs((20, 100_000), random_state=random).astype(float), [0.0], np.ones(200)
    for count in counts:
        charts.append(np.clip(charts[-1] + count - allowance, 0, cap))
    high = np.argsort(-charts[-1])[np.geomspace(500, 20_000, 200).astype(int)]  # Their p-values are 0.005 to 0.2.
    for count, chart in zip(counts, charts[1:], strict=True):
        step = ChartStep(count[high], allowance * same, cap * same, chart[high])
        p_values = advance_exact(masses, grids, step, mean * same, ratio * same)
    simulated = [np.mean(chart >= value - 1e-9) for value in chart[high]]
    np.testing.assert_allclose(p_values, simulated, rtol=0.15)


def test_the_first_poisson_p_value_is_the_tail_of_the_pooled_count(tmp_path):
    counts = np.array([[2] * 4] * 104 + [[9, 8, 7, 6]])
    result = on_map(counts, square_map(tmp_path / "map.csv", 2), null="poisson", cap=0)
    assert result["expected"].tolist() == pytest.approx([2] * 4)
    assert result["p_value"].tolist() == pytest.approx([stats.poisson.sf(29, 8)] * 4, rel=1e-4)


@pytest.mark.parametrize("extra_variance", [0, 1])
def test_one_outbreak_among_3000_regions_is_found_and_little_else(tmp_path, extra_variance):
    random = np.random.default_rng(3000)
    people = random.integers(5_000, 200_000, 55 * 55)
    means = np.tile(people / 100_000, (104 + 12, 1))
    counts = random.poisson(random.gamma(means) if extra_variance else means)
    centre = 27 * 55 + 27
    counts[-2:, centre] += 50
    alarms = on_map(counts, square_map(tmp_path / "map.csv", 55, people)).query("status == 'alarm'")
    near = alarms["region"].isin([f"r{centre + 55 * down + across}" for down in (-1, 0, 1) for across in (-1, 0, 1)])
    assert near[alarms["date"] == alarms["date"].max()].sum() == 9
    assert (~near).sum() <= stats.binom.ppf(0.99, len(alarms), 0.05)
    assert alarms["date"].nunique() <= 3


def test_a_cap_that_no_region_can_alarm_under_is_pointed_out(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3, (106, 900))
    counts[-2:, 465] += 30
    with pytest.warns(InputWarning, match="cap = 6 keeps regions of 'cases' from alarming"):
        assert "alarm" not in on_map(counts, square_map(tmp_path / "map.csv", 30), cap=6)["status"].tolist()


def test_overdispersed_counts_bring_a_warning_with_a_poisson_null(tmp_path):
    random, grid = np.random.default_rng(0), square_map(tmp_path / "map.csv", 3)
    with pytest.warns(InputWarning, match="overdispersed .their variance is (2.9|3.[01]) times"):
        on_map(random.negative_binomial(2, 1 / 3, (105, 9)), grid, null="poisson")
    with warnings.catch_warnings(action="error"):
        on_map(random.poisson(4, (105, 9)), grid, null="poisson")


def test_a_seed_that_has_no_effect_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match="seed has no effect"):
        on_map(np.ones((105, 4)), square_map(tmp_path / "map.csv", 2), null="poisson", seed=3)


def test_neighbours_count_by_their_weights_and_a_region_without_cases_can_alarm(tmp_path):
    path = tmp_path / "map.csv"
    path.write_text("region,population,neighbours,neighbour_weights\nr0000,9,r0001,0.5\nr0001,9,,\n")
    result = on_map(np.array([[2, 2]] * 104 + [[0, 40]]), {"regions": str(path)}, cap=0)
    assert result["statistic"].tolist() == pytest.approx([20 - 6 / np.log(3), 40 - 4 / np.log(3)])
    assert result["status"].tolist() == ["alarm", "alarm"]
    path.write_text("region,population,neighbours,neighbour_weights\nr0000,9,r0001,0.5 1\n")
    with pytest.raises(InputError, match="row 2: neighbour_weights must hold one weight for each"):
        on_map(np.ones((105, 1)), {"regions": str(path)})


def test_a_missing_region_is_left_out_of_its_neighbours_pools(tmp_path):
    counts = np.array([[2.0] * 4] * 104 + [[np.nan, 9, 9, 9]])
    result = on_map(counts, square_map(tmp_path / "map.csv", 2), cap=0)
    assert result["status"].tolist() == ["not_assessed", "alarm", "alarm", "alarm"]
    assert result["statistic"].iloc[1] == pytest.approx(27 - 12 / np.log(3))


def test_a_region_that_appears_later_joins_the_map():
    table = side_by_side(np.random.default_rng(0).poisson(3, (30, 3)))
    late = pd.DataFrame({"date": table["date"].iloc[-2:], "count": 20, "region": "new"})
    result = spatial(pd.concat([table, late]), {}, baseline="glm", pool=False, train_periods=20, harmonics=0)
    assert result.query("region == 'new'")["status"].tolist() == ["alarm", "alarm"]
    assert set(result.query("region == '*'")["reason"]) == {"is not a region on the map"}


def test_a_region_that_appears_while_no_refit_is_possible_does_not_stop_the_others():
    table = side_by_side(np.random.default_rng(0).poisson(3, (50, 3)))
    late = pd.DataFrame({"date": table["date"].iloc[-1:], "count": 20, "region": "new"})
    options = {"baseline": "glm", "pool": False, "train_periods": 20, "exclude": [["2010-06-01", "2011-06-01"]]}
    result = spatial(pd.concat([table, late]), {}, harmonics=0, trend=False, **options).tail(4).set_index("region")
    assert result["status"].tolist() == ["not_assessed", "ok", "ok", "ok"]
    assert result.loc["new", "reason"] == "needs counts in 10 of its 20 training weeks"


def test_the_seasonal_baseline_quiets_the_ordinary_influenza_winters():
    def by_winter(**options):
        districts = {"regions": str(DATA / "southern_german_districts.csv")}
        result = spatial(DATA / "influenza_districts.csv", districts, train_periods=208, **options)
        return (result["status"] == "alarm").groupby((result["date"] + pd.Timedelta(days=150)).dt.year).sum()

    flat, seasonal = by_winter(), by_winter(baseline="glm")
    assert (flat.loc[2005:2008] > 400).all()
    assert seasonal.sum() < flat.sum() / 5
    assert seasonal[2006] < 50 < 200 < seasonal[2007]  # 2006 was a mild winter, and 2007 the largest so far.
