"""The kernels find what a plain search finds, and their p-values mean what they say."""

import numpy as np
import pytest
from scipy import stats

from stream_detect.methods.scan import clusters, null_models
from stream_detect.methods.scan.clusters import Search, find_clusters
from stream_detect.methods.scan.null_models import PermutationModel, PoissonModel, TimeAdjustedPoissonModel
from stream_detect.methods.scan.p_values import early_stop, p_values
from stream_detect.methods.scan.zones import circular_zones, neighbour_zones, points_in_space
from tests.methods.scan import brute_force

MODELS = ["permutation", "weekday", "poisson", "time_adjusted"]


def made_up_map(random, regions, periods, mean, strata=1):
    """Return points, cases with no cluster, and person-time. The last two regions lie at the same point."""
    points = points_in_space(50 + random.random(regions), 10 + random.random(regions))
    points[-1] = points[-2]
    people = np.repeat(random.lognormal(0, 0.7, (1, regions, strata)), periods, axis=0)
    return points, random.poisson(mean * people * np.arange(1, strata + 1)).astype(float), people


def model_of(name, cases, people, random):
    if name == "poisson":
        return PoissonModel(cases, people, 1)
    if name == "time_adjusted":
        return TimeAdjustedPoissonModel(cases, people)
    return PermutationModel(cases, 7 if name == "weekday" else 1, random)


def plain_expected(name, cases, people):
    if name in ("permutation", "weekday"):
        return brute_force.permutation_expected(cases, 7 if name == "weekday" else 1)
    expected = (people * cases.sum(axis=(0, 1)) / people.sum(axis=(0, 1))).sum(axis=2)
    return expected if name == "poisson" else expected * (cases.sum(axis=(1, 2)) / expected.sum(axis=1))[:, None]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("mean", "max_share", "max_km", "secondary"),
    [(0.05, 0.5, None, "disjoint"), (2, 0.3, None, "centre_outside"), (30, 0.5, 40, "disjoint")],
)
def test_the_clusters_are_those_of_a_plain_search(name, mean, max_share, max_km, secondary):
    random = np.random.default_rng([MODELS.index(name), int(mean)])
    points, cases, people = made_up_map(random, 17, 21, mean, strata=2)
    cases[-2:, :3, 0] += 1
    expected, windows = plain_expected(name, cases, people), range(2, 6)
    zones = brute_force.zones(points, expected, max_share, max_km)
    plain = brute_force.cylinders(cases.sum(axis=2), expected, zones, windows, name == "time_adjusted")
    wanted = brute_force.clusters(plain, secondary)

    search = Search(model_of(name, cases, people, random), circular_zones(points, max_km), windows, max_share)
    found = list(search.clusters(secondary))
    assert search.model.expected == pytest.approx(expected)
    assert [(each.centre, sorted(each.regions), each.window) for each in found] == [each[1:] for each in wanted] != []
    assert [each.statistic for each in found] == pytest.approx([each[0] for each in wanted], abs=1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("mean", [0.03, 3, 20_000])
def test_the_bound_never_hides_a_replications_maximum(name, mean):
    random = np.random.default_rng(1)
    points, cases, people = made_up_map(random, 14, 14, mean)
    search = Search(model := model_of(name, cases, people, random), circular_zones(points), range(1, 4), 0.5)
    maxima, _ = search.null_maxima(12, [7])
    periods = model.replicate(np.random.default_rng([7, 0]), clusters._SIDE_BY_SIDE, 3)
    latest = np.array(list(periods), dtype=float)
    zones = list(brute_force.zones(points, model.expected, 0.5, None))
    for lane, found in enumerate(maxima):
        wanted = max(
            brute_force.statistic(latest[:w, zone, lane].sum(), model.expected[-w:, zone].sum(), model.total(w))
            for _, zone in zones
            for w in search.windows
        )
        assert found == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("most_listed", [0, 10**6], ids=["counted", "listed"])
def test_a_permutation_keeps_the_totals_and_is_hypergeometric(most_listed, monkeypatch):
    monkeypatch.setattr(null_models, "_LISTED_CASES_IN_A_CELL", most_listed)
    random = np.random.default_rng(2)
    cases = made_up_map(random, 4, 5, 3)[1]
    drawn = np.array(list(PermutationModel(cases, 1, random).replicate(random, 2000, 5)))[::-1]
    assert (drawn.sum(axis=0) == cases.sum(axis=0)).all()
    assert (drawn.sum(axis=1) == cases.sum(axis=1)).all()
    law = stats.hypergeom(int(cases.sum()), int(cases[:, 0].sum()), int(cases[-2:].sum()))
    assert drawn[-2:, 0].sum(axis=0).mean() == pytest.approx(law.mean(), abs=4 * law.std() / 2000**0.5)
    assert drawn[-2:, 0].sum(axis=0).std() == pytest.approx(law.std(), rel=0.07)


def most_likely_p_values(name, data_sets, missing=None):
    random, found = np.random.default_rng(3), []
    points, _, people = made_up_map(random, 12, 14, 1)
    zones = circular_zones(points)
    for number in range(data_sets):
        cases = random.poisson(1.5 * people).astype(float)
        if missing:
            cases[missing(random)] = np.nan
        search = Search(model_of(name, cases, people, random), zones, range(1, 4), 0.5)
        found.append(next(find_clusters(search, "disjoint", 99, "monte_carlo", [number]))[1].chosen)
    return np.array(found)


@pytest.mark.parametrize("name", MODELS)
def test_without_an_outbreak_the_p_values_are_uniform(name):
    assert stats.kstest(most_likely_p_values(name, 250) - 0.005, "uniform").pvalue > 0.01


@pytest.mark.parametrize("name", MODELS)
def test_missing_counts_do_not_make_the_p_values_too_small(name):
    def missing(random):
        cells = random.random((14, 12)) < 0.05
        cells[-2:, :5] = cells[4] = True
        return cells

    assert stats.kstest(most_likely_p_values(name, 150, missing), "uniform", alternative="greater").pvalue > 0.01


def test_the_number_of_threads_changes_no_replication(monkeypatch):
    monkeypatch.setattr(clusters, "_WORTH_A_THREAD", 1)
    points, cases, _ = made_up_map(random := np.random.default_rng(4), 20, 10, 2)
    search, results = Search(PermutationModel(cases, 1, random), circular_zones(points), range(1, 4), 0.5), []
    ordinary = np.quantile(search.null_maxima(999, [0])[0], 0.85)
    for threads in (1, 3):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        (whole, _), (start, stopped) = search.null_maxima(999, [1]), search.null_maxima(999, [1], ordinary)
        assert stopped
        assert 128 < len(start) < len(whole) == 999
        results.append((whole.tolist(), start.tolist()))
    assert results[0] == results[1]


def test_the_default_p_value_is_the_rank_or_gumbels_or_that_of_an_early_stop():
    maxima = stats.gumbel_r(5, 1).ppf((np.arange(999) + 0.5) / 999)
    assert p_values(maxima[-20], maxima, "default", False).chosen == 21 / 1000
    assert p_values(maxima[-20], maxima, "gumbel", False).chosen == pytest.approx(0.0195, rel=0.03)
    assert p_values(20, maxima, "default", False).chosen == pytest.approx(np.exp(-15), rel=0.06)
    assert p_values(20, maxima, "monte_carlo", False).chosen == 0.001
    assert p_values(1000, maxima, "default", False).chosen == 1e-17
    assert p_values(3, np.zeros(999), "default", False).chosen == 0.001
    every_fourth = np.tile([0.0, 0, 0, 9], 250)
    assert early_stop(every_fourth, 9) == 200
    assert early_stop(every_fourth, 9.1) is None
    assert p_values(9, every_fourth[:200], "default", True).chosen == 0.25


def test_zones_grow_along_borders_and_never_reach_an_island():
    zones = neighbour_zones([[3], [0], [], [4], []])
    assert zones.reach.tolist() == [4, 4, 1, 4, 4]
    assert [zones.nearest[centre, :4].tolist() for centre in (0, 4)] == [[0, 1, 3, 4], [4, 3, 0, 1]]
