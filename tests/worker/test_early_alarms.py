"""Test the alarms that are raised before a period closes."""

import datetime as dt
import json
import random

import jsonschema
import pytest

from stream_detect.store.episodes import read_shard_episodes
from stream_detect.store.shards import Sharding
from stream_detect.worker import early_alarms
from stream_detect.worker.early_alarms import CpuBudget
from tests.monitor.feed_quality.test_sources import BY_REPORT, DUMP, feed
from tests.support.deployment import ROOT, report
from tests.support.series import MONDAY
from tests.support.stepwise_worker import with_stepwise_worker

FARRINGTON = {"detector": [{"method": "farrington", "years": 1}], "calendar": {"monitor_from": dt.date(2012, 4, 9)}}
LAST, OPEN = "2012-04-16", "2012-04-23"


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(early_alarms, "_GROWTH_SECONDS", 0)
    monkeypatch.setattr(CpuBudget, "left", 1.0)


WEEKS = range(60, 120)  # These are the weeks up to LAST.


async def with_history(stepwise):
    """Count and close weeks of ten cases each, for which the threshold is 19.5."""
    await stepwise.count([report(week, MONDAY + dt.timedelta(weeks=week), count=10) for week in WEEKS])
    await stepwise.close(LAST)
    await stepwise.check_early_alarms()


async def send(stepwise, name, count, date=OPEN, **fields):
    await stepwise.count([report(name, date, count=count, **fields)])
    await stepwise.check_early_alarms()
    return [(alarm["status"], alarm["count"]) for alarm in stepwise.published["alarms.early"]]


def changes(stepwise):
    return [event["change"] + " PAGE" * event["page"] for event in stepwise.published["episodes"]]


def test_it_comes_with_the_deciding_report_and_the_close_confirms_it_with_no_second_page(valkey):
    async def scenario(stepwise):
        await with_history(stepwise)
        assert await send(stepwise, "a", 19) == []
        assert await send(stepwise, "b", 1) == [("provisional", 20)]
        assert await send(stepwise, "c", 20) == [("provisional", 20)]
        assert (changes(stepwise), stepwise.alarms) == (["opened", "escalated PAGE"], [])
        stored = await read_shard_episodes(stepwise.database, Sharding().shard_of("measles"))
        assert [alarm["count"] for alarm in stored.early_alarms.values()] == [40]
        stepwise.restart()
        await stepwise.close(LAST)
        assert await send(stepwise, "d", 1) == [("provisional", 20)]
        await stepwise.close(OPEN)
        return stepwise

    stepwise = with_stepwise_worker(valkey.url, scenario, FARRINGTON)
    (final,), (first, last) = stepwise.alarms, stepwise.published["alarms.early"]
    (episode,) = {event["episode"]["id"] for event in stepwise.published["episodes"]}
    assert last == final | {"status": "confirmed", "episode": episode}
    assert [first[name] for name in ("id", "upper", "episode")] == [final["id"], final["upper"], episode]
    assert changes(stepwise) == ["opened", "escalated PAGE", "confirmed"]
    for record in (first, last):
        jsonschema.validate(record, json.loads((ROOT / "schemas/alarms.early.schema.json").read_text()))


def test_the_close_withdraws_it_if_the_reports_were_withdrawn(valkey):
    async def scenario(stepwise):
        await with_history(stepwise)
        await send(stepwise, "a", 25)
        await send(stepwise, "a", 5, revision=1)
        await stepwise.close(OPEN)
        assert await send(stepwise, "b", 1, "2012-04-30") == [("provisional", 25), ("withdrawn", 5)]
        assert (changes(stepwise), stepwise.alarms) == (["opened", "withdrawn"], [])

    with_stepwise_worker(valkey.url, scenario, FARRINGTON)


def test_a_disease_never_seen_before_alarms_early_once_min_cases_is_met(valkey):
    async def scenario(stepwise):
        await with_history(stepwise)
        return [await send(stepwise, f"e{number}", 1, condition="ebola") for number in range(5)]

    assert with_stepwise_worker(valkey.url, scenario, FARRINGTON) == [[], [], [], [], [("provisional", 5)]]


def test_a_condition_whose_history_is_being_loaded_raises_none(valkey):
    async def scenario(stepwise):
        await with_history(stepwise)
        history = [report(f"m{n}", MONDAY + dt.timedelta(weeks=n), condition="mumps", count=50) for n in WEEKS]
        await stepwise.count(history, headers=[("stream-detect-history", LAST.encode())])
        return await send(stepwise, "now", 50, condition="mumps")

    assert with_stepwise_worker(valkey.url, scenario, FARRINGTON) == []


def test_a_backlog_does_not_page_early_either(valkey):
    async def scenario(stepwise):
        await stepwise.count([report(**row) for row in feed().to_dict("records")])
        await stepwise.close(str(MONDAY + dt.timedelta(weeks=DUMP - 1)))
        await stepwise.check_early_alarms()
        return stepwise

    stepwise = with_stepwise_worker(valkey.url, scenario, BY_REPORT)
    assert [alarm["reason"][:18] for alarm in stepwise.published["alarms.early"]] == ["rests on a backlog"] * 2
    assert changes(stepwise) == ["opened"]


def test_a_sources_gap_does_not_explain_away_a_disease_that_it_seldom_sends(valkey):
    async def scenario(stepwise):
        await stepwise.count([report(week, MONDAY + dt.timedelta(weeks=week), count=200) for week in WEEKS[:-1]])
        await stepwise.close(LAST)
        await send(stepwise, "a", 40, condition="listeria")
        await send(stepwise, "b", 390)
        return {alarm["condition"]: alarm["reason"] or "" for alarm in stepwise.published["alarms.early"]}

    reasons = with_stepwise_worker(valkey.url, scenario, FARRINGTON)
    assert {name: "backlog" in reason for name, reason in reasons.items()} == {"listeria": False, "measles": True}


def test_a_worker_that_has_lost_the_shard_publishes_nothing(valkey):
    async def scenario(stepwise):
        await with_history(stepwise)
        for shard in Sharding().shards:
            await stepwise.database.claim(shard)
        return await send(stepwise, "a", 50)

    assert with_stepwise_worker(valkey.url, scenario, FARRINGTON) == []


def test_a_bucket_that_redis_has_lost_is_read_afresh(valkey):
    async def scenario(stepwise):
        await with_history(stepwise)
        await send(stepwise, "a", 15)
        period = stepwise.settings.calendar.period_holding(dt.date.fromisoformat(OPEN))
        await stepwise.database.client.delete(stepwise.database.key(f"page:{period}"))
        await stepwise.database.client.srem(stepwise.database.key("inventory"), f"page:{period}")  # As in a snapshot.
        await send(stepwise, "b", 10)
        assert await send(stepwise, "c", 5) == []
        assert not all(stepwise.assess_agent.holds(shard, Sharding()) for shard in Sharding().shards)
        await stepwise.close(LAST)
        assert await send(stepwise, "d", 5) == [("provisional", 20)]

    with_stepwise_worker(valkey.url, scenario, FARRINGTON)


_WEEKLY = [
    {"method": "multiscale"},
    {"method": "farrington", "years": 1},
    {"method": "improved_farrington", "years": 1},
    {"method": "improved_farrington", "years": 1, "reassess": 2, "name": "reassessing"},
    {"method": "ears", "variant": "C3"},
]
_CHARTS = [
    {"method": "cusum", "train_periods": 56, "refit_every": 3, "threshold": 3},
    {"method": "cusum", "train_periods": 56, "shift": "estimate", "name": "glr"},
]


@pytest.mark.parametrize(("period", "days", "history"), [("week", 7, 60), ("day", 1, 420)])
def test_every_early_alarm_is_the_closes_own_and_watching_changes_no_result(valkey, period, days, history):
    def reports(index):
        draw, day = random.Random(index), MONDAY + dt.timedelta(days * index)
        regions = ["a", "b"] + [f"new{index}"] * (index >= history)
        cases = draw.randrange(4, 14) * (1 + 3 * (index >= history and index % 3 == 0))
        for number in range(cases):
            fields = {"region": draw.choice(regions), "strata": {"sex": draw.choice("fm")}, "report_date": day}
            yield report(f"{index}-{number}", day - dt.timedelta(days * (number % 5 == 4)), **fields)

    def run(watching):
        async def scenario(stepwise):
            await stepwise.count([each for index in range(history) for each in reports(index)])
            for index in range(history, history + 6):
                await stepwise.close(str(MONDAY + dt.timedelta(days * (index - 1))))
                for part in range(3):
                    await stepwise.count(list(reports(index))[part::3])
                    if watching:
                        await stepwise.check_early_alarms()
            await stepwise.close(str(MONDAY + dt.timedelta(days * index)))
            return stepwise, [close.checksum for close in (await stepwise.overview()).closes]

        start = MONDAY + dt.timedelta(days * history)
        calendar = {"period": period, "wait_days": 0, "monitor_from": start}
        settings = {"calendar": calendar, "series": {"strata": ["sex"]}, "detector": _WEEKLY + _CHARTS}
        return with_stepwise_worker(valkey.url, scenario, settings)

    (watched, checksums), (unwatched, calm) = run(True), run(False)
    assert (checksums, watched.alarms) == (calm, unwatched.alarms)
    by_status = {"provisional": set(), "confirmed": set()}
    for alarm in watched.published["alarms.early"]:
        by_status[alarm["status"]].add((alarm["method"], alarm["id"]))
    assert by_status["provisional"] == by_status["confirmed"]
    early = {method for method, _ in by_status["confirmed"]}
    assert early >= {"multiscale", "farrington", "improved_farrington", "cusum", "glr"}
    old_series = [alarm for alarm in watched.alarms if alarm["region"] in "ab*" and alarm["method"] != "reassessing"]
    in_time = [alarm for alarm in old_series if "came late" not in (alarm["reason"] or "")]
    missed = {(alarm["method"], alarm["id"]) for alarm in in_time} - by_status["confirmed"]
    assert not {method for method, _ in missed}
