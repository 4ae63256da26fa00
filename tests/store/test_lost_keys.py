"""Test that a monitor which has lost single keys, as by eviction, says so and goes no further."""

import pytest

from stream_detect.model.errors import ServiceError
from stream_detect.store.database import LostKeysError
from stream_detect.store.server.durability import DurabilityWatch, check_durability
from tests.support.deployment import monday, report
from tests.support.replicas import RedisServer
from tests.support.stepwise_worker import with_stepwise_worker

RULE = {"detector": [{"method": "rule", "cases": 3, "periods": 1}]}
REPORTS = [report(week, monday(week), count=week) for week in range(6)]


async def fill(worker):
    await worker.count(REPORTS)
    await worker.close(monday(3))


def test_the_loss_of_any_one_key_is_noticed_or_harmless(own_valkey):
    async def scenario(worker):
        await fill(worker)
        client, prefix, unnoticed = own_valkey.client, worker.database.key(""), set()
        assert await check_durability(worker.database) == ([], [])
        for key in list(client.scan_iter()):
            name = key.decode().removeprefix(prefix)
            client.rename(key, "aside")
            if problems := (await check_durability(worker.database)).problems:
                assert f"({name})" in problems[0]
            else:
                unnoticed.add(name.split(":")[0])
            client.rename("aside", key)
        assert unnoticed == {"claims", "account_marks", "state", "settings", "outbox"}  # The outboxes are empty.

    with_stepwise_worker(own_valkey.url, scenario, RULE)


@pytest.mark.parametrize("lost", ["ids", "offsets", "folded", "episodes", "meta", "open bucket"])
def test_no_period_closes_after_a_loss_even_if_the_key_is_written_again(valkey, lost):
    async def scenario(worker):
        await fill(worker)
        closes, alarms = valkey.client.hgetall(worker.database.key("closes")), list(worker.alarms)
        name = f"page:{(await worker.overview()).sealed + 1}" if lost == "open bucket" else lost
        assert valkey.client.delete(worker.database.key(name))

        async def go_on():
            await worker.join()
            await worker.count([*REPORTS, report("new", monday(4))])
            await worker.close(monday(5))

        with pytest.raises(LostKeysError, match=name):
            await go_on()
        assert (valkey.client.hgetall(worker.database.key("closes")), worker.alarms) == (closes, alarms)
        assert name in (await check_durability(worker.database)).problems[0]

    with_stepwise_worker(valkey.url, scenario, RULE)


def test_real_eviction_is_noticed_after_the_policy_has_been_put_back(own_valkey):
    async def scenario(worker):
        await worker.count([report(number, monday(number % 200)) for number in range(20_000)])
        await (watch := DurabilityWatch(worker.database)).check()
        client = own_valkey.client
        client.config_set("maxmemory-policy", "allkeys-random")
        with pytest.raises(ServiceError, match="allkeys-random"):
            await watch.check()
        while client.info("stats")["evicted_keys"] < 10:
            client.config_set("maxmemory", client.info("memory")["used_memory"] - 20_000)
            client.ping()
        client.config_set("maxmemory", 0, "maxmemory-policy", "noeviction")
        with pytest.raises(ServiceError, match="evicted or lost keys"):
            await watch.check()

    with_stepwise_worker(own_valkey.url, scenario)


def test_a_policy_that_evicts_visits_is_advised_against_but_stops_nothing(own_valkey):
    async def scenario(worker):
        own_valkey.client.config_set("maxmemory-policy", "volatile-lru")
        await DurabilityWatch(worker.database).check()
        (advice,) = (await check_durability(worker.database)).advice
        assert "volatile-lru" in advice

    with_stepwise_worker(own_valkey.url, scenario)


def test_redis_stops_a_script_as_valkey_does(tmp_path):
    async def scenario(worker):
        await worker.count(REPORTS)
        server.client.delete(worker.database.key("ids"))
        with pytest.raises(LostKeysError, match="ids"):
            await worker.count(REPORTS)

    with RedisServer(tmp_path / "redis") as server:
        with_stepwise_worker(server.url, scenario)
