"""Test the store on a Redis whose primary changes, as docs/operation.md describes under "Redis with replicas"."""

import asyncio
import datetime as dt
import logging
from contextlib import suppress

import pytest
from msgspec import UNSET
from redis.exceptions import RedisError

from stream_detect.config.environment import read_environment
from stream_detect.model.errors import InputError
from stream_detect.model.responses.people import Identity
from stream_detect.runtime.outages import Retrier
from stream_detect.store.database import open_database
from stream_detect.store.deliveries import Lease
from stream_detect.store.server import connection, replication
from stream_detect.store.server.durability import DurabilityWatch
from stream_detect.web.schemas import ActionRequest, MuteRequest
from stream_detect.web.service import ReviewService
from tests.support.deployment import Deployment, monday, report
from tests.support.replicas import DATA_SERVER, RedisServer, ReplicatedRedis
from tests.support.servers import wait_for
from tests.support.stepwise_worker import with_stepwise_worker

RULE = {"detector": [{"method": "rule", "cases": 3, "periods": 1}], "episodes": {"page_at": "low"}}
QUIET = [report(week, monday(week), count=0) for week in range(3)]
OUTBREAK = [report("many", monday(3), count=9)]


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.setattr(replication, "_WAIT_MILLISECONDS", 300)
    with ReplicatedRedis(tmp_path) as servers:
        yield servers


def retried(attempt):
    return Retrier(read_environment({})).call(attempt)


async def is_held(job):
    """Start the job, and return whether it is still waiting after it has asked the replicas twice."""
    with suppress(TimeoutError):
        await asyncio.wait_for(job, 1)
        return False
    return True


def test_a_writer_follows_a_swap_of_roles_behind_one_address(pair):
    async def scenario(worker):
        await asyncio.gather(*(worker.overview() for _ in range(8)))  # This fills the pool with connections.
        batch = await worker.batch(QUIET)
        assert pair.fail_over(lose_writes=False) == 0
        with pytest.raises(RedisError, match="read only"):
            await worker.count_agent.count(batch)
        await asyncio.gather(*(worker.database.client.incr("test") for _ in range(8)))
        await worker.count_agent.count(batch)
        assert (await worker.overview()).totals["counted"] == len(QUIET)

    with_stepwise_worker(pair.url, scenario)


def test_a_reader_leaves_a_former_primary(pair, monkeypatch):
    async def scenario(worker):
        pair.fail_over(lose_writes=False)
        monkeypatch.setattr(connection, "CONNECTION_SECONDS", 0)
        assert (await worker.database.client.info("replication"))["role"] == "master"

    with_stepwise_worker(pair.url, scenario)


@pytest.mark.parametrize("fault", ["stall_replica", "detach_replica"])
def test_no_period_closes_on_counts_that_a_failover_can_undo(pair, fault, caplog):
    async def scenario(worker):
        await worker.count(QUIET)
        await worker.close(monday(2))
        await (watch := DurabilityWatch(worker.database)).check()
        getattr(pair, fault)()
        await worker.count(OUTBREAK)
        assert await is_held(worker.close(monday(3)))
        await watch.check()
        assert not any(worker.published.values())

        assert pair.fail_over(lose_writes=True) > 0
        await retried(watch.check)
        assert "Redis has lost its latest writes" in caplog.text
        await retried(lambda: worker.count([*OUTBREAK, report("more", monday(3))]))
        await worker.close(monday(3))
        assert {alarm["count"] for alarm in worker.alarms} == {10}

    with_stepwise_worker(pair.url, scenario, RULE)


def test_an_early_alarm_that_a_failover_undoes_pages_only_once(pair):
    async def scenario(worker):
        await worker.count([*QUIET, report("east", monday(2), region="east"), report("w", monday(2), region="west")])
        await worker.close(monday(2))
        pair.stall_replica()
        await worker.count([report("many", monday(3), region="east", count=9)])
        assert await is_held(worker.check_early_alarms())
        assert any((await worker.overview()).outbox)

        pair.fail_over(lose_writes=True)
        await retried(lambda: worker.count([report("many", monday(3), region="east", count=9)]))
        await worker.close(monday(3))
        assert [(event["change"], event["page"]) for event in worker.published["episodes"]] == [("opened", True)]

    with_stepwise_worker(pair.url, scenario, RULE)


def test_a_page_goes_out_when_the_replica_has_been_waited_for_long_enough(pair, monkeypatch):
    async def scenario(worker):
        await worker.count(QUIET + OUTBREAK)
        pair.stall_replica()
        monkeypatch.setenv("STREAM_DETECT_REPLICA_WAIT", "0.5")
        await worker.close(monday(3))
        assert worker.published["episodes"][0]["page"]

    with_stepwise_worker(pair.url, scenario, RULE)


def test_the_forwarder_goes_on_only_when_the_replica_has_its_state(pair):
    async def scenario(worker):
        await (lease := Lease(worker.database, 60)).take()
        pair.stall_replica()
        assert await is_held(lease.write({"delivery:1": b"{}"}))
        pair.stall_replica(False)
        await lease.write({"delivery:1": b"{}"})
        assert pair.replica.client.hkeys(worker.database.key("forwarding")) == ["delivery:1"]

    with_stepwise_worker(pair.url, scenario)


def test_an_action_survives_a_failover_unless_it_came_with_a_warning(pair, caplog, monkeypatch):
    async def scenario(worker):
        await worker.count(QUIET + OUTBREAK)
        await worker.close(monday(3))
        service, episode = ReviewService(worker.database, worker.settings), worker.published["episodes"][0]["episode"]
        author = Identity(None, "responder", "shared_token")
        mute = MuteRequest(condition="measles", until=dt.date(2011, 1, 3), by="on-call")
        pair.fail_over(lose_writes=False)  # The first change meets the former primary.
        monkeypatch.setattr(replication, "_WAIT_MILLISECONDS", 20_000)
        assert (
            await service.record_action(episode["id"], ActionRequest("outbreak", "on-call"), author)
        ).warning is UNSET
        assert (await service.record_mute(mute, author)).warning is UNSET

        pair.stall_replica()
        monkeypatch.setattr(replication, "_WAIT_MILLISECONDS", 50)
        saved = await service.record_action(episode["id"], ActionRequest("false_alarm", "on-call"), author)
        assert (saved.verdict, saved.warning) == ("false_alarm", replication.NOT_REPLICATED)
        assert (await service.record_mute(mute, author)).warning == replication.NOT_REPLICATED
        assert f"false_alarm on episode {episode['id']} is saved, but no replica" in caplog.text

        pair.fail_over(lose_writes=True)
        assert [each.verdict for each in await service.episodes(False, 10, 0)] == ["outbreak"]
        assert len((await service.mutes()).history) == 1

    with caplog.at_level(logging.WARNING):
        with_stepwise_worker(pair.url, scenario, RULE)


def test_sentinel_leads_to_the_new_primary_which_closes_without_a_replica(tmp_path):
    secret = ("requirepass p@ss", "masterauth p@ss")
    with (
        RedisServer(tmp_path / "1", *DATA_SERVER, *secret) as first,
        RedisServer(tmp_path / "2", *DATA_SERVER, *secret, f"replicaof 127.0.0.1 {first.port}"),
        RedisServer(
            tmp_path / "sentinel",
            f"sentinel monitor main 127.0.0.1 {first.port} 1",
            "sentinel auth-pass main p@ss",
            "sentinel down-after-milliseconds main 1500",
            "sentinel failover-timeout main 3000",
            sentinel=True,
        ) as sentinel,
        RedisServer(tmp_path / "gone", sentinel=True) as gone,
    ):
        gone.kill()
        replicas = lambda: sentinel.client.sentinel_slaves("main")  # noqa: E731
        wait_for(lambda: [each["master-link-status"] for each in replicas()] == ["ok"], "Sentinel to know the replica")

        async def scenario(worker):
            await worker.count(QUIET)
            await worker.close(monday(2))
            first.kill()
            await retried(lambda: worker.count(OUTBREAK))
            await asyncio.wait_for(worker.close(monday(3)), 60)
            assert (await worker.overview()).totals["counted"] == 4
            assert worker.published["episodes"][0]["page"]
            assert not (await replication.write_replicated(worker.database, lambda db: db.client.incr("test")))[1]

        url = f"redis+sentinel://:p%40ss@127.0.0.1:{gone.port},127.0.0.1:{sentinel.port}/main/2"
        with_stepwise_worker(url, scenario, RULE)


def error_of_status(folder, url):
    (line,) = Deployment(folder, "127.0.0.1:1", url).command("export", folder / "state", status=1).output.splitlines()
    return line


@pytest.mark.parametrize("database", ["0", "1"])
def test_the_plain_address_of_a_sentinel_or_a_cluster_is_explained(tmp_path, database):
    with RedisServer(tmp_path / "sentinel", sentinel=True) as sentinel:
        assert "it is a Sentinel; write its address as" in error_of_status(tmp_path, f"{sentinel.url}/{database}")
    with RedisServer(tmp_path / "cluster", "cluster-enabled yes") as cluster:
        assert "part of a Redis Cluster" in error_of_status(tmp_path, f"{cluster.url}/{database}")


def test_a_wrong_address_of_sentinels_is_explained(tmp_path):
    def error(server, rest="main"):
        return error_of_status(tmp_path, f"redis+sentinel://127.0.0.1:{server.port}/{rest}")

    with RedisServer(tmp_path / "plain") as plain:
        assert "it is not a Sentinel" in error(plain)
    with RedisServer(tmp_path / "sentinel", "requirepass hunter2", sentinel=True) as sentinel:
        assert "a Sentinel refused the login" in error(sentinel)
        line = error(sentinel, "main/0?sentinel_password=hunter2")
        assert "no Sentinel names a working primary" in line
        assert "hunter2" not in line


@pytest.mark.parametrize("rest", ["one", "one/", "one,/main", "one:x/main", ":hun/ter2@one/main", "one/main/x"])
def test_a_malformed_address_of_sentinels_is_refused_without_its_password(rest):
    with pytest.raises(InputError, match="SERVICE") as raised:
        read_environment({"STREAM_DETECT_REDIS": f"redis+sentinel://{rest}"})
    assert "ter2" not in str(raised.value)


def test_a_redis_without_replicas_is_not_waited_for(valkey):
    async def run():
        async with open_database(valkey.url, "alone.") as database:
            return await replication.write_replicated(database, lambda server: server.client.echo("done"))

    assert asyncio.run(run()) == (b"done", True)
