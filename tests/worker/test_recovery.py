"""Test what a worker does when Kafka or Redis loses something, as docs/operation.md lists under "Failures"."""

import asyncio
import json
import shutil

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import RecordsToDelete

from deploy.local_kafka import free_port
from stream_detect.admin import close
from stream_detect.model.topic_names import REPORTS
from tests.support.deployment import Deployment, report, weekly_reports
from tests.support.servers import wait_for


@pytest.fixture
def fragile_deployment(tmp_path, kafka, own_valkey):
    with Deployment(tmp_path, kafka.address, own_valkey.url) as deployment:
        yield deployment


def cases(numbers):
    return [report(number, "2020-01-06") for number in numbers]


def total(deployment):
    return sum(count for count, _ in deployment.ledger.values())


def test_offsets_lost_to_retention_stop_the_worker_until_the_gap_is_accepted(deployment):
    worker = deployment.start_worker()
    deployment.produce(cases(range(5)), partition=0)
    deployment.wait_until_counted()
    worker.stop()
    deployment.produce(cases(range(5, 12)), partition=0)
    deployment.administer(lambda admin, topic: admin.delete_records({TopicPartition(topic, 0): RecordsToDelete(8)}))

    worker = deployment.launch()
    assert worker.exit_status() == 1
    assert "offsets 5 to 7" in worker.log
    assert "stream-detect reset-offsets" in worker.log
    assert "Traceback" not in worker.log
    assert "retention" in deployment.command("status").stdout

    assert deployment.command("reset-offsets").stderr == "Partition 0 goes on from offset 8.\n"
    deployment.start_worker()
    deployment.produce(cases(range(12)), partition=1)
    deployment.wait_until_counted()
    assert total(deployment) == 12


def test_a_recreated_topic_stops_a_running_worker_even_if_it_is_already_longer(deployment):
    worker = deployment.start_worker()
    deployment.produce(cases(range(3)), partition=0)
    deployment.wait_until_counted()
    deployment.administer(lambda admin, topic: admin.delete_topics([topic]))
    wait_for(lambda: not deployment.with_broker(lambda broker: broker.find(REPORTS)), "the topic to go")
    deployment.create_topics()
    deployment.produce(cases(range(9, 0, -1)), partition=0)

    assert worker.exit_status() == 1
    assert "was deleted and created again" in worker.log
    deployment.command("reset-offsets")
    deployment.start_worker()
    deployment.wait_until_counted()
    assert total(deployment) == 10


def test_a_worker_waits_while_redis_is_out_of_memory(fragile_deployment, own_valkey):
    deployment, worker = fragile_deployment, fragile_deployment.start_worker()
    own_valkey.client.config_set("maxmemory", 1)
    deployment.produce(cases(range(500)), key=bytes)
    wait_for(lambda: worker.metric("service_up", service="redis") == 0, "the worker to notice")
    status, answer = worker.get("/healthz")
    assert (status, "out of memory" in json.loads(answer)["problems"][0]) == (503, True)
    assert total(deployment) == 0

    own_valkey.client.config_set("maxmemory", 0)
    assert deployment.wait_until_counted().totals["counted"] == total(deployment) == 500
    wait_for(lambda: worker.get("/healthz")[0] == 200, "the worker to be well")
    assert worker.log.count("out of memory") == 1


@pytest.mark.parametrize("snapshot", ["older", "none"])
def test_a_worker_replays_what_a_restored_redis_lacks(fragile_deployment, own_valkey, snapshot):
    deployment, data, copy = fragile_deployment, own_valkey.folder / "data", own_valkey.folder / "copy"
    deployment.configure('[[detector]]\nmethod = "farrington"\nyears = 2\nalpha = 0.3\n[[detector]]\nmethod = "cusum"')
    worker = deployment.start_worker()
    reports = weekly_reports(300)
    deployment.produce(reports[:500], key=bytes)
    deployment.wait_until_counted()
    own_valkey.kill()
    shutil.copytree(data, copy) if snapshot == "older" else copy.mkdir()
    own_valkey.start()
    deployment.produce(reports[500:], key=bytes)
    deployment.command("close", "--through", "2015-09-28")
    before, ledger, alarms = deployment.overview, deployment.ledger, deployment.alarms()
    assert alarms

    own_valkey.kill()
    shutil.rmtree(data)
    copy.rename(data)
    own_valkey.start()
    deployment.command("close", "--through", "2015-09-28")
    assert (deployment.overview.closes, deployment.overview.totals) == (before.closes, before.totals)
    assert (deployment.ledger, deployment.alarms()) == (ledger, alarms)
    assert "Traceback" not in worker.log


def test_a_worker_stops_promptly_during_an_outage(fragile_deployment, own_valkey):
    worker = fragile_deployment.start_worker()
    own_valkey.kill()
    fragile_deployment.produce(cases(range(5)))
    wait_for(lambda: "Waiting for it" in worker.log, "the worker to notice")
    worker.stop()


def test_a_redis_that_may_evict_is_refused(fragile_deployment, own_valkey):
    own_valkey.client.config_set("maxmemory-policy", "allkeys-lru")
    assert "set it to noeviction" in fragile_deployment.command("status", status=1).stderr
    own_valkey.client.config_set("maxmemory-policy", "noeviction", "appendonly", "no")
    assert "set appendonly yes" in fragile_deployment.command("status").stdout


@pytest.mark.parametrize(
    "arguments", [["worker"], ["status"], ["close", "--through", "2020-01-06"]], ids=lambda a: a[0]
)
@pytest.mark.parametrize("service", ["Kafka", "Redis"])
def test_an_unreachable_service_gets_one_line(redis_deployment, service, arguments):
    if service == "Redis":
        redis_deployment.variables["STREAM_DETECT_REDIS"] = f"redis://:hunter2@127.0.0.1:{free_port()}"
    (line,) = redis_deployment.command(*arguments, status=1).output.splitlines()
    assert line.startswith(f"error: {service} at 127.0.0.1:")
    assert "hunter2" not in line


def test_close_does_not_wait_for_ever_when_no_worker_runs(deployment, monkeypatch):
    monkeypatch.setattr(close, "NO_WORKER_TIMEOUT_SECONDS", 0.2)
    assert "no worker is running" in deployment.command("close", "--through", "2020-01-06", status=1).stderr


def test_a_compressed_batch_of_more_messages_than_redis_is_given_at_once_is_counted_once(deployment):
    topic, size = deployment.environment.name(REPORTS), 40_000

    async def send():
        options = deployment.environment.kafka_options | {"max_batch_size": 2**23, "compression_type": "gzip"}
        async with AIOKafkaProducer(**options) as producer:
            batch = producer.create_batch()
            for number in range(size):
                value = b"?" if number == 20_000 else report(number, "2024-03-05")
                assert batch.append(key=None, value=value, timestamp=None)
            await (await producer.send_batch(batch, topic, partition=0))

    deployment.start_worker()
    asyncio.run(send())
    totals = deployment.wait_until_counted().totals
    assert (totals["counted"], totals["duplicate"], totals["rejected"]) == (size - 1, 0, 1)
