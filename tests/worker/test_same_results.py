"""Test that the same reports give the same alarms in `detect`, in `demo` and through Kafka."""

import base64
import json

import jsonschema
import pandas as pd
import pytest
from aiokafka.admin import NewTopic
from click.testing import CliRunner

from stream_detect.cli import main
from stream_detect.model.topic_names import ALARMS, CLOSES, EARLY_ALARMS, EPISODES, REJECTED, REPORTS
from tests.support.deployment import NEWPORT, ROOT, report, weekly_reports
from tests.support.servers import wait_for

DEMO_SETTINGS = NEWPORT.with_name("monitor.toml")
LAST_WEEK = "2014-02-10"


def alarms_printed_by(*arguments):
    result = CliRunner().invoke(main, [*map(str, arguments), "--format", "json"], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return {alarm["id"]: alarm for alarm in map(json.loads, result.stdout.splitlines())}


@pytest.fixture(scope="module")
def detected():
    alarms = alarms_printed_by("detect", NEWPORT, "--config", DEMO_SETTINGS)
    outbreak = {alarm["method"] for alarm in alarms.values() if alarm["period"] == "2011-W45"}
    assert outbreak >= {"multiscale", "cusum"}
    return alarms


@pytest.fixture
def newport_deployment(deployment):
    regions = NEWPORT.with_name("german_states.csv")
    deployment.configure(f'[calendar]\ntimezone = "Europe/Berlin"\n[series]\nregions = "{regions}"')
    return deployment


def test_the_demo_gives_the_alarms_of_detect(detected):
    assert alarms_printed_by("demo") == detected


def test_kafka_with_four_partitions_and_two_workers_gives_the_alarms_of_detect(newport_deployment, detected):
    deployment = newport_deployment
    first, second = deployment.start_worker(), deployment.start_worker()
    deployment.produce([b"\xff not json"], partition=2)
    deployment.command("send", NEWPORT)
    deployment.command("close", "--through", LAST_WEEK)

    assert deployment.alarms() == detected
    assert len(deployment.ends()) == 4
    assert min(deployment.ends().values()) > 1000
    assert min(worker.metric("reports_total", outcome="counted") for worker in (first, second)) > 0

    ledger = deployment.ledger
    assert "closed through 2014-W07, which covers 8,448" in deployment.command("send", NEWPORT).stderr
    deployment.command("close", "--through", LAST_WEEK)
    status = json.loads(deployment.command("status", "--format", "json").stdout)
    assert status["reports"] == {"counted": 8448, "duplicate": 8448, "rejected": 1, "late": 0}
    assert (status["healthy"], status["lag"], status["closed"], status["outbox"]) == (True, 0, "2014-W07", 0)
    assert deployment.ledger == ledger

    for topic in (REPORTS, REJECTED, CLOSES, ALARMS):
        validator = jsonschema.Draft202012Validator(json.loads((ROOT / f"schemas/{topic}.schema.json").read_text()))
        values = [message.value for message in deployment.messages(topic)[:300] if message.value.startswith(b"{")]
        assert values
        for value in values:
            validator.validate(json.loads(value))


def test_loaded_history_warms_up_the_detectors_but_raises_no_alarm(newport_deployment, detected, tmp_path):
    deployment, rows = newport_deployment, pd.read_csv(NEWPORT).assign(condition="salmonella_newport")
    typo = rows.head(1).assign(date="2012-08-06", region="DE-HB", count=0, source="typist")
    pd.concat([rows[rows["date"] < "2011-11-14"], typo]).to_csv(tmp_path / "history.csv", index=False)
    rows[rows["date"] >= "2011-11-14"].to_csv(tmp_path / "news.csv", index=False)
    said = deployment.command("load", tmp_path / "history.csv").stderr
    assert "Are their dates right?" in said
    assert "no alarm through 2011-W45" in said
    deployment.command("send", tmp_path / "news.csv")
    deployment.start_worker()
    deployment.command("close", "--through", LAST_WEEK)

    expected = {key: alarm for key, alarm in detected.items() if alarm["date"] >= "2011-11-14"}
    assert 0 < len(expected) < len(detected)
    assert deployment.alarms() == expected


def test_a_bad_message_is_rejected_with_its_origin_and_bytes_and_the_stream_goes_on(deployment):
    worker = deployment.start_worker()
    bad = {
        b"{": "not_json",
        report(1, "2020-02-30", name="Erika Mustermann"): "invalid_date",
        report(2, "2999-01-01"): "future_date",
        report(3, "2020-01-06", count=-1): "invalid_field",
        report(4, "2020-01-06", note="x" * 900_000): "too_large",
    }
    deployment.produce([*bad, None, report(5, "2020-01-06", name="Erika Mustermann")], partition=1)
    totals = deployment.wait_until_counted().totals

    assert (totals["counted"], totals["rejected"]) == (1, 6)
    *rejections, tombstone = deployment.records(REJECTED)
    assert (tombstone["reason"], tombstone["value"]) == ("not_json", None)
    for offset, (rejection, (value, reason)) in enumerate(zip(rejections, bad.items(), strict=True)):
        assert (rejection["reason"], rejection["partition"], rejection["offset"]) == (reason, 1, offset)
        assert base64.b64decode(rejection["value"]) == value[: 2**19]
        assert rejection["truncated"] == (reason == "too_large")
    assert worker.metric("rejected_reports_total", reason="not_json") == 2
    assert "Erika" not in worker.log
    assert "2020-02-30" in deployment.command("rejected", "--reason", "invalid_date").stdout
    assert len(deployment.command("rejected", "--format", "json").stdout.splitlines()) == 6


def test_a_rejection_that_is_too_large_for_its_topic_is_cut_and_stops_nothing(deployment):
    limit = {"max.message.bytes": "10000"}
    deployment.administer(lambda admin, topic: admin.create_topics([NewTopic(f"{topic}.rejected", 1, 1, None, limit)]))
    deployment.start_worker()
    deployment.produce([b"x" * 20_000, b"y", report(1, "2020-01-06")], partition=0)
    assert deployment.wait_until_counted().totals["counted"] == 1
    assert {each["offset"]: each["truncated"] for each in deployment.records(REJECTED)} == {0: True, 1: False}


def test_a_feed_of_garbage_regions_is_rejected_and_can_be_sent_again_once_the_limit_is_raised(deployment):
    deployment.configure(stream="max_series = 3")
    worker = deployment.start_worker()
    deployment.produce([b"junk", *(report(n, "2020-01-06", region=f"r{n % 5}") for n in range(10))], partition=0)
    overview = deployment.wait_until_counted()
    assert (overview.series_sources, overview.totals["counted"], overview.totals["rejected"]) == (3, 6, 5)
    assert "too_many_series" in deployment.command("rejected").stdout

    worker.stop()
    deployment.configure(stream="max_series = 5")
    deployment.start_worker()
    assert "Sent 4 again. Left out: 0 counted since, 1 still" in deployment.command("rejected", "--resend").stderr
    assert deployment.wait_until_counted().totals["counted"] == 10
    assert "Sent 0 again. Left out: 4 counted since" in deployment.command("rejected", "--resend").stderr


def test_an_early_alarm_reaches_its_topic_while_the_week_is_open(deployment):
    deployment.configure('[[detector]]\nmethod = "ears"')
    worker = deployment.start_worker()
    deployment.produce(weekly_reports(20, ["measles"]))
    deployment.command("close", "--through", "2010-05-17")
    deployment.produce([report("spike", "2010-05-25", count=90)])
    (alarm,) = wait_for(lambda: [each for each in deployment.records(EARLY_ALARMS) if each["count"] == 90], "the alarm")
    assert (alarm["status"], alarm["period"], alarm["id"] in deployment.alarms()) == ("provisional", "2010-W21", False)
    deployment.command("close", "--through", "2010-05-24")
    assert deployment.records(EARLY_ALARMS)[-1] == deployment.alarms()[alarm["id"]] | {
        "status": "confirmed",
        "episode": alarm["episode"],
    }
    events = [event for event in deployment.records(EPISODES) if event["episode"]["id"] == alarm["episode"]]
    assert [(event["change"], event["page"]) for event in events] == [("opened", True), ("confirmed", False)]
    assert worker.metric("pages_total") == 1
