"""History that is loaded into a monitor which has closed those weeks, and other reports that miss their deadline."""

import json

import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.store.shards import shard_of
from stream_detect.stream.batches import HISTORY_HEADER
from tests.site import report, weekly_reports
from tests.store.ledgers import Bench, on_bench

HISTORY = [(HISTORY_HEADER, b"2015-12-14")]  # the 311th week
SHOWN = ["period", "method", "condition", "expected"]


@pytest.mark.parametrize("parts", [1, 2])
def test_a_condition_that_is_loaded_later_gets_the_alarms_of_detect(valkey, parts):
    added = next(name for n in range(99) if shard_of(name := f"flu {n}") == shard_of("measles"))
    old, new = weekly_reports(360, ["measles"]), weekly_reports(360, [added])

    async def scenario(bench):
        await bench.count(old[:311], headers=HISTORY)
        for part in range(parts):
            await bench.close("2015-11-30" if part + 1 == parts else "2015-10-05")
            await bench.count(new[:311][part::parts], headers=HISTORY)
        await bench.count(old[311:] + new[311:])
        await bench.close("2016-02-01")
        assert (await bench.overview()).delay_advice is None
        restarted = Bench(bench.database)
        await restarted.close("2016-11-21")
        return pd.DataFrame(bench.alarms + restarted.alarms)

    expected = detect(pd.DataFrame(map(json.loads, old + new))).query("status == 'alarm' and date > '2015-12-14'")
    assert set(expected["condition"]) == {"measles", added}
    assert sorted(on_bench(valkey.url, scenario)[SHOWN].values.tolist()) == sorted(expected[SHOWN].values.tolist())


def test_a_feed_that_has_begun_to_miss_its_deadline_is_told_the_cure(valkey):
    async def scenario(bench):
        await bench.count(weekly_reports(200, ["measles"]))
        await bench.close("2013-11-04")
        await bench.count([report("late", "2013-11-04", count=10)])
        await bench.close("2013-11-11")
        return (await bench.overview()).delay_advice

    assert "calendar.wait_days" in on_bench(valkey.url, scenario)
