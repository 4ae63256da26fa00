"""Test detectors that watch the share, through `detect` and through a worker."""

import datetime as dt
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.api import replay_rows
from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.ingest.send_order import order_for_sending
from stream_detect.model.errors import InputError
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.monitor.detectors.shares import NO_DENOMINATOR
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.notify.state import MessageThread
from stream_detect.notify.templates import MessageTemplates
from tests.support.files import NOW
from tests.support.series import square_map
from tests.support.shares import CHANGE, SHARE, WEEKS, hospitals, monday
from tests.support.stepwise_worker import with_stepwise_worker

# Made-up counts that never vary can be exact sums of each other.
pytestmark = pytest.mark.filterwarnings("ignore:.*look like totals")

START = monday(CHANGE - 5)


def alarms(table, config=SHARE, start=START):
    return detect(table, config, start=start).query("status == 'alarm'")


def episodes(table, config):
    settings = build_settings(config, Path()).monitoring_from(START)
    found = ReplayedEpisodes(settings)
    for period, blocks in replay_rows([rows_from_frame(table, settings, NOW.date(), "")], settings, None, NOW).closes():
        found.add(blocks, period)
    return [record.episode(settings.calendar) for record in found.records]


def messages(table, config, now=NOW):
    settings = build_settings(config, Path())
    reports = order_for_sending([rows_from_frame(table, settings, NOW.date(), "")], settings, now)
    return [value for chunk in reports.messages() for _, value in chunk]


@pytest.fixture
def on_a_map(tmp_path):
    return SHARE | {"series": square_map(tmp_path / "map.csv", 2)}


@pytest.mark.parametrize("visits", [2, 10, 0.2])
def test_a_hospital_that_joins_or_leaves_raises_no_alarm_and_no_episode(on_a_map, visits):
    table = hospitals(visits=visits)
    assert set(detect(table, on_a_map, start=START)["status"]) == {"ok"}
    assert not episodes(table, on_a_map)


def test_by_default_the_count_is_watched():
    assert "r0000" in set(alarms(hospitals(visits=2), {})["region"])


@pytest.mark.parametrize("visits", [1, 0.5])
def test_a_doubled_share_pages_and_the_message_shows_the_share(on_a_map, visits):
    (episode,) = [each for each in episodes(hospitals(share=2, visits=visits), on_a_map) if each.paged]
    assert "r0000" in episode.regions
    settings = build_settings({"forward": {"route": [{"name": "a", "channel": "webhook"}]}}, Path())
    page = MessageTemplates(settings.forward.route[0], settings, "").page(episode, MessageThread("thread", NOW))
    assert "pooled" in episode.methods
    assert re.search(r"which is 6% of [\d,]+, against 3[\d.]*% expected", page.text)


@pytest.mark.parametrize("method", ["multiscale", "cusum", "improved_farrington"])
def test_each_method_expects_the_usual_share_of_the_present_denominator(method):
    config = {"detector": [{"method": method, "share": True}]}
    result = detect(hospitals(visits=3, share=2), config, start=monday(CHANGE), end=monday(CHANGE))
    (first,) = result.query("region == 'r0000'").itertuples()
    assert (first.status, first.count, round(first.expected)) == ("alarm", 360, 180)
    assert first.reason == "the cases are 6% of 6,000, against 3% expected"


@pytest.mark.filterwarnings("ignore:only method")
def test_a_season_is_graded_by_its_share():
    def season(table, share):
        config = {"detector": [{"method": "mem", "share": share}]}
        return alarms(table, config, monday(CHANGE - 20))[["period", "statistic"]].to_numpy().tolist()

    usual = hospitals(regions=1, season=5, seed=2).drop(columns="region")
    larger = usual.copy()
    larger.loc[CHANGE:, ["count", "denominator"]] *= 4
    assert season(larger, True) == season(usual, True)
    assert season(larger, False) != season(usual, False)
    assert "mem" in set(alarms(larger)["method"])


def test_a_lasting_change_of_volume_is_no_new_level():
    table = hospitals(seed=3, regions=1)
    table.loc[200:, ["count", "denominator"]] += hospitals(seed=4, regions=1).loc[200:, ["count", "denominator"]]
    result = detect(table, SHARE, start=monday(190)).query("region == '*' and status != 'not_assessed'")
    assert set(result["method"]) == {"multiscale", "cusum"}
    share = result["expected"] / result["date"].dt.date.map(table.set_index("date")["denominator"])
    np.testing.assert_allclose(share, 0.03, rtol=0.1)


def test_where_a_denominator_is_lacking_the_series_and_its_total_are_not_assessed():
    table = hospitals()
    table.loc[(table["date"] == monday(CHANGE)) & (table["region"] == "r0001"), "denominator"] = None
    result = detect(table, SHARE, start=START).query("status != 'ok'")
    assert set(zip(result["region"], result["date"].dt.date, result["reason"], strict=True)) == {
        (region, monday(CHANGE), NO_DENOMINATOR) for region in ("r0001", "*")
    }
    table.loc[table["date"] < START, "denominator"] = None
    assert "needs counts and a denominator" in detect(table, SHARE, start=START)["reason"].iloc[0]


@pytest.mark.parametrize(("denominator", "expected"), [(2000, []), (100, ["the cases are 5.71% of 2,100"])])
def test_late_reports_alarm_only_if_they_raise_the_share(denominator, expected):
    table = hospitals(regions=1).assign(report_date=lambda table: table["date"])
    late = table.iloc[[CHANGE]].assign(denominator=denominator, report_date=monday(CHANGE + 2))
    found = alarms(pd.concat([table, late])).query("region == '*' and method == 'multiscale'")
    assert [reason.partition(", against")[0] for reason in found["reason"]] == expected


def test_on_days_a_weekly_method_takes_the_share_of_seven_days():
    days = pd.date_range("2020-01-01", periods=500)
    visits = np.where(days.day_of_week < 5, 1000, 400) * np.where(np.arange(500) < 480, 1, 3)
    table = pd.DataFrame({"date": days, "count": visits // 20, "denominator": visits})
    result = detect(table, SHARE | {"calendar": {"period": "day"}}, start=days[475].date())
    assert set(result["status"]) == {"ok"}
    np.testing.assert_allclose(result["expected"], result["count"], rtol=0.02)


@pytest.mark.parametrize("change", [{"visits": 2}, {"share": 2}])
def test_a_worker_that_restarts_gives_the_alarms_of_detect(valkey, on_a_map, change):
    table = hospitals(seed=1, **change)
    config = on_a_map | {"calendar": {"monitor_from": START}}

    async def scenario(stepwise):
        for first, last in ((0, CHANGE), (CHANGE, CHANGE + 3), (CHANGE + 3, WEEKS)):
            await stepwise.count(2 * messages(table[table["date"].between(monday(first), monday(last - 1))], config))
            await stepwise.check_early_alarms()
            await stepwise.close(str(monday(last - 1)))
            stepwise.restart()
        return stepwise.published

    published, expected = with_stepwise_worker(valkey.url, scenario, config), alarms(table, config)
    fields = ["method", "region", "period", "reason", "expected"]
    assert sorted([each[name] for name in fields] for each in published["alarms"]) == sorted(
        expected[fields].to_numpy().tolist()
    )
    assert not published["alarms.early"]
    assert ('"paged": "' in json.dumps(published["episodes"])) == ("share" in change)


def test_denominators_can_be_loaded_into_a_monitor_that_has_only_counts(valkey):
    table, config = hospitals(share=2), SHARE | {"calendar": {"monitor_from": START}}
    past, last = table[table["date"] < monday(CHANGE)], str(monday(CHANGE - 1))

    async def scenario(stepwise):
        await stepwise.count(messages(past.drop(columns="denominator"), config))
        await stepwise.close(last)
        await stepwise.count(messages(past, config, NOW + dt.timedelta(1)), headers=[(HISTORY_HEADER, last.encode())])
        await stepwise.count(messages(table[table["date"] == monday(CHANGE)], config))
        await stepwise.close(str(monday(CHANGE)))
        return stepwise.alarms

    found = with_stepwise_worker(valkey.url, scenario, config)
    assert {round(each["expected"]) for each in found if each["region"] == "r0000"} == {60}


@pytest.mark.parametrize(
    ("detector", "error"),
    [
        ({"method": "multiscale", "reassess": 2}, "share: cannot be combined with reassess"),
        ({"method": "cusum", "population": "offset"}, "share: cannot be combined with a population"),
        ({"method": "ears"}, "share: is not a setting"),
    ],
)
def test_a_detector_that_cannot_watch_the_share_is_refused(detector, error):
    with pytest.raises(InputError, match=error):
        build_settings({"detector": [detector | {"share": True}]}, Path())
