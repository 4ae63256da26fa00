"""Alarms before the close."""

import datetime as dt
import json
import random

import jsonschema
import pytest

from stream_detect.store.database import SHARDS
from stream_detect.store.episodes import read_book
from stream_detect.store.shards import shard_of
from stream_detect.stream import early
from stream_detect.stream.early import Budget
from tests.monitor.test_sources import BY_REPORT, DUMP, feed
from tests.series import MONDAY
from tests.site import ROOT, report
from tests.store.ledgers import on_bench

FARRINGTON = {"detector": [{"method": "farrington", "years": 2}]}
LAST, OPEN = "2012-04-16", "2012-04-23"


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(early, "_GROWTH_SECONDS", 0)
    monkeypatch.setattr(Budget, "left", 1.0)


async def with_history(bench):
    """Ten cases a week, for a threshold of 19.5."""
    await bench.count([report(week, MONDAY + dt.timedelta(weeks=week), count=10) for week in range(120)])
    await bench.close(LAST)
    await bench.glance()


async def send(bench, name, count, date=OPEN, **fields):
    await bench.count([report(name, date, count=count, **fields)])
    await bench.glance()
    return [(alarm["status"], alarm["count"]) for alarm in bench.published["alarms.early"]]


def changes(bench):
    return [event["change"] + " PAGE" * event["page"] for event in bench.published["episodes"]]


def test_it_comes_with_the_deciding_report_and_the_close_confirms_it_with_no_second_page(valkey):
    async def scenario(bench):
        await with_history(bench)
        assert await send(bench, "a", 19) == []
        assert await send(bench, "b", 1) == [("provisional", 20)]
        assert await send(bench, "c", 20) == [("provisional", 20)]
        assert (changes(bench), bench.alarms) == (["opened", "escalated PAGE"], [])
        stored = await read_book(bench.database, shard_of("measles"))
        assert [alarm["count"] for alarm in stored.early_alarms.values()] == [40]
        bench.restart()
        await bench.close(LAST)
        assert await send(bench, "d", 1) == [("provisional", 20)]
        await bench.close(OPEN)
        return bench

    bench = on_bench(valkey.url, scenario, FARRINGTON)
    (final,), (first, last) = bench.alarms, bench.published["alarms.early"]
    (episode,) = {event["episode"]["id"] for event in bench.published["episodes"]}
    assert last == final | {"status": "confirmed", "episode": episode}
    assert [first[name] for name in ("id", "upper", "episode")] == [final["id"], final["upper"], episode]
    assert changes(bench) == ["opened", "escalated PAGE", "confirmed"]
    for record in (first, last):
        jsonschema.validate(record, json.loads((ROOT / "schemas/alarms.early.schema.json").read_text()))


def test_the_close_withdraws_it_if_the_reports_were_withdrawn(valkey):
    async def scenario(bench):
        await with_history(bench)
        await send(bench, "a", 25)
        await send(bench, "a", 5, revision=1)
        await bench.close(OPEN)
        assert await send(bench, "b", 1, "2012-04-30") == [("provisional", 25), ("withdrawn", 5)]
        assert (changes(bench), bench.alarms) == (["opened", "withdrawn"], [])

    on_bench(valkey.url, scenario, FARRINGTON)


def test_a_disease_never_seen_before_alarms_early_once_min_cases_is_met(valkey):
    async def scenario(bench):
        await with_history(bench)
        return [await send(bench, f"e{number}", 1, condition="ebola") for number in range(5)]

    assert on_bench(valkey.url, scenario, FARRINGTON) == [[], [], [], [], [("provisional", 5)]]


def test_a_condition_whose_history_is_being_loaded_raises_none(valkey):
    async def scenario(bench):
        await with_history(bench)
        history = [report(f"m{n}", MONDAY + dt.timedelta(weeks=n), condition="mumps", count=50) for n in range(120)]
        await bench.count(history, headers=[("stream-detect-history", LAST.encode())])
        return await send(bench, "now", 50, condition="mumps")

    assert on_bench(valkey.url, scenario, FARRINGTON) == []


def test_a_backlog_does_not_page_early_either(valkey):
    async def scenario(bench):
        await bench.count([report(**row) for row in feed().to_dict("records")])
        await bench.close(str(MONDAY + dt.timedelta(weeks=DUMP - 1)))
        await bench.glance()
        return bench

    bench = on_bench(valkey.url, scenario, BY_REPORT)
    assert [alarm["reason"][:18] for alarm in bench.published["alarms.early"]] == ["rests on a backlog"] * 2
    assert changes(bench) == ["opened"]


def test_a_sources_gap_does_not_explain_away_a_disease_that_it_seldom_sends(valkey):
    async def scenario(bench):
        await bench.count([report(week, MONDAY + dt.timedelta(weeks=week), count=200) for week in range(119)])
        await bench.close(LAST)
        await send(bench, "a", 40, condition="listeria")
        await send(bench, "b", 390)
        return {alarm["condition"]: alarm["reason"] or "" for alarm in bench.published["alarms.early"]}

    reasons = on_bench(valkey.url, scenario, FARRINGTON)
    assert {name: "backlog" in reason for name, reason in reasons.items()} == {"listeria": False, "measles": True}


def test_a_worker_that_has_lost_the_shard_publishes_nothing(valkey):
    async def scenario(bench):
        await with_history(bench)
        for shard in range(SHARDS):
            await bench.database.claim(shard)
        return await send(bench, "a", 50)

    assert on_bench(valkey.url, scenario, FARRINGTON) == []


def test_a_page_that_redis_has_taken_back_is_read_afresh(valkey):
    async def scenario(bench):
        await with_history(bench)
        await send(bench, "a", 15)
        period = bench.setup.calendar.period_holding(dt.date.fromisoformat(OPEN))
        await bench.database.client.delete(bench.database.key(f"page:{period}"))
        await send(bench, "b", 10)
        assert await send(bench, "c", 5) == []
        assert not all(map(bench.assessing.holds, range(SHARDS)))
        await bench.close(LAST)
        assert await send(bench, "d", 5) == [("provisional", 20)]

    on_bench(valkey.url, scenario, FARRINGTON)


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
        async def scenario(bench):
            await bench.count([each for index in range(history) for each in reports(index)])
            for index in range(history, history + 6):
                await bench.close(str(MONDAY + dt.timedelta(days * (index - 1))))
                for part in range(3):
                    await bench.count(list(reports(index))[part::3])
                    if watching:
                        await bench.glance()
            await bench.close(str(MONDAY + dt.timedelta(days * index)))
            return bench, [close.checksum for close in (await bench.overview()).closes]

        start = MONDAY + dt.timedelta(days * history)
        calendar = {"period": period, "wait_days": 0, "monitor_from": start}
        settings = {"calendar": calendar, "series": {"strata": ["sex"]}, "detector": _WEEKLY + _CHARTS}
        return on_bench(valkey.url, scenario, settings)

    (watched, checksums), (unwatched, calm) = run(True), run(False)
    assert (checksums, watched.alarms) == (calm, unwatched.alarms)
    by_status = {"provisional": set(), "confirmed": set()}
    for alarm in watched.published["alarms.early"]:
        by_status[alarm["status"]].add((alarm["method"], alarm["id"]))
    assert by_status["provisional"] == by_status["confirmed"]
    early = {method for method, _ in by_status["confirmed"]}
    assert early >= {"multiscale", "farrington", "improved_farrington", "cusum", "glr"}
    old_series = [alarm for alarm in watched.alarms if alarm["region"] in "ab*" and alarm["method"] != "reassessing"]
    missed = {(alarm["method"], alarm["id"]) for alarm in old_series} - by_status["confirmed"]
    assert not {method for method, _ in missed}
