"""Test running commands while Redis fails over or evicts keys."""

import os
from concurrent.futures import ThreadPoolExecutor

from tests.support.deployment import Deployment, monday, report, stream_detect
from tests.support.replicas import ReplicatedRedis
from tests.support.servers import wait_for

RULE = '[[detector]]\nmethod = "rule"\ncases = 3\nperiods = 1\n'


def test_a_worker_and_a_close_by_hand_go_on_after_a_failover_that_loses_the_seal(tmp_path, kafka):
    with ReplicatedRedis(tmp_path) as pair, Deployment(tmp_path, kafka.address, pair.url) as deployment:
        deployment.configure(RULE)
        worker = deployment.start_worker()
        pair.stall_replica()
        deployment.produce([report("many", monday(0), count=9)])
        with ThreadPoolExecutor() as threads:
            closing = threads.submit(
                stream_detect, "close", "--through", monday(0), env=os.environ | deployment.variables
            )
            wait_for(lambda: deployment.overview.sealed, "the seal")
            wait_for(lambda: "does not confirm writes" in worker.log, "the worker to name the replica")
            assert not deployment.alarms()
            assert pair.fail_over(lose_writes=True) > 0
            assert closing.result().returncode == 0, closing.result().stderr
        assert [alarm["count"] for alarm in deployment.alarms().values()] == [9]
        wait_for(lambda: "Redis has lost its latest writes" in worker.log, "the worker to log the loss")
        assert "Traceback" not in worker.log


def test_a_worker_stops_when_keys_are_evicted_and_a_rebuild_brings_them_back(tmp_path, kafka, own_valkey):
    client = own_valkey.client
    with Deployment(tmp_path, kafka.address, own_valkey.url) as deployment:
        client.config_set("maxmemory-policy", "volatile-lru")
        worker = deployment.start_worker()
        deployment.produce([report(number, monday(number // 50)) for number in range(3000)], partition=0)
        deployment.wait_until_counted()
        ledger = deployment.ledger
        wait_for(lambda: "volatile-lru" in worker.log, "a warning")

        client.delete(deployment.environment.name("stream-detect:ids"))
        assert worker.exit_status() == 1
        assert "evicted or lost keys of this monitor (ids)" in worker.log
        assert "evicted or lost keys" in deployment.command("status", "--check", status=1).stdout
        assert deployment.launch().exit_status() == 1

        client.unlink(*client.scan_iter(deployment.environment.name("stream-detect:*")))
        worker = deployment.start_worker()
        deployment.wait_until_counted()
        assert deployment.ledger == ledger
        client.config_set("maxmemory-policy", "allkeys-lru")
        assert worker.exit_status() == 1
        assert "maxmemory-policy allkeys-lru" in worker.log
