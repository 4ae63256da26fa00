"""The default detectors follow the seasons of those conditions that have an epidemic season, and of no others."""

import copy
import datetime as dt
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_detect import datasets, detect
from stream_detect.api import replay_rows
from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.simulation import simulate
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.methods import History
from stream_detect.methods.mem.seasonality import have_epidemic_season
from stream_detect.monitor.dataframe import assessment_frame
from stream_detect.store.shards import pack_state
from tests.support.epidemics import SUMMER, epidemics, seasons_in
from tests.support.series import DATA, weekly

SIZES = [500, 800, 400, 700]


def ever_chosen(counts, every=8):
    counts = np.reshape(counts, (len(counts), -1))
    ends, columns = range(len(counts), 80, -every), np.arange(counts.shape[1])
    return np.any([have_epidemic_season(History.from_counts(counts[:end]), columns) for end in ends], axis=0)


def total(table):
    return table.groupby("date")["count"].sum().to_numpy()


def mixed_table():
    """The condition that comes first gets its season last, and one has none."""
    conditions = {"late": epidemics([0, 300, 500, 400]), "flu": epidemics(SIZES), "steady": epidemics([0] * 4, seed=1)}
    return pd.concat(
        weekly(counts, SUMMER, condition=name, region=region, sex="F")
        for name, counts in conditions.items()
        for region in "ab"
    )


def seasons(table, config=None, **options):
    return detect(table, config, **options).query("method == 'mem'").reset_index(drop=True)


@pytest.mark.parametrize(
    "counts",
    [
        total(pd.read_csv(DATA / "influenza_districts.csv")),
        epidemics([3000, 6000, 4000], background=1000, width=6),
        epidemics([100] * 3),
        epidemics([500] * 3, background=50),
        epidemics([500, 800, 0, 700], peak_week=5),
    ],
    ids=["influenza", "influenza-like illness", "small and alike", "alike on a high background", "summer"],
)
def test_an_epidemic_season_is_recognised(counts):
    assert ever_chosen(counts).all()


def test_mild_seasons_single_outbreaks_and_epidemics_at_any_time_are_no_epidemic_season():
    at_any_time = np.concatenate([epidemics([500], peak_week=week) for week in (10, 36, 22, 45, 12, 30)])
    real = [total(pd.read_csv(DATA / "danish_deaths.csv")), total(datasets.salmonella_newport())]
    for counts in (*real, at_any_time, epidemics([0, 0, 900, 0, 0]), epidemics([8] * 5, background=0)):
        assert not ever_chosen(counts).any()
    assert not ever_chosen(simulate(replicates=3).counts, every=40).any()


def test_only_the_overall_total_of_a_condition_with_two_past_seasons_gets_rows():
    result = seasons(mixed_table(), {"series": {"strata": ["sex"]}})
    assert set(result["region"]) == set(result["sex"]) == {"*"}
    assert set(result["status"]) == {"ok", "alarm"}
    assert {name: len(seasons_in(rows)) for name, rows in result.groupby("condition")} == {"flu": 2, "late": 1}
    assert result["condition"].tail(2).tolist() == ["flu", "late"]


def test_a_listed_detector_of_seasons_takes_the_place_of_the_default_one():
    detectors = [{"method": "default"}, {"method": "mem", "conditions": ["flu"]}]
    result = seasons(mixed_table(), {"detector": detectors}, start="2014-01-06", end="2014-01-06")
    assert sorted(zip(result["condition"], result["region"], strict=True)) == [
        *(("flu", region) for region in "*ab"),
        ("late", "*"),
    ]


def test_monitoring_that_starts_within_a_season_finds_it_at_once():
    table = weekly(epidemics(SIZES), SUMMER)
    late = seasons(table, start="2014-01-27")
    assert late["date"][0] == pd.Timestamp("2014-01-27")
    assert late["status"].tolist() == seasons(table)["status"].tail(len(late)).tolist()
    assert late["status"][0] == "alarm"


def test_on_a_daily_calendar_every_day_of_the_season_is_an_alarm():
    counts = np.random.default_rng(0).poisson(np.repeat(epidemics(SIZES[:3]) / 7, 7))
    table = pd.DataFrame({"date": pd.date_range(SUMMER, periods=len(counts)), "count": counts})
    result = seasons(table, {"calendar": {"period": "day"}}, start="2012-11-01")
    longest = max(seasons_in(result), key=len)
    assert 7 * 8 < len(longest) <= (result["status"] == "alarm").sum() < len(longest) + 7
    assert result["count"].idxmax() in longest


def test_a_restart_at_every_close_changes_nothing():
    settings = build_settings({"calendar": {"monitor_from": dt.date(2013, 1, 7)}}, Path())
    now = dt.datetime(2020, 1, 1, tzinfo=dt.UTC)
    rows = rows_from_frame(mixed_table().drop(columns="sex"), settings, now.date(), "cases")
    whole, again = (replay_rows([rows], settings, None, now) for _ in range(2))
    results, history_only, saved = [], again.engine, b""
    for bucket in again.buckets():
        if bucket.period >= history_only.first_assessed:
            worker = copy.deepcopy(history_only)  # It has read the buckets, and has assessed none.
            (detector,) = (each for each in worker.detectors if each.options.label == "mem")
            if saved:
                detector.state = dict(np.load(io.BytesIO(saved)))
            results += worker.close(bucket, again.series_sources, set(worker.all_detectors) - {detector})
            saved = pack_state(detector.state)
        history_only.close(bucket, again.series_sources, skip=history_only.all_detectors)
    expected = [block for block in whole if block.method == "mem"]
    assert {(block.kind, len(block.series)) for block in expected} == {("season", 1), ("season", 2)}
    pd.testing.assert_frame_equal(*(assessment_frame(each, settings) for each in (results, expected)), check_exact=True)
