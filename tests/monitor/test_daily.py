"""Monitoring by day: rolling seven-day totals, weekdays and holidays.

Closing five years of days is slow, so the weekly methods get a baseline of two years where that proves as much.
"""

import datetime as dt

import holidays
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import detect
from stream_detect.cli import main
from stream_detect.methods.registry import OUTBREAK_METHODS
from stream_detect.model.errors import InputError
from stream_detect.model.public_holidays import AFTER_HOLIDAY, HOLIDAY, ORDINARY, kind_of_day
from tests.support.series import MONDAY, square_map, weekly

WEEKLY = [name for name, method in OUTBREAK_METHODS.items() if method.weekly_only]
FIGURES = ["count", "expected", "upper", "score", "statistic", "p_value", "status"]


def daily(counts, start=MONDAY, **columns):
    return pd.DataFrame({"date": pd.date_range(start, periods=len(counts)), "count": counts, **columns})


def assess(table, last, calendar=None, series=None, **detector):
    config = {"calendar": {"period": "day", **(calendar or {})}, "series": series or {}, "detector": [detector]}
    return detect(table, config, start=table["date"].max().date() - dt.timedelta(last - 1))


def by_weekday(days, *means, seed=0):
    return np.random.default_rng(seed).poisson(np.resize(means, days)).astype(float)


@pytest.mark.parametrize("method", WEEKLY)
def test_on_sundays_a_weekly_method_says_what_it_says_of_the_week(method):
    counts = by_weekday(7 * 124, 8, 4, 4, 4, 4, 1, 1)
    counts[-30:-16] += 6
    counts[-7 * 52 + 2] = np.nan
    detector = {"method": method, "years": 2, "exclude": [["2010-05-05", "2010-05-12"]]}
    days = assess(daily(counts), 7 * 12, **detector)
    weeks = weekly(counts.reshape(-1, 7).sum(axis=1))
    expected = detect(weeks, {"detector": [detector]}, start=weeks["date"].iloc[-12].date())
    assert set(expected["status"]) == {"ok", "alarm"}
    pd.testing.assert_frame_equal(days[FIGURES][6::7].reset_index(drop=True), expected[FIGURES])


@pytest.mark.parametrize("method", ["multiscale", "improved_farrington"])
def test_a_cluster_across_a_weekend_is_not_split_in_two(method):
    counts = np.resize([2.0, 1, 2, 1, 2, 1, 1], 7 * 112)
    counts[-9:-5] += 3  # Saturday to Tuesday
    weeks = detect(
        daily(counts), {"detector": [{"method": method, "years": 2}]}, start=MONDAY + dt.timedelta(weeks=110)
    )
    assert weeks["status"].tolist()[-2:] == ["ok", "ok"]
    alarms = assess(daily(counts), 14, method=method, years=2).query("status == 'alarm'")
    first = alarms.iloc[0]
    assert (first["date"].day_name(), first["count"], first["expected"]) == ("Tuesday", 22, pytest.approx(10))
    assert "7 days" in first["reason"]


def test_a_late_report_joins_the_totals_that_hold_its_day():
    table = daily(np.full(7 * 110, 2.0))
    late = pd.DataFrame({"date": table["date"].iloc[[-6]], "report_date": table["date"].iloc[-2], "count": 30.0})
    result = assess(pd.concat([table, late]), 4, {"wait_days": 0}, method="farrington", years=2)
    late_alarm = result["reason"].str.contains("30 cases came late", na=False)
    at_close = result[~late_alarm][["count", "status"]].values.tolist()
    assert at_close == [[14, "ok"], [14, "ok"], [44, "alarm"], [44, "alarm"]]
    assert result[late_alarm]["date"].tolist() == result["date"].iloc[:2].tolist()


def test_a_total_with_a_missing_day_can_alarm_but_is_never_ok():
    counts = np.full(7 * 110, 2.0)
    counts[-5], counts[-1] = np.nan, 40
    result = assess(daily(counts), 6, method="farrington", years=2)
    assert result["status"].tolist() == ["ok", *["not_assessed"] * 4, "alarm"]
    assert result["reason"].iloc[1:].str.contains("incomplete").all()


def test_one_cluster_counts_once_in_its_episode_however_many_totals_hold_it(tmp_path):
    counts = np.full(7 * 112, 2.0)
    counts[-12] += 15
    daily(counts).to_csv(tmp_path / "cases.csv", index=False)
    settings = 'calendar.period = "day"\n[[detector]]\nmethod = "improved_farrington"\nyears = 2'
    (tmp_path / "monitor.toml").write_text(settings)
    files = [tmp_path / "cases.csv", "--config", tmp_path / "monitor.toml", "--episodes", tmp_path / "episodes.csv"]
    result = CliRunner().invoke(main, ["detect", *map(str, files), "--from", "2012-02-05", "--format", "json"])
    assert len(result.stdout.splitlines()) == 7
    (episode,) = pd.read_csv(tmp_path / "episodes.csv").to_dict("records")
    assert (episode["cases"], pd.isna(episode["paged"])) == (29, True)


@pytest.mark.parametrize("method", OUTBREAK_METHODS)
def test_mondays_that_are_always_double_do_not_alarm(method, tmp_path):
    weeks, options = (112, {"years": 2}) if method in WEEKLY else (60, {})
    table = pd.concat(
        daily(np.resize([2 * mean, *[mean] * 6], 7 * weeks), condition=f"mean {mean}", region=f"r{region:04d}")
        for mean in (3, 200)
        for region in range(4)
    )
    result = assess(table, 28, series=square_map(tmp_path / "map.csv", 2), method=method, **options)
    result = result.query("region != '*'")
    assert result["condition"].nunique() == 2
    assert set(result["status"]) == {"ok"}


@pytest.mark.parametrize(
    "options",
    [{"method": "cusum"}, {"method": "spatial_cusum", "baseline": "glm", "pool": False, "train_periods": 261}],
)
def test_a_cusum_expects_each_weekday_its_own_count_and_finds_a_sunday_as_busy_as_a_monday(options, tmp_path):
    counts = by_weekday(7 * 60, 200, 100, 100, 100, 100, 40, 0)
    counts[-1] = 200
    table = daily(counts, region="r0000")
    result = assess(table, 70, series=square_map(tmp_path / "map.csv", 1), **options).query("region != '*'")
    np.testing.assert_allclose(result["expected"][-7:], [200, 100, 100, 100, 100, 40, 0], rtol=0.1, atol=0.3)
    assert result["status"].tolist() == ["ok"] * 69 + ["alarm"]


def test_cusum_allows_for_holidays_and_for_the_rush_after_them():
    table = daily(by_weekday(900, 100))
    working = table["date"].dt.day_of_week < 5
    bavarian = list(holidays.country_holidays("DE", subdiv="BY", years=range(2010, 2013)))
    off = table["date"].dt.date.isin(bavarian)
    rush = table["date"].isin(table["date"][off & working] + pd.offsets.BDay()) & ~off
    table["count"] = np.rint(table["count"] * np.select([off | ~working, rush], [0.3, 1.8], 1))
    assert "alarm" in set(assess(table, 60, method="cusum")["status"])
    result = assess(table, 300, {"holidays": "DE-BY"}, method="cusum")
    assert set(result["status"]) == {"ok"}
    assert result["expected"][off[-300:].to_numpy()].between(25, 45).all()  # 30, and it errs on the high side
    listed = assess(table, 300, {"more_holidays": bavarian}, method="cusum")
    pd.testing.assert_frame_equal(listed, result)


def test_the_day_after_a_holiday_is_the_next_working_day():
    kinds = [kind_of_day(dt.date(2024, 3, 28).toordinal() + day, "DE", ()) for day in range(7)]  # around Easter
    assert kinds == [ORDINARY, HOLIDAY, ORDINARY, ORDINARY, HOLIDAY, AFTER_HOLIDAY, ORDINARY]


@pytest.mark.parametrize(
    ("calendar", "message"),
    [
        ({"holidays": "Germany"}, "calendar.holidays: 'Germany' is not a country"),
        ({"holidays": "XX"}, "is not a country"),
        ({"holidays": ""}, "is not a country"),
        ({"holidays": "DE-BAY"}, "is not a part of DE.*DE-BY"),
        ({"holidays": "US", "period": "week"}, "has no effect unless"),
    ],
)
def test_holidays_that_cannot_be_used_are_refused(calendar, message):
    with pytest.raises(InputError, match=message):
        assess(daily([1.0] * 9), 1, calendar, method="cusum")


def test_ears_on_days_is_the_published_chart():
    result = assess(daily([4.0, 6, 5, 7, 3, 5, 5, 9, 9, 10]), 1, method="ears").iloc[0]
    assert (result["expected"], result["status"]) == (5, "alarm")
    assert result["statistic"] == pytest.approx((10 - 5) / np.std([4, 6, 5, 7, 3, 5, 5], ddof=1))


def test_ears_with_a_stride_of_seven_compares_a_day_with_its_own_weekday():
    counts = np.resize([200.0, 100, 100, 100, 100, 40, 40], 7 * 8)
    counts[::7] += [-9, 9, -9, 9, -9, 9, 0, 25]
    counts[-1] = 100
    assert assess(daily(counts), 7, method="ears")["status"].tolist() == ["ok"] * 7
    result = assess(daily(counts), 8, method="ears", stride=7)
    assert result["reason"].iloc[0] == "needs 49 days of history, holds 48"
    assert result["status"].tolist()[1:] == ["ok"] * 6 + ["alarm"]
    assert result[["expected", "statistic"]].iloc[1].tolist() == pytest.approx([200, 25 / 9])


def test_the_default_detectors_seldom_alarm_on_noisy_double_mondays():
    means = [2, 20, 200] * 10
    table = pd.concat(
        daily(by_weekday(7 * 285, 2 * mean, *[mean] * 6, seed=seed), condition=f"c{seed}")
        for seed, mean in enumerate(means)
    )
    result = detect(table, {"calendar": {"period": "day"}}, start=MONDAY + dt.timedelta(weeks=270))
    assert "not_assessed" not in set(result["status"])
    mondays = result[result["date"].dt.day_of_week == 0]
    assert ((mondays["status"] == "alarm").groupby(mondays["method"]).mean() < 0.02).all()


def test_cusum_remembers_last_winter_and_takes_its_first_decline_for_no_trend():
    days = np.arange(4 * 365)  # from January, so that the first 261 days fall from a peak
    table = daily(np.random.default_rng(3).poisson(60 + 90 * np.exp(4 * (np.cos(2 * np.pi * days / 365.25) - 1))))
    detectors = [{"method": "cusum"}, {"method": "cusum", "name": "short", "train_periods": 261}]
    result = detect(table, {"calendar": {"period": "day"}, "detector": detectors}).set_index("method")
    assert result.loc["cusum", "status"].tolist()[:262] == ["not_assessed"] * 261 + ["ok"]
    alarms = {name: (result.loc[name, "status"][-730:] == "alarm").mean() for name in ("cusum", "short")}
    assert alarms["cusum"] < 0.05 < alarms["short"]
