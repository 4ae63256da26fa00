"""A worker rates episodes on a map as `detect` does, through restarts, and pages early by the same rarity."""

import json

import msgspec
import pytest

from stream_detect.worker import early_alarms
from stream_detect.worker.early_alarms import CpuBudget
from tests.monitor.episodes.country import MONDAYS, Replayed, counts, regions_file, reports
from tests.support.deployment import report
from tests.support.stepwise_worker import with_stepwise_worker

START = 70


def messages(table):
    rows = reports(table).itertuples()
    return [report(row.Index, row.date.date(), condition="x", region=row.region, count=row.count) for row in rows]


def settings_of(folder):
    return {"series": {"regions": regions_file(folder)}, "calendar": {"monitor_from": MONDAYS[START].date()}}


@pytest.mark.parametrize("loses_state", [False, True])
def test_a_worker_that_restarts_gives_the_episodes_of_detect(valkey, tmp_path, loses_state):
    table, settings = counts(84), settings_of(tmp_path)
    table.loc[[30, 50], "f2"] += 25
    table.loc[73:75, ["a1", "a2", "b1", "b2"]] += 7
    table.loc[79, "e5"] += 24

    async def scenario(stepwise):
        await stepwise.count(messages(table))
        for week in (START + 1, 74, 78, 83):
            await stepwise.close(str(MONDAYS[week].date()))
            stepwise.restart()
            for shard in range(4 * loses_state):
                await stepwise.database.client.delete(stepwise.database.key(f"state:{shard}"))
        return stepwise.published["episodes"]

    replayed = Replayed(table, START, settings["series"]["regions"])
    assert len(replayed.paged) == 2
    assert with_stepwise_worker(valkey.url, scenario, settings) == json.loads(msgspec.json.encode(replayed.events))


def test_an_early_alarm_pages_on_a_map_unless_its_region_always_reports_in_clumps(valkey, tmp_path, monkeypatch):
    monkeypatch.setattr(early_alarms, "_GROWTH_SECONDS", 0)
    monkeypatch.setattr(CpuBudget, "left", 1.0)
    table, today = counts(START + 3), MONDAYS[START + 3].date()
    table.loc[10:60:12, "b2"] += 40

    async def scenario(stepwise):
        await stepwise.count(messages(table))
        await stepwise.close(str(MONDAYS[START + 2].date()))
        await stepwise.check_early_alarms()
        await stepwise.count([report(code, today, condition="x", region=code, count=34) for code in ("b2", "e5")])
        await stepwise.check_early_alarms()
        return [event for event in stepwise.published["episodes"] if event["episode"]["provisional"]]

    events = with_stepwise_worker(valkey.url, scenario, settings_of(tmp_path) | {"detector": [{"method": "ears"}]})
    assert {event["episode"]["place"][0]: event["page"] for event in events} == {"b2": False, "e5": True}


def test_late_cases_for_an_outbreak_that_has_paged_and_resolved_do_not_page_again(valkey, tmp_path):
    table = counts(START + 8)
    table.loc[START + 2, "e5"] += 40

    async def scenario(stepwise):
        await stepwise.count(messages(table))
        await stepwise.close(str(MONDAYS[START + 6].date()))
        stepwise.restart()
        await stepwise.count([report("late", MONDAYS[START + 2].date(), condition="x", region="e5", count=2)])
        await stepwise.close(str(MONDAYS[START + 7].date()))
        return [each for each in stepwise.published["episodes"] if each["episode"]["place"] == ["e5"]]

    events = with_stepwise_worker(valkey.url, scenario, settings_of(tmp_path))
    assert [(each["change"], each["page"]) for each in events] == [
        ("opened", True),
        ("resolved", False),
        ("opened", False),
    ]
