"""Test history that is loaded after its weeks have closed, and other reports that miss their deadline."""

import json

import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.store.shards import Sharding
from tests.support.deployment import monday, report, weekly_reports
from tests.support.stepwise_worker import StepwiseWorker, with_stepwise_worker

WEEKS_OF_HISTORY = 86
HISTORY = [(HISTORY_HEADER, monday(WEEKS_OF_HISTORY - 1).encode())]
SETTINGS = {"detector": [{"method": "multiscale"}, {"method": "cusum", "train_periods": 56}]}
SHOWN = ["period", "method", "condition", "expected"]


@pytest.mark.parametrize("parts", [1, 2])
def test_a_condition_that_is_loaded_later_gets_the_alarms_of_detect(valkey, parts):
    added = next(name for n in range(99) if Sharding().shard_of(name := f"flu {n}") == Sharding().shard_of("measles"))
    old, new = (weekly_reports(110, [name], calm_weeks=60) for name in ("measles", added))

    async def scenario(stepwise):
        await stepwise.count(old[:WEEKS_OF_HISTORY], headers=HISTORY)
        for part in range(parts):
            await stepwise.close(monday(83 if part + 1 == parts else 75))
            await stepwise.count(new[:WEEKS_OF_HISTORY][part::parts], headers=HISTORY)
        await stepwise.count(old[WEEKS_OF_HISTORY:] + new[WEEKS_OF_HISTORY:])
        await stepwise.close(monday(92))
        assert (await stepwise.overview()).delay_advice is None
        restarted = StepwiseWorker(stepwise.database, SETTINGS)
        await restarted.close(monday(109))
        return pd.DataFrame(stepwise.alarms + restarted.alarms)

    detected = detect(pd.DataFrame(map(json.loads, old + new)), SETTINGS)
    expected = detected.query(f"status == 'alarm' and date >= '{monday(WEEKS_OF_HISTORY)}'")
    assert set(expected["method"]) == {"multiscale", "cusum"}
    assert set(expected["condition"]) == {"measles", added}
    alarms = with_stepwise_worker(valkey.url, scenario, SETTINGS)
    assert sorted(alarms[SHOWN].values.tolist()) == sorted(expected[SHOWN].values.tolist())


def test_late_history_counts_once_in_a_shard_that_has_never_closed_a_period(valkey):
    reports, settings = weekly_reports(30, ["measles"], calm_weeks=0), {"detector": [{"method": "ears"}]}

    async def scenario(stepwise):
        await stepwise.count(reports[:1])
        await stepwise.seal(monday(19))
        await stepwise.count(reports[1:20], headers=[(HISTORY_HEADER, monday(19).encode())])
        await stepwise.count(reports[20:])
        await stepwise.close(monday(29))
        return pd.DataFrame(stepwise.alarms)

    detected = detect(pd.DataFrame(map(json.loads, reports)), settings)
    expected = detected.query(f"status == 'alarm' and date > '{monday(19)}'")
    assert (
        with_stepwise_worker(valkey.url, scenario, settings)[SHOWN].values.tolist() == expected[SHOWN].values.tolist()
    )


def test_a_feed_that_has_begun_to_miss_its_deadline_is_told_the_cure(valkey):
    async def scenario(stepwise):
        await stepwise.count(weekly_reports(30, ["measles"]))
        await stepwise.close(monday(30))
        await stepwise.count([report("late", monday(30), count=10)])
        await stepwise.close(monday(31))
        return (await stepwise.overview()).delay_advice

    assert "calendar.wait_days" in with_stepwise_worker(valkey.url, scenario)
