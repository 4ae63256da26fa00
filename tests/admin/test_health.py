"""Test that `status`, both `/healthz`, the metrics and the review app say the same of a monitor."""

import json

from stream_detect.admin.page_rate import read_page_rate
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.store.health import HealthCheck
from stream_detect.store.membership import Membership
from stream_detect.store.overview import WorkerAssignment
from stream_detect.store.shards import Sharding
from tests.support.deployment import Deployment, monday, report, weekly_reports
from tests.support.servers import wait_for
from tests.support.stepwise_worker import with_stepwise_worker
from tests.web.served import ServedMonitor

EARS = {"detector": [{"method": "ears", "conditions": ["measles"]}]}


def test_every_view_agrees_while_redis_is_well_full_and_emptied(tmp_path, kafka, own_valkey):
    with Deployment(tmp_path, kafka.address, own_valkey.url) as deployment:
        deployment.configure('[[detector]]\nmethod = "ears"\nconditions = ["measles"]')
        served = ServedMonitor(own_valkey, EARS)
        served.prefix = deployment.environment.prefix
        worker = deployment.start_worker()

        def agreed(healthy, words):
            status, situation = (
                json.loads(deployment.command("status", "--format", "json").stdout),
                served.get("situation"),
            )
            views = [status["healthy"], situation["healthy"], served.ask("GET", "healthz").ok]
            if worker.process.poll() is None:
                views += [worker.get("/healthz")[0] == 200, worker.metric("healthy") == 1]
            texts = status["problems"] + status["advice"], situation["problems"]
            return set(views) == {healthy} and all(words in " ".join(each).lower() for each in texts)

        with served.running():
            deployment.produce(weekly_reports(20, ["measles", "mumps"]), key=bytes)
            deployment.command("close", "--through", monday(19))
            wait_for(lambda: agreed(True, "no detector watches 'mumps'"), "all to be well")
            assert "pages      0 a year (0 in the last 140 days)" in deployment.command("status", "--check").stdout
            assert wait_for(lambda: worker.log.count("no detector watches 'mumps'"), "the worker's advice") == 1

            own_valkey.client.config_set("maxmemory", 1)
            wait_for(lambda: not deployment.overview.workers, "the lease to lapse")
            assert agreed(False, "out of memory")
            assert "no worker" not in deployment.command("status", "--check", status=1).stdout
            assert worker.get("/livez")[0] == 200
            own_valkey.client.config_set("maxmemory", 0)
            wait_for(lambda: agreed(True, ""), "all to be well again")

            worker.stop()
            assert agreed(False, "no worker is running")
            own_valkey.client.flushall()
            assert agreed(False, "holds no monitor")


def test_a_monitor_that_works_through_its_history_says_that_it_is_catching_up(valkey):
    async def scenario(stepwise):
        membership, check = (
            Membership(stepwise.database, stepwise.settings),
            HealthCheck(stepwise.database, stepwise.settings),
        )

        async def health(**seen):
            await membership.renew(WorkerAssignment([0], list(Sharding().shards), **seen))
            return await check.read()

        await stepwise.count(weekly_reports(30, ["measles"]))
        assert (await health()).catching_up, "an emptied monitor has counted the topic again, and closed nothing"
        await stepwise.close(monday(0))
        warming = await health(lag=5)
        await stepwise.close(monday(29))
        return warming, await health(), await health(problems=["Kafka is away"]), await health(all_partitions=2)

    warming, *others = with_stepwise_worker(valkey.url, scenario, EARS)
    assert warming.problems == ["the monitor is catching up, with 5 messages to count and 26 weeks to assess"]
    assert [each.catching_up for each in (warming, *others)] == [True, False, False, False]
    assert [each.problems for each in others] == [
        [],
        ["Kafka is away"],
        ["a partition has no worker, so no period can close"],
    ]


def test_the_pages_a_year_leave_out_loaded_history_and_older_years(valkey):
    async def scenario(stepwise):
        async def rate(week):
            await stepwise.close(monday(week))
            return await read_page_rate(stepwise.database, await stepwise.overview(), stepwise.settings.calendar)

        await stepwise.count([report(0, monday(0), count=0)], headers=[(HISTORY_HEADER, monday(9).encode())])
        peaks = {(12, "cholera"), (25, "cholera"), (30, "plague")}
        await stepwise.count(
            [
                report(f"{name}{week}", monday(week), condition=name, count=500 if (week, name) in peaks else 3)
                for week in range(71)
                for name in ("cholera", "plague")
            ]
        )
        return await rate(9), await rate(35), await rate(70)

    settings = {"detector": [{"method": "ears"}], "episodes": {"page_at": "low"}}
    none, half_a_year, year = with_stepwise_worker(valkey.url, scenario, settings)
    assert none is None
    assert (half_a_year.a_year, half_a_year.days, half_a_year.conditions) == (6, 182, {"cholera": 2, "plague": 1})
    assert (year.a_year, year.pages, year.days) == (2, 2, 364)
