"""Counts and people roll up from county to state to nation."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from stream_detect import InputError, InputWarning, detect
from stream_detect.config.settings_file import build_settings
from stream_detect.model.series import SeriesKey
from stream_detect.store.fingerprints import detector_fingerprint, layout, settings_fingerprint
from tests.support.series import side_by_side, square_map, weekly

# `dc` lies a level higher than the counties, and `us` has no row.
REGIONS = "region,population,parent\nking,20,wa\npierce,10,wa\nlane,4,or\ndc,7,us\nwa,,us\nor,50,us\n"


@pytest.fixture
def config(tmp_path):
    def write(regions=REGIONS, people=None, method="farrington", **series):
        for key, text in (("regions", regions), ("population", people)):
            if text:
                (tmp_path / f"{key}.csv").write_text(text)
                series[key] = str(tmp_path / f"{key}.csv")
        return {"series": series, "detector": [{"method": method}]}

    return write


def one_week(config, counts):
    rows = pd.DataFrame({"date": "2024-03-04", "region": list(counts), "count": list(counts.values())})
    return detect(rows, config).set_index("region")


def people(settings, *places, period=10**6):
    columns = settings.population.columns([SeriesKey("", place[0], place[1:]) for place in places])
    return settings.population.at(np.array([period]), columns)[0].tolist()


def test_a_report_counts_once_on_each_level_above_it(config):
    with pytest.warns(InputWarning, match="not in the regions file.*'guam'"):
        found = one_week(config(), {"king": 1, "pierce": 2, "wa": 4, "dc": 8, "guam": 16, None: 32})
    assert found["count"].to_dict() == {
        **{"king": 1, "pierce": 2, "lane": 0, "dc": 8, "guam": 16, "unknown": 32},
        **{"wa": 7, "or": 0, "us": 15, "*": 63},
    }


def test_strata_roll_up_too(config):
    rows = pd.DataFrame({"date": "2024-03-04", "region": ["king", "pierce", "dc"], "sex": [*"fmf"], "count": [1, 2, 4]})
    found = detect(rows, config(strata=["sex"])).set_index(["region", "sex"])["count"]
    assert found["wa"].to_dict() == {"f": 1, "m": 2, "*": 3}
    assert found["us"].to_dict() == found["*"].to_dict() == {"f": 5, "m": 2, "*": 7}


def test_a_missing_count_makes_the_levels_above_it_incomplete_or_missing(config):
    found = one_week(config(), {"king": 7, "pierce": None, "lane": None, "dc": 1})
    assert found["count"].dropna().to_dict() == {"king": 7, "wa": 7, "dc": 1, "us": 8, "*": 8}
    assert set(found.index[found["reason"].str.startswith("incomplete")]) == {"wa", "us", "*"}
    assert set(found.index[found["reason"].str.startswith("the count is missing")]) == {"pierce", "lane", "or"}


def test_a_states_own_missing_count_leaves_its_counties_cases(config):
    found = one_week(config(), {"king": 7, "wa": None})
    assert found.loc["wa", "count"] == 7
    assert found.loc["wa", "reason"].startswith("incomplete")


def test_a_state_alarms_on_a_rise_too_small_for_any_county(config):
    counties = [f"c{number}" for number in range(8)]
    rows = pd.concat(weekly([3, 5, 4] * 100 + [7], region=county) for county in counties)
    regions = "region,parent\n" + "".join(f"{county},state\n" for county in counties)
    found = detect(rows, config(regions), start=rows["date"].max().date())
    assert set(found.query("status == 'alarm'")["region"]) == {"state", "*"}


def test_nobody_is_in_a_population_twice(config, tmp_path):
    assert people(build_settings(config(), tmp_path), ("wa",), ("or",), ("us",), ("*",)) == [30, 50, 87, 87]
    unknown = build_settings(config(REGIONS.replace("pierce,10", "pierce,")), tmp_path)
    assert np.isnan(people(unknown, ("wa",), ("us",), ("*",))).all()


def test_parents_take_their_people_by_stratum_and_date(config, tmp_path):
    rows = ["a,f,2000,1", "a,m,2000,2", "b,f,2000,4", "b,m,2000,8", "s,*,2010,100", "far,f,2000,16", "far,m,2000,32"]
    file = "\n".join(["region,sex,date,population", *rows])
    settings = build_settings(config("region,parent\na,s\nb,s\ns,n\n", file, strata=["sex"]), tmp_path)
    places = ("s", "f"), ("s", "*"), ("n", "m"), ("n", "*"), ("*", "f"), ("*", "*")
    assert people(settings, *places, period=settings.calendar.period_holding(dt.date(2005, 1, 1))) == [
        5,
        15,
        10,
        15,
        21,
        63,
    ]
    assert people(settings, *places) == [5, 100, 10, 100, 21, 148]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,b\nb,c\nc,b", "row 2: the parents form a cycle: 'b' in 'c' in 'b'"),
        ("a,\nb,b", "row 3: the parents form a cycle: 'b' in 'b'"),
        ("a,b\na,c", "row 3: region 'a' is listed twice"),
        ("a,unknown", "row 2: 'unknown' stands for reports with no region"),
        ("unknown,a", "row 2: 'unknown' stands for reports with no region"),
        ("\n".join(f"{n},{n + 1}" for n in range(8)), "row 2: .* limit of 8 levels"),
    ],
)
def test_impossible_parents_are_refused(config, tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        build_settings(config(f"region,parent\n{rows}\n"), tmp_path)


def test_marks_are_no_parents_and_a_lost_zero_is_pointed_out(config, tmp_path):
    with pytest.warns(InputWarning, match="parent '6' has no row.* '06' meant"):
        regions = build_settings(config("region,parent\n06,NA\n41,*\n06001,6\n"), tmp_path).regions
    assert {code: region.parent for code, region in regions.items()} == {
        "06": None,
        "41": None,
        "06001": "6",
        "6": None,
    }


def test_a_changed_parent_warms_the_detectors_up_again_and_keeps_the_ledger(config, tmp_path):
    variants = [build_settings(config(text), tmp_path) for text in (REGIONS, REGIONS.replace("10,wa", "10,or"))]
    assert len({detector_fingerprint(settings.detector[0], settings, {}) for settings in variants}) == 2
    assert len(set(map(settings_fingerprint, variants))) == 2
    assert len(set(map(layout, variants))) == 1


def test_parents_make_maps_of_their_own_and_change_no_countys_spatial_result(tmp_path):
    counts = np.random.default_rng(1).poisson(3, (110, 9))
    counts[-2:, :3] += 15
    config = {"series": square_map(tmp_path / "map.csv", 3), "detector": [{"method": "spatial_cusum"}]}
    flat = detect(side_by_side(counts), config).query("region != '*'").reset_index(drop=True)

    regions = pd.read_csv(tmp_path / "map.csv").assign(parent=["north"] * 3 + ["coast"] * 2 + ["south"] * 4)
    regions.loc[0, "neighbours"] += " north"
    above = pd.DataFrame({"region": ["north", "south", "coast"], "parent": ["all", "all", "south"]})
    pd.concat([regions, above]).to_csv(tmp_path / "map.csv", index=False)
    with pytest.warns(InputWarning, match="on another level.*north of r0000"):
        found = detect(side_by_side(counts), config)
    pd.testing.assert_frame_equal(found[found["region"].isin(flat["region"])].reset_index(drop=True), flat)
    last = found[found["date"] == found["date"].max()].set_index("region")
    rate = counts[:104].mean()
    assert last.loc[["north", "south", "all"], "expected"].tolist() == pytest.approx([3 * rate, 6 * rate, 9 * rate])
    assert last.loc[["north", "south"], "status"].tolist() == ["alarm", "ok"]
