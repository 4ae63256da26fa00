"""What pages on the defaults, on a map of districts: local outbreaks, wide rises, seasons, rules and late cases."""

import numpy as np
import pandas as pd
import pytest

from stream_detect import datasets, replay
from tests.monitor.episodes.country import CODES, MONDAYS, STATES, Replayed, counts, label, regions_file, reports

CORNER = ["a1", "a2", "b1", "b2"]


@pytest.fixture
def regions(tmp_path):
    return regions_file(tmp_path)


def test_a_local_outbreak_has_the_cases_and_place_of_its_district_and_says_how_rare_it_is(regions):
    table = counts(180)
    table.loc[175, "c3"] += 150
    (page,) = Replayed(table, 170, regions).paged
    assert (page.place, page.regions, page.kind) == (["c3"], ["c3"], "outbreak")
    assert page.cases in {table.loc[175:last, "c3"].sum() for last in (175, 176, 177)}
    assert page.cases - page.expected == pytest.approx(150, abs=10)
    assert page.notes == ["stronger than anything in the last 3 years"]


@pytest.mark.parametrize("columns", [("latitude", "longitude"), ("neighbours",)])
def test_an_outbreak_that_is_spread_thin_pages_once_in_the_place_where_it_lies(tmp_path, columns):
    table, zone = counts(140), [row + column for row in "bcd" for column in "123"]
    table.loc[132:134, zone] += 4
    (page,) = Replayed(table, 130, regions_file(tmp_path, *columns)).paged
    assert label(132) <= page.paged <= label(134)
    assert sum(code in page.place or STATES[code[0]] in page.place for code in zone) >= 6
    assert "pooled" in page.methods


@pytest.mark.parametrize("seed", [2, 3])  # With the first, the district is already in alarm when the whole map pages.
def test_a_rise_that_is_equal_everywhere_pages_once_and_hides_no_local_outbreak(regions, seed):
    table = counts(150, np.where((np.arange(150) >= 135) & (np.arange(150) < 145), 12.0, 6.0), seed)
    table.loc[136, "e5"] += 45
    whole, local = Replayed(table, 130, regions).paged
    assert (whole.place, whole.paged, local.place, local.paged) == (["*"], label(135), ["e5"], label(136))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_weak_alarm_on_the_whole_map_does_not_hold_back_a_local_outbreak_of_the_same_week(regions, seed):
    table = counts(140, np.where(np.arange(140) == 135, 7.2, 6.0), seed)
    table.loc[135, "e5"] += 28
    assert [(page.place[0], page.paged) for page in Replayed(table, 130, regions).paged] == [("e5", label(135))]


def test_a_rise_in_one_state_has_the_state_as_its_place(tmp_path):
    table = counts(140)
    table.loc[135:136, CODES[:12]] += 6
    (page,) = Replayed(table, 130, regions_file(tmp_path, "population")).paged
    assert page.place == ["north"]
    assert "*" not in page.regions


def test_an_outbreak_in_scattered_districts_at_once_pages_once_and_names_them_all(regions):
    table, scattered = counts(140), ["a1", "a6", "f1", "f6"]
    table.loc[134:137, scattered] += 40
    (page,) = Replayed(table, 130, regions).paged
    assert sorted(page.place[:4]) == scattered


def test_a_district_that_always_reports_in_clumps_stops_paging_while_another_pages(regions):
    table = counts(240)
    table.loc[::7, "b2"] += 22
    table.loc[234, "e5"] += 22
    assert [page.place for page in Replayed(table, 200, regions).paged] == [["e5"]]


def noisy(weeks, seed=3):
    """Return counts with a clump of 10 to 30 cases in some district in most weeks."""
    table, random = counts(weeks), np.random.default_rng(seed)
    for week in np.flatnonzero(random.random(weeks) < 0.8):
        table.loc[week, random.choice(CODES)] += random.integers(10, 30)
    return table


def test_pages_a_year_sets_how_often_a_noisy_condition_pages(regions):
    rates = [len(Replayed(noisy(312), 208, regions, episodes={"pages_a_year": n}).paged) / 2 for n in (2, 8, 1000)]
    assert rates[0] <= 3.5 < rates[1] <= 11 < rates[2]


def test_an_overwhelming_outbreak_pages_however_many_came_before_it(regions):
    table = counts(200)
    for turn, district in enumerate(CODES[::2]):
        table.loc[110 + 5 * turn, district] += 300 - 10 * turn  # Each is weaker than all before it.
    table["city"] = 20_000 * (1 + np.arange(200) % 2)  # So the total raises no alarm.
    paged = Replayed(table, 105, regions, episodes={"pages_a_year": 1}).paged
    assert [page.place for page in paged] == [[district] for district in CODES[::2]]


def test_a_quiet_condition_does_not_fill_its_pages_with_noise(regions):
    assert len(Replayed(counts(364, seed=4), 104, regions, episodes={"pages_a_year": 50}).paged) / 5 <= 3


def test_a_region_that_goes_on_as_before_while_all_others_fall_does_not_page(regions):
    table = counts(140, 30.0)
    table.loc[135:136, [code for code in CODES if code not in CORNER]] //= 2
    assert Replayed(table, 130, regions).paged == []


def test_a_season_is_one_episode_and_an_outbreak_within_it_has_its_own(regions):
    week, sizes = np.arange(330), np.array([40, 90, 60, 110, 50, 70, 400])
    year, peak = (week + 20) // 52, np.array([5, 8, 3, 7, 4, 6, 6])
    table = counts(330, 0.5 + sizes[year] * np.exp(-(((week - 52 * year - peak[year]) / 4.0) ** 2)))
    table.loc[317, "d4"] += 1500
    replayed = Replayed(table, 300, regions)
    season, local = replayed.paged
    assert (season.kind, season.place, local.kind, local.place) == ("season", ["*"], "outbreak", ["d4"])
    told = [event.episode.notes[0] for event in replayed.of(season) if event.episode.kind == "season"]
    assert told[-1] == told[-2] == "the season has begun, and has reached very high intensity"  # The last is its end.
    assert 3 <= len(told) == len(set(told)) + 1


def test_cases_that_come_late_page_and_the_episode_says_so(regions):
    table = counts(140, 15.0)
    table.loc[132, "c3"] = 75
    rows = reports(table).assign(report_date=lambda rows: rows["date"])
    rows.loc[(rows["region"] == "c3") & rows["date"].between(MONDAYS[132], MONDAYS[135]), "report_date"] = MONDAYS[
        136
    ] + pd.Timedelta(days=3)
    (page,) = Replayed(rows, 130, regions).paged
    assert (page.paged, page.place, page.cases) == (label(136), ["c3"], 75)
    assert f"cases of {label(132)} came late, after it had closed" in page.notes


def test_each_region_that_meets_a_rule_pages_whatever_pages_a_year_is(regions):
    rows = pd.DataFrame({"date": MONDAYS[[0, 1, 2, 2]], "region": ["a1", "a1", "a2", "a1"], "count": 1})
    detectors = [{"method": "default"}, {"method": "rule", "cases": 1}]
    first, second = Replayed(rows, 0, regions, detector=detectors, episodes={"pages_a_year": 0.01}).paged
    assert (first.place, first.cases, second.place, second.paged) == (["a1"], 3, ["a2"], label(2))
    assert second.grounds == [f"it meets the rule of 1 case in 1 week: 1 case in {label(2)}"]


def test_the_newport_outbreak_pages_once_when_the_states_have_boundaries():
    episodes = replay(datasets.salmonella_newport(), datasets.__path__[0] + "/map.toml", start="2011-W30").episodes
    assert episodes["paged"].dropna().tolist() == ["2011-W45"]
