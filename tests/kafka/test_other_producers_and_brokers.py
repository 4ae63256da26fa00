"""Test brokers that give no topic ids, and reports as the Schema Registry and Kafka Connect wrap them."""

import json

from aiokafka.protocol.api import Request

from stream_detect.model.topic_names import NO_TOPIC_ID, REJECTED, REPORTS
from tests.kafka import without_topic_ids
from tests.support.deployment import report
from tests.support.servers import wait_for


def cases(numbers):
    return [report(number, "2020-01-06") for number in numbers]


def test_a_monitor_runs_without_topic_ids_and_takes_them_up_later(deployment, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Request, "prepare", without_topic_ids.prepare)
        worker = deployment.start_worker(module=without_topic_ids.__name__)
        deployment.produce(cases(range(5)), partition=0)
        deployment.produce(cases([5]), partition=1)
        deployment.command("close", "--through", "2020-01-06")
        assert deployment.overview.meta["topic"] == NO_TOPIC_ID
        assert "the broker gives no topic ids" in deployment.command("status").stdout
        worker.stop()

        deployment.administer(lambda admin, topic: admin.delete_topics([topic]))
        wait_for(lambda: not deployment.with_broker(lambda broker: broker.find(REPORTS)), "the topic to go")
        deployment.create_topics()
        deployment.produce(cases([6, 7]), partition=1)
        assert "ends at offset 0, but 5 were counted" in deployment.command("status").stdout
        deployment.command("reset-offsets")
        worker = deployment.start_worker(module=without_topic_ids.__name__)
        assert deployment.wait_until_counted().totals["counted"] == 8
        worker.stop()

    deployment.start_worker()
    overview = deployment.wait_until_counted()
    assert (overview.meta["topic"] == NO_TOPIC_ID, overview.totals["duplicate"]) == (False, 0)


def test_wrapped_reports_are_counted_and_their_faults_are_named(deployment):
    def envelope(payload, date_type=None):
        schema = {"type": "struct", "fields": [{"type": "int64", "field": "date", "name": date_type}]}
        return json.dumps({"schema": schema if date_type else None, "payload": payload}).encode()

    def row(id, date):
        return {"id": id, "condition": "measles", "date": date, "region": None}

    header, connect = b"\0\0\0\1{", "org.apache.kafka.connect.data."
    deployment.start_worker()
    deployment.produce(
        [
            *cases([1]),
            header + report(2, "2020-01-06"),
            envelope(row("3", "2020-01-06")),
            envelope(row("4", 18267), connect + "Date"),
            envelope(row("5", 18267 * 86_400_000 + 5), connect + "Timestamp"),
            header + b"\x02a\x0emeasles",
            envelope({"id": "6", "date": "2020-01-06"}),
            envelope(row("7", 10**30), connect + "Date"),
            envelope(None),
        ],
        partition=0,
    )
    deployment.wait_until_counted()
    assert list(deployment.ledger.values()) == [(5, 0)]
    details = [each["detail"] for each in deployment.records(REJECTED)]
    for detail, words in zip(details, ["Avro", "`condition`", "too large", "got `null`"], strict=True):
        assert words in detail
