"""Test the horizons that keep Redis's memory bounded."""

import asyncio
from types import SimpleNamespace

from stream_detect.store.ledger import retention
from stream_detect.store.ledger.period_buckets import buckets_with_entries
from tests.support.deployment import monday, report, stored_ledger, weekly_reports
from tests.support.stepwise_worker import StepwiseWorker, with_stepwise_worker

EARS = {"detector": [{"method": "ears"}]}
DETECTORS = [{"method": "farrington", "years": 1}, {"method": "cusum", "train_periods": 56}]


def total(ledger):
    return sum(count for count, _ in ledger.values())


def test_beyond_the_id_horizon_a_replay_or_a_correction_is_rejected_and_never_counted_twice(valkey):
    reports = weekly_reports(80, ["measles"])

    async def scenario(stepwise):
        await stepwise.count(reports)
        before = total(await stored_ledger(stepwise.database))
        await stepwise.close(monday(79))
        assert (await stepwise.overview()).ids == 10 + 1 + 52

        await stepwise.count([*reports, report("measles-3", monday(3), revision=1, count=1000)])
        assert total(await stored_ledger(stepwise.database)) == before
        assert [each.reason for each in stepwise.rejections] == ["too_old"] * (80 - 63 + 1)

        await stepwise.count([report("measles-30", monday(30), revision=1, count=0), report("new", monday(75))])
        totals = (await stepwise.overview()).totals
        assert (totals["counted"], totals["duplicate"], totals["late"]) == (82, 63, 2)

    with_stepwise_worker(valkey.url, scenario, EARS | {"stream": {"id_horizon_days": 70, "keep_ids": 0}})


def test_old_ids_are_searched_for_every_13_weeks(valkey):
    async def scenario(stepwise):
        await stepwise.count(weekly_reports(100, ["measles"]))
        ids = []
        for week in (70, 82, 83):
            await stepwise.close(monday(week))
            ids.append((await stepwise.overview()).ids)
        return ids

    ids = with_stepwise_worker(valkey.url, scenario, EARS | {"stream": {"id_horizon_days": 70, "keep_ids": 0}})
    assert 100 > ids[0] == ids[1] == ids[2] + 13


def test_a_search_of_several_steps_forgets_every_old_id_and_pauses_between_them(valkey, monkeypatch):
    pauses = []

    async def note_pause(seconds):
        pauses.append(seconds)

    async def scenario(stepwise):
        await stepwise.count([report(f"old-{number}", monday(0)) for number in range(7000)])
        await stepwise.count(weekly_reports(80, ["measles"]))
        await stepwise.close(monday(79))
        return (await stepwise.overview()).ids

    monkeypatch.setattr(retention, "asyncio", SimpleNamespace(sleep=note_pause, to_thread=asyncio.to_thread))
    ids = with_stepwise_worker(valkey.url, scenario, EARS | {"stream": {"id_horizon_days": 70, "keep_ids": 0}})
    assert ids == 10 + 1 + 52
    assert len(pauses) >= 2


def test_a_small_monitor_forgets_no_id(valkey):
    async def scenario(stepwise):
        await stepwise.count(weekly_reports(80, ["measles"]))
        await stepwise.close(monday(79))
        await stepwise.count(weekly_reports(80, ["measles"]))
        return (await stepwise.overview()).totals

    totals = with_stepwise_worker(valkey.url, scenario, EARS | {"stream": {"id_horizon_days": 70}})
    assert (totals["duplicate"], totals["rejected"]) == (80, 0)


def test_old_buckets_go_and_a_rebuilt_worker_still_gives_the_same_assessments(valkey):
    settings = {"stream": {"history_years": 2}, "detector": DETECTORS}
    reports = [report("once", monday(1), condition="measles", region="gone"), *weekly_reports(150, calm_weeks=90)]

    def scenario(restarts):
        async def run(stepwise):
            await stepwise.count(reports)
            for week in restarts:
                await stepwise.close(monday(week))
                stepwise = StepwiseWorker(stepwise.database, settings)
            await stepwise.close(monday(149))
            return (await stepwise.overview()).closes, len(await buckets_with_entries(stepwise.database))

        return with_stepwise_worker(valkey.url, run, settings)

    closes, buckets = scenario([])
    assert buckets == 104 + 2
    assert sum(outcome.ok + outcome.alarm for close in closes for outcome in close.outcomes) == 2 * 5
    assert scenario([70, 110, 135]) == (closes, buckets)


def test_a_forgotten_report_is_also_known_by_its_date_when_it_counts_on_its_report_date(valkey):
    async def scenario(stepwise):
        await stepwise.count(weekly_reports(70, ["measles"]))
        await stepwise.close(monday(69))
        await stepwise.count([report("measles-3", monday(3), report_date=monday(70), revision=1)])
        return [each.reason for each in stepwise.rejections]

    settings = {"calendar": {"count_on": "report_date"}, "stream": {"id_horizon_days": 28, "keep_ids": 0}}
    assert with_stepwise_worker(valkey.url, scenario, EARS | settings) == ["too_old"]
