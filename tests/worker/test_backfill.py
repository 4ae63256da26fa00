"""History that is loaded into a monitor which has closed those weeks, and other reports that miss their deadline."""

import json

import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.store.shards import shard_of
from tests.support.deployment import report, weekly_reports
from tests.support.stepwise_worker import StepwiseWorker, with_stepwise_worker

HISTORY = [(HISTORY_HEADER, b"2015-12-14")]  # the 311th week
SHOWN = ["period", "method", "condition", "expected"]


@pytest.mark.parametrize("parts", [1, 2])
def test_a_condition_that_is_loaded_later_gets_the_alarms_of_detect(valkey, parts):
    added = next(name for n in range(99) if shard_of(name := f"flu {n}") == shard_of("measles"))
    old, new = weekly_reports(360, ["measles"]), weekly_reports(360, [added])

    async def scenario(stepwise):
        await stepwise.count(old[:311], headers=HISTORY)
        for part in range(parts):
            await stepwise.close("2015-11-30" if part + 1 == parts else "2015-10-05")
            await stepwise.count(new[:311][part::parts], headers=HISTORY)
        await stepwise.count(old[311:] + new[311:])
        await stepwise.close("2016-02-01")
        assert (await stepwise.overview()).delay_advice is None
        restarted = StepwiseWorker(stepwise.database)
        await restarted.close("2016-11-21")
        return pd.DataFrame(stepwise.alarms + restarted.alarms)

    expected = detect(pd.DataFrame(map(json.loads, old + new))).query("status == 'alarm' and date > '2015-12-14'")
    assert set(expected["condition"]) == {"measles", added}
    assert sorted(with_stepwise_worker(valkey.url, scenario)[SHOWN].values.tolist()) == sorted(
        expected[SHOWN].values.tolist()
    )


def test_a_feed_that_has_begun_to_miss_its_deadline_is_told_the_cure(valkey):
    async def scenario(stepwise):
        await stepwise.count(weekly_reports(200, ["measles"]))
        await stepwise.close("2013-11-04")
        await stepwise.count([report("late", "2013-11-04", count=10)])
        await stepwise.close("2013-11-11")
        return (await stepwise.overview()).delay_advice

    assert "calendar.wait_days" in with_stepwise_worker(valkey.url, scenario)
