"""What a user of `method = "scan"` sees. tests/methods/scan compares the kernels with a plain search."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from stream_detect import InputError
from stream_detect.config.settings_file import build_settings, load_settings
from stream_detect.methods.scan import region_map
from stream_detect.monitor.scan import detector
from tests.support.deployment import ROOT
from tests.support.grid_map import CODES, CORNER, MONDAYS, SCAN, Scanned, cases, regions, settings_text

MODELS = ["permutation", "poisson", "poisson_time_adjusted"]
SOUTH = CODES[18:]


def members(cluster):
    return sorted(cluster["regions"].split())


@pytest.mark.parametrize("model", MODELS)
def test_an_outbreak_that_is_spread_over_neighbours_is_one_cluster_and_one_episode(tmp_path, model):
    table = cases(extra=7)
    found = Scanned(tmp_path, table, SCAN | {"model": model})
    ((_, cluster),) = found.alarms.iterrows()
    inside = table[table["region"].isin(CORNER) & (table["date"] >= MONDAYS[-2])]
    assert list(found.clusters) == [
        "method",
        "condition",
        "period",
        "rank",
        "centre",
        "regions",
        "start",
        "count",
        "expected",
        "statistic",
        "p_value",
        "recurrence_days",
        "status",
    ]
    assert (members(cluster), cluster["start"], cluster["period"]) == (CORNER, "2020-06-08", "2020-W25")
    assert cluster["count"] == inside["count"].sum()
    assert cluster["recurrence_days"] == 7 / cluster["p_value"] > 7000
    assert sorted(found.assessments.query("status == 'alarm'")["region"]) == CORNER
    ((_, episode),) = found.episodes.iterrows()
    assert (members(episode), episode["cases"], episode["paged"]) == (CORNER, cluster["count"], "2020-W25")
    assert episode["expected"] == pytest.approx(cluster["expected"])


def test_the_most_likely_cluster_is_listed_even_when_it_is_ordinary(tmp_path):
    found = Scanned(tmp_path, cases(), start="2020-W21")
    assert found.clusters[["rank", "status"]].values.tolist() == [[1, "ok"]] * 5
    assert found.episodes.empty


def test_a_cluster_that_continues_stays_in_its_episode_and_one_elsewhere_opens_another(tmp_path):
    table = cases(extra=7, weeks=slice(-5, None))
    table.loc[(table["region"] == "f6") & (table["date"] == MONDAYS[-1]), "count"] += 25
    found = Scanned(tmp_path, table, start="2020-W21")
    assert found.alarms["rank"].tolist().count(1) >= 4
    assert [(set(CORNER) <= set(members(each)), "f6" in members(each)) for _, each in found.episodes.iterrows()] == [
        (True, False),
        (False, True),
    ]
    # The weekly clusters overlap in time, and the episode counts each case once.
    first = found.episodes.iloc[0]
    assert first["cases"] <= table[table["region"].isin(members(first)) & (table["date"] >= MONDAYS[-8])]["count"].sum()


def test_zones_grow_along_neighbours_where_there_are_no_positions(tmp_path):
    cross = ["b3", "c2", "c3", "c4", "d3"]
    (cluster,) = Scanned(tmp_path, cases(extra=7, where=cross), places=regions("neighbours")).alarms.to_dict("records")
    assert (cluster["centre"], members(cluster)) == ("c3", cross)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("gap", ["latest weeks", "earlier weeks", "whole weeks"])
def test_missing_counts_make_no_cluster_elsewhere_as_zeros_would(tmp_path, model, gap):
    table = cases(mean=20)
    lacking = {
        "latest weeks": table["region"].isin(SOUTH) & (table["date"] >= MONDAYS[-3]),
        "earlier weeks": table["region"].isin(CORNER) & table["date"].between(MONDAYS[6], MONDAYS[16]),
        "whole weeks": table["date"].between(MONDAYS[6], MONDAYS[16]),
    }[gap]
    found = Scanned(tmp_path, table.assign(count=table["count"].mask(lacking)), SCAN | {"model": model})
    assert found.alarms.empty
    assert (found.assessments["status"] == "ok").sum() == (18 if gap == "latest weeks" else 36)
    if model == "permutation" and gap != "whole weeks":
        zeros = Scanned(tmp_path, table.assign(count=table["count"].mask(lacking, 0)), SCAN | {"model": model})
        assert not zeros.alarms.empty


def test_an_outbreak_is_still_found_beside_missing_counts(tmp_path):
    table = cases(extra=8)
    table.loc[np.random.default_rng(0).random(len(table)) < 0.05 * ~table["region"].isin(CORNER), "count"] = np.nan
    assert members(Scanned(tmp_path, table).alarms.iloc[0]) == CORNER


def test_a_source_that_drops_makes_no_cluster_elsewhere_and_its_delayed_reports_are_scanned(tmp_path):
    table = cases(mean=20, extra=20, weeks=slice(-3, -1), where=["f5", "f6"])
    table["source"] = np.where(table["region"].isin(SOUTH), "south", "north")
    late = (table["source"] == "south") & table["date"].between(MONDAYS[-3], MONDAYS[-2])
    table["report_date"] = table["date"].mask(late, MONDAYS[-1] + pd.Timedelta(days=2))
    found = Scanned(tmp_path, table, start="2020-W23")
    assert found.alarms["period"].tolist() == ["2020-W25"]
    assert members(found.alarms.iloc[0]) == ["f5", "f6"]
    during = found.assessments.query("period == '2020-W24' and status == 'not_assessed' and region != '*'")
    assert (sorted(during["region"]), set(during["reason"])) == (
        SOUTH,
        {"a source of the region's reports has dropped"},
    )


def test_cases_with_no_position_are_counted_and_the_output_says_that_they_were_left_out(tmp_path):
    places, table = regions(), cases()
    places.loc[places["region"] == "f6", ["latitude", "longitude"]] = np.nan
    table = pd.concat([table, pd.DataFrame({"date": MONDAYS[-1], "region": [None, "z9"], "count": [300, 200]})])
    found = Scanned(tmp_path, table, places=places)
    left_out = 500 + table[(table["region"] == "f6") & (table["date"] >= MONDAYS[-20])]["count"].sum()
    assert f"left out of the scan: {left_out:.0f} of measles" in found.summary
    assert {found.reason(code) for code in ("f6", "z9", "unknown")} == {"the region has no position"}
    assert found.assessments.set_index("region")["count"]["*"] == table[table["date"] == MONDAYS[-1]]["count"].sum()
    assert found.alarms.empty


@pytest.mark.parametrize("model", MODELS)
def test_many_cases_in_one_age_group_are_no_cluster_where_that_group_lives(tmp_path, model):
    """The young have the higher rate. For the permutation model, it also rises everywhere in the last two weeks."""
    children = np.where(np.isin(CODES, CORNER), 20, 1)
    young = cases(mean=children * np.r_[np.ones(22), 4, 4][:, None] if model == "permutation" else children)
    table = pd.concat([young.assign(age="young"), cases(mean=20, seed=2).assign(age="old")])
    people = pd.concat([regions("population").assign(age="old"), regions("population").assign(age="young")])
    people["population"] = np.r_[np.full(36, 1000), 5 * children]
    people.to_csv(tmp_path / "people.csv", index=False)
    series = {"strata": ["age"], "population": "people.csv"}
    assert Scanned(tmp_path, table, SCAN | {"model": model}, series=series).alarms.empty
    unadjusted = Scanned(tmp_path, table, SCAN | {"model": model, "adjust_for": []}, series=series)
    assert members(unadjusted.alarms.iloc[0]) == CORNER


def test_by_weekday_allows_for_a_clinic_that_is_busy_every_monday(tmp_path):
    days = pd.date_range("2020-01-07", periods=70)
    table, daily = cases(extra=25, weeks=days.weekday == 0, where=["c3"], dates=days), {"period": "day"}
    scan = SCAN | {"study_periods": 70}
    assert members(Scanned(tmp_path, table, scan, calendar=daily).alarms.iloc[0]) == ["c3"]
    assert Scanned(tmp_path, table, scan | {"by_weekday": True}, calendar=daily).alarms.empty


def test_a_lag_gives_the_clusters_of_the_earlier_period(tmp_path):
    table, figures = cases(extra=7, weeks=slice(-4, -2)), ["centre", "regions", "start", "count", "statistic"]
    then = Scanned(tmp_path, table[table["date"] <= MONDAYS[-3]]).alarms
    assert Scanned(tmp_path, table, SCAN | {"lag_periods": 2}).alarms[figures].equals(then[figures])
    assert len(then) == 1


@pytest.mark.parametrize(
    "option",
    [
        {"study_periods": 12},
        {"min_periods": 3},
        {"max_periods": 1},
        {"max_share": 0.06},
        {"max_km": 5},
        {"replications": 199},
        {"p_value": "monte_carlo"},
        {"min_recurrence_days": 1e12},
        {"min_cases": [1000, 1]},
    ],
    ids=lambda option: next(iter(option)),
)
def test_each_option_changes_the_result(tmp_path, option):
    found = Scanned(tmp_path, cases(extra=6), SCAN | {"name": "a"}, SCAN | option | {"name": "b"}).clusters
    first, second = (found[found["method"] == each].drop(columns="method").values.tolist() for each in "ab")
    assert first != second


def test_secondary_clusters_overlap_only_where_that_is_asked_for(tmp_path):
    table = cases(extra=12, where=sorted({*CODES[12:18], *CODES[2::6]}))
    for secondary, overlap in {"disjoint": False, "centre_outside": True}.items():
        listed = " ".join(Scanned(tmp_path, table, SCAN | {"secondary": secondary}).alarms["regions"]).split()
        assert (len(set(listed)) < len(listed)) == overlap


def test_an_excluded_outbreak_does_not_hide_the_next(tmp_path):
    table = cases(extra=8)
    table.loc[table["region"].isin(CORNER) & table["date"].between("2020-03-02", "2020-03-16"), "count"] += 60
    assert "a1" not in " ".join(Scanned(tmp_path, table).alarms["regions"])
    found = Scanned(tmp_path, table, SCAN | {"exclude": [["2020-03-02", "2020-03-16"]]})
    assert members(found.alarms.iloc[0]) == CORNER


def test_a_scan_that_cannot_run_says_so(tmp_path, monkeypatch):
    found = Scanned(tmp_path, cases(), SCAN | {"study_periods": 30})
    assert "could not run" in found.summary
    assert set(found.assessments["reason"]) == {"needs 29 weeks of history, holds 23"}
    assert Scanned(tmp_path, cases().drop(columns="region")).reason("*").startswith("no report of this condition has")
    monkeypatch.setattr(detector, "MAX_CASES", 1000)
    assert Scanned(tmp_path, cases()).reason("a1") == "the study period has more than the limit of 1,000 cases"


@pytest.mark.parametrize(
    ("option", "columns", "cause"),
    [
        ({}, ["name"], "needs a map of at least two regions"),
        ({"max_km": 5}, ["neighbours"], "max_km, which needs the regions' latitude and longitude"),
        ({"model": "poisson"}, ["neighbours"], "needs a population"),
        ({"by_weekday": True}, [], 'no effect unless calendar.period = "day"'),
        ({"adjust_for": ["sex"]}, [], "adjusts for 'sex', which series.strata lacks"),
        ({"min_periods": 5}, [], "min_periods: 5 is more than max_periods"),
        ({"max_periods": 20}, [], "must be less than study_periods"),
        ({"p_value": "monte_carlo", "min_recurrence_days": 7001}, [], "could never alarm"),
    ],
)
def test_settings_that_could_never_work_are_refused(tmp_path, option, columns, cause):
    with pytest.raises(InputError, match=cause):
        build_settings(tomllib.loads(settings_text(tmp_path, SCAN | option, places=regions(*columns))), tmp_path)


def test_only_a_scan_is_refused_above_the_limit_on_regions(tmp_path, monkeypatch):
    monkeypatch.setattr(region_map, "MAX_REGIONS", 35)
    assert len(build_settings(tomllib.loads(settings_text(tmp_path)), tmp_path).regions) == 36
    with pytest.raises(InputError, match="would scan 36 regions; the limit is 35"):
        build_settings(tomllib.loads(settings_text(tmp_path, SCAN)), tmp_path)


def test_new_york_citys_settings_are_valid(tmp_path):
    (tmp_path / "monitor.toml").write_text((ROOT / "examples/new_york_city/monitor.toml").read_text())
    regions().to_csv(tmp_path / "tracts.csv", index=False)
    detectors = load_settings(tmp_path / "monitor.toml").detector
    assert {(each.by_weekday, each.secondary, each.min_recurrence_days) for each in detectors} == {
        (True, "centre_outside", 100)
    }
