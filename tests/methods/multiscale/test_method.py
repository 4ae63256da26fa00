"""These tests check what a user of `multiscale` sees. Its scores on simulated outbreaks are tested with `evaluate`."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

from stream_detect import InputError, detect
from tests.support.series import MONDAY, assess, side_by_side, weekly

METHOD = {"method": "multiscale"}
USUAL = np.random.default_rng(0).poisson(100, 270).tolist()


def after(*counts, history=USUAL, **options):
    """Return the assessments of the weeks that follow a history."""
    return assess([*history, *counts], len(counts), **METHOD, **options)


def last_weeks(counts, weeks, **options):
    table = side_by_side(counts)
    result = detect(table, {"detector": [METHOD | options]}, start=table["date"].iloc[-weeks].date())
    return result.query("region != '*'")


def test_it_is_the_default_beside_cusum():
    assert detect(weekly(USUAL))["method"].unique().tolist() == ["multiscale", "cusum"]


@pytest.mark.parametrize("rise", [[123, 123], [117, 117, 117, 117]])
def test_weeks_that_are_each_a_little_high_alarm_together(rise):
    assert after(100, 100, 100, *rise)["status"].iloc[-1] == "alarm"
    assert after(100, 100, 100, rise[-1])["status"].iloc[-1] == "ok"
    assert set(assess([*USUAL, *rise], len(rise), method="improved_farrington")["status"]) == {"ok"}


def test_an_outbreak_that_is_over_raises_no_alarm():
    assert after(300, 300, 100, 105, 100)["status"].tolist() == ["alarm", "alarm", "ok", "ok", "ok"]


def test_a_lasting_outbreak_does_not_soon_become_the_baseline():
    assert set(after(*[200] * 10)["status"]) == {"alarm"}


def test_the_threshold_is_known_before_the_week_and_is_where_the_p_value_crosses_alpha():
    upper = after(115, 0)["upper"].iloc[-1]
    at, above = (after(115, count).iloc[-1] for count in (upper, upper + 1))
    assert (at["upper"], at["status"], above["upper"], above["status"]) == (upper, "ok", upper, "alarm")
    assert above["p_value"] < 0.005 < at["p_value"]
    assert at["score"] <= 1 < above["score"]


@pytest.mark.parametrize("odd_count", [400, 0], ids=["outbreaks", "outages"])
def test_past_outbreaks_and_outages_barely_move_the_threshold(odd_count):
    history = np.array(USUAL)
    history[[*range(60, 64), *range(165, 169), *range(217, 221)]] = odd_count
    clean, dirty = after(100).iloc[0], after(100, history=history).iloc[0]
    assert dirty[["expected", "upper"]].tolist() == pytest.approx(clean[["expected", "upper"]].tolist(), abs=2)


@pytest.mark.parametrize("mean", [0, 0.1, 1])
@pytest.mark.parametrize("ago", [10, 104])
def test_a_large_outbreak_of_a_rare_disease_does_not_hide_the_next(mean, ago):
    history = np.random.default_rng(6).poisson(mean, 270)
    history[-ago - 16 : -ago] += np.rint(200 * np.hanning(16)).astype(int)
    assert after(8, history=history)["status"].tolist() == ["alarm"]


def test_a_season_with_one_earlier_peak_is_not_taken_for_a_past_outbreak():
    counts = np.random.default_rng(7).poisson(1 + 100 * np.exp(-((np.arange(90) % 52 - 25) ** 2) / 30))
    assert assess(counts[:78], 1, **METHOD)["expected"].item() > 50


def test_a_region_that_begins_to_report_alarms_for_half_a_year_and_then_has_its_own_baseline():
    result = after(*USUAL[:40], 170, history=[0] * 270)
    assert result["status"].tolist() == ["alarm"] * 27 + ["ok"] * 13 + ["alarm"]
    assert result["expected"].iloc[27:].between(85, 115).all()


def test_where_noise_grows_with_the_square_of_the_mean_the_threshold_follows():
    random, mean = np.random.default_rng(8), 100 * np.exp(1.2 * np.sin(2 * np.pi * np.arange(370) / 52.18))
    result = last_weeks(random.poisson(mean[:, None] * random.gamma(20, 1 / 20, (370, 100))), 104)
    margin = (result["upper"] - result["expected"]) / np.sqrt(result["expected"])
    assert margin[result["expected"] > 250].mean() > 1.7 * margin[result["expected"] < 40].mean()
    assert (result["status"] == "alarm").mean() < 3 * 0.005  # This is the limit for any one kind of series.


def test_a_sharp_winter_that_comes_every_year_is_no_outbreak():
    mean = 20 + 2000 * np.exp(-((np.arange(370) % 52.18 - 26) ** 2) / 32)
    random = np.random.default_rng(9)
    result = last_weeks(random.poisson(mean[:, None] * random.gamma(30, 1 / 30, (370, 100))), 104)
    assert (result.query("expected > 300")["status"] == "alarm").mean() < 3 * 0.005


def test_it_follows_a_season_and_a_trend():
    weeks = np.arange(320)
    mean = 200 * np.exp(0.002 * weeks + np.sin(2 * np.pi * weeks / 52.18) + 0.3 * np.cos(4 * np.pi * weeks / 52.18))
    result = assess(np.random.default_rng(1).poisson(mean), 52, **METHOD)
    np.testing.assert_allclose(result["expected"], mean[-52:], rtol=0.05)


def test_it_follows_a_level_that_has_stepped():
    counts = np.random.default_rng(2).poisson(np.repeat([[100], [160]], [270, 60], axis=0), (330, 20))
    result = last_weeks(counts, 30)
    assert result["expected"].mean() == pytest.approx(160, rel=0.05)
    assert (result["status"] == "alarm").mean() < 0.02


def test_it_starts_with_one_year_of_history():
    short, first, outbreak = assess([*USUAL[:53], 160], 3, **METHOD).itertuples()
    assert (short.status, short.reason) == ("not_assessed", "needs 52 weeks of history, holds 51")
    assert (first.expected, outbreak.status) == (pytest.approx(100, abs=6), "alarm")
    assert 120 < first.upper < 150


def test_five_cases_of_a_disease_never_seen_before_alarm_and_one_does_not():
    assert after(1, 0, 0, 0, 5, history=[0] * 270)["status"].tolist() == ["ok"] * 4 + ["alarm"]


def test_a_constant_series_is_taken_for_poisson():
    row = after(20, history=[20] * 270).iloc[0]
    assert row["expected"] == pytest.approx(20)
    assert 31 <= row["upper"] <= 34


@pytest.mark.parametrize("swing", [15, 20, 30, 50])
def test_a_series_that_swings_from_week_to_week_gets_a_threshold_to_match(swing):
    result = assess([100 - swing, 100 + swing] * 150, 10, **METHOD)
    assert ((result["upper"] - 100) / swing).between(2.5, 4.5).all()


def test_a_missing_week_adds_nothing_to_a_sum():
    missing, usual, zero = (after(124, 124, count, 100)["upper"].iloc[-1] for count in (None, 100, 0))
    assert missing == pytest.approx(usual, abs=1)
    assert missing < zero


def test_too_few_counts_give_a_reason():
    row = after(500, history=[100] * 23 + [None] * 60).iloc[0]
    assert row["status"] == "not_assessed"
    assert row["reason"].startswith("needs counts in 24 of its baseline weeks")


def test_a_population_that_doubles_is_no_outbreak(tmp_path):
    table = weekly([*USUAL, 200, 200, 200], region="a")
    people = pd.DataFrame({"date": table["date"].iloc[[0, -3]], "region": "a", "population": [1000, 2000]})
    people.to_csv(tmp_path / "people.csv", index=False)
    detectors = [METHOD, METHOD | {"name": "per head", "population_offset": True}]
    config = {"series": {"population": str(tmp_path / "people.csv")}, "detector": detectors}
    result = detect(table, config, start=table["date"].iloc[-3].date())
    assert result.groupby("method")["status"].agg(set).to_dict() == {"multiscale": {"alarm"}, "per head": {"ok"}}


@pytest.mark.parametrize("fdr", ["bh", "by"])
def test_q_values_are_over_the_assessed_series_of_each_condition(fdr):
    counts = np.random.default_rng(3).poisson(50, (110, 2, 12)).astype(float)
    counts[-1, 0, :4], counts[-1, 1, 0], counts[-1, 0, 5] = [120, 100, 80, 75], 75, np.nan
    table = pd.concat(side_by_side(counts[:, number]).assign(condition=name) for number, name in enumerate("ab"))
    result = detect(table, {"detector": [METHOD | {"fdr": fdr}]}, start=table["date"].iloc[-1].date())
    assert result["upper"].isna().all()
    for _, rows in result.dropna(subset="p_value").groupby("condition"):
        np.testing.assert_allclose(rows["q_value"], false_discovery_control(rows["p_value"], method=fdr))
    assert (result["status"] == "alarm").tolist() == (result["q_value"] <= 0.05).tolist()
    assert result.query("condition == 'a' and region in ['r0000', 'r0001']")["status"].tolist() == ["alarm"] * 2


def test_with_fdr_few_quiet_weeks_have_any_alarm_among_many_series():
    counts = np.random.default_rng(4).negative_binomial(20, 0.5, (360, 150))
    plain, controlled = (
        (result["status"] == "alarm").groupby(result["date"]).any().mean()
        for result in (last_weeks(counts, 100, fdr=fdr) for fdr in ("none", "bh"))
    )
    assert controlled <= 0.1 < 0.3 < plain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.1}, "level: has no effect"),
        ({"fdr": "bh", "alpha": 0.01}, "alpha: has no effect"),
        ({"fdr": "bh", "reassess": 2}, "reassess: cannot be combined with fdr"),
    ],
)
def test_options_that_contradict_each_other_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        after(100, **options)


def test_on_days_it_gives_each_sunday_the_weekly_answer():
    counts = np.random.default_rng(5).poisson(np.tile([30, 20, 20, 20, 20, 4, 2], 70))
    counts[-10:] += 12
    table = pd.DataFrame({"date": pd.date_range(MONDAY, periods=len(counts)), "count": counts})
    weeks, days = (
        detect(table, {"calendar": {"period": period}, "detector": [METHOD]}, start=table["date"].iloc[-70].date())
        for period in ("week", "day")
    )
    figures = ["count", "expected", "upper", "p_value"]
    np.testing.assert_allclose(days[figures].iloc[6::7], weeks[figures], rtol=1e-9)
    assert days["status"].iloc[-7:].eq("alarm").all()
