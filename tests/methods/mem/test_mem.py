"""The Moving Epidemic Method gives R's thresholds, and marks one season a year whatever the counts do."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from stream_detect import InputError, detect
from stream_detect.methods.mem.thresholds import learn_thresholds
from tests.support.epidemics import SUMMER, epidemics, seasons_in
from tests.support.series import REFERENCE, weekly

pytestmark = pytest.mark.filterwarnings("ignore:only method")

FROM_R = list(pd.read_csv(REFERENCE / "mem.csv").itertuples())
SIZES = [500, 800, 400, 700, 600, 550]


def mem(counts, start=None, **options):
    return detect(weekly(counts, SUMMER), {"detector": [{"method": "mem", **options}]}, start=start)


def seasons_of(row):
    return np.array(row.counts.split(), dtype=float).reshape(-1, 33)


@pytest.mark.parametrize("row", FROM_R, ids=lambda row: row.condition)
def test_the_thresholds_are_those_of_r(row):
    thresholds = learn_thresholds(list(seasons_of(row)), 2.8)
    assert thresholds[1:] == pytest.approx((row.epidemic, row.end, row.medium, row.high, row.very_high), rel=1e-6)


def test_a_monitor_with_fixed_weeks_uses_the_thresholds_of_r():
    row = FROM_R[0]
    past = np.pad(seasons_of(row), ((0, 0), (0, 19))).ravel()
    coming = np.floor([row.epidemic, row.epidemic + 1, row.medium, row.medium + 1, row.high + 1, row.very_high + 1])
    table = weekly([*past, *[0] * 20, *coming, int(row.end) + 1, int(row.end)], dt.date(2010, 10, 4))
    result = detect(table, {"detector": [{"method": "mem", "weeks": [40, 20]}]}).tail(8)
    assert result["upper"].tolist() == pytest.approx([row.epidemic] * 8)
    assert result["statistic"].tolist() == [0, 1, 1, 2, 3, 4, 1, 0]
    assert result["status"].tolist() == ["ok", *["alarm"] * 6, "ok"]
    reason = result["reason"].iloc[4]
    assert "intensity is high" in reason
    assert all(f"{int(each):,}" in reason for each in (row.epidemic, row.end, row.medium, row.high, row.very_high))


@pytest.mark.parametrize("peak_week", [4, 17, 30, 43])
def test_each_year_has_one_season_around_its_peak_at_any_time_of_year(peak_week):
    counts = epidemics(SIZES * 2, peak_week=peak_week)
    seasons = seasons_in(mem(counts))[-9:]
    for year, weeks in enumerate(seasons, 3):
        assert round(52.18 * year + peak_week) in weeks
        assert 7 <= len(weeks) <= 20


def test_it_says_that_it_needs_two_past_seasons():
    result = mem(epidemics(SIZES))
    assert result["reason"][50] == "needs 85 weeks of history, holds 50"
    assert result["reason"][90].startswith("needs counts in 2 past seasons")
    assert "not_assessed" not in set(result["status"][104:])


@pytest.mark.parametrize("background", [5, 40])
def test_a_year_without_an_epidemic_is_as_good_as_excluded(background):
    counts = epidemics([500, 800, 0, 700, 600], background=background)
    plain, excluding = (mem(counts, weeks=[40, 20], exclude=days) for days in ([], [["2012-07-01", "2013-06-30"]]))
    assert not (plain["status"][104:156] == "alarm").any()
    assert plain["statistic"][208:].max() == excluding["statistic"][208:].max() == 2
    assert plain["upper"].iloc[-20] == excluding["upper"].iloc[-20]
    assert plain["reason"].iloc[-20] == excluding["reason"].iloc[-20]


def test_a_dip_at_christmas_and_missing_weeks_do_not_end_a_season():
    counts = epidemics(SIZES)
    whole = seasons_in(mem(counts))[-1]
    counts[whole[1] : whole[3]], counts[whole[-4]], counts[::17] = 3, np.nan, np.nan
    result = mem(counts).iloc[whole[0] : whole[-1]]
    assert (result["status"] == "alarm").tolist() == result["count"].notna().tolist()


def test_a_false_start_does_not_hide_the_season_and_a_late_ripple_starts_none():
    counts = epidemics(SIZES)
    result = mem(counts)
    season, threshold = seasons_in(result)[-1], result["upper"].iloc[-20]
    counts[season[0] - 10] = counts[season[-1] + 4] = round(1.2 * threshold)
    result = mem(counts)
    assert seasons_in(result)[-2:] == [range(season[0] - 10, season[0] - 6), season]
    assert result["reason"][season[-1] + 4] == "the count is above upper, but the season is over"


def test_a_count_of_zero_is_no_alarm_within_a_season():
    counts = epidemics(SIZES)
    week = seasons_in(mem(counts))[-1][2]
    counts[week] = 0
    assert mem(counts)["status"][week - 1 : week + 2].tolist() == ["alarm", "ok", "alarm"]


def test_a_season_is_cut_off_after_35_weeks_and_the_next_is_judged_by_the_new_level():
    counts = epidemics([*SIZES, 5000, 5000])
    counts[4 * 52 + 30 :] += 1000
    seasons = seasons_in(mem(counts))
    assert max(map(len, seasons)) <= 35
    assert all(len(weeks) < 20 and counts[weeks].max() > 5000 for weeks in seasons[-2:])

    counts = epidemics(SIZES)
    counts[4 * 52 + 12 : 5 * 52 + 10] += 1000
    assert [len(weeks) for weeks in seasons_in(mem(counts)) if 4 * 52 < weeks[0] < 5 * 52 + 10] == [35]


def test_counts_that_grow_tenfold_still_give_one_season_a_year():
    counts = epidemics([400] * 11, background=40)
    seasons = seasons_in(mem(np.rint(counts * 10 ** (np.arange(len(counts)) / len(counts)))))
    assert [weeks[0] // 52 for weeks in seasons] == list(range(2, 11))
    assert max(map(len, seasons)) <= 30


def test_a_season_that_began_before_monitoring_goes_on_below_the_epidemic_threshold():
    counts = epidemics(SIZES)
    week = seasons_in(mem(counts))[-1][2]
    counts[week] = 10
    assert mem(counts, start=SUMMER + dt.timedelta(weeks=week))["status"][0] == "alarm"


def test_too_few_weeks_are_refused():
    with pytest.raises(InputError, match=r"weeks: a season needs at least 10 weeks, and \[50, 2\] gives it 5"):
        mem([1], weeks=[50, 2])
