"""These tests run `stream-detect forward` as a process, with real Kafka and Valkey."""

import asyncio
import datetime as dt
import signal
import subprocess
import sys
import time

import msgspec
import pytest

from stream_detect.kafka.producer import open_producer
from stream_detect.model.episode import Action
from stream_detect.model.topic_names import EPISODES, FEED_EVENTS
from stream_detect.store.episodes import record_action
from tests.notify.receivers import SECRET, HttpReceiver
from tests.notify.scenarios import HIGH, EpisodeScenario, feed_event
from tests.support.deployment import NEWPORT, Deployment, WorkerProcess, report
from tests.support.replicas import ReplicatedRedis
from tests.support.servers import require, wait_for

LAST_WEEK = dt.datetime.now(dt.UTC).date() - dt.timedelta(weeks=1)


def configure(deployment, http, routes, settings="", **urls):
    """Add the routes to the deployment. A route that names no channel is a webhook to the path /NAME of `http`."""
    for name, keys in routes.items():
        hook = "channel" not in keys
        settings += f'\n[[forward.route]]\nname = "{name}"\n{keys}\n' + 'channel = "webhook"\n' * hook
        deployment.variables[f"STREAM_DETECT_URL_{name.upper()}"] = urls.get(name, f"{http.url}/{name}")
        deployment.variables[f"STREAM_DETECT_SECRET_{name.upper()}"] = SECRET * hook
    deployment.configure(settings)


def start(deployment, until="Forwarding to"):
    log = deployment.folder / f"forward-{len(deployment.workers)}.log"
    deployment.workers.append(
        forwarder := WorkerProcess([sys.executable, "-m", "stream_detect", "forward"], deployment.variables, log)
    )
    wait_for(lambda: until in forwarder.log or forwarder.process.poll() is not None, "the forwarder to start")
    assert forwarder.process.poll() is None, forwarder.log
    return forwarder


def publish(deployment, topic, events):
    async def send():
        async with open_producer(deployment.environment) as producer:
            await producer.publish(topic, [(None, msgspec.json.encode(event)) for event in events])

    asyncio.run(send())


def outbreak(condition):
    return EpisodeScenario(LAST_WEEK, condition).close(a=HIGH)


def conditions(http, path):
    return [message["episodes"][0]["condition"] for message in http.messages(path)]


def wait_until_sent(forwarder, route, number):
    wait_for(lambda: forwarder.metric("deliveries_total", route=route, outcome="sent") >= number, f"{route}'s messages")


def test_the_newport_data_give_one_page_for_the_outbreak_of_2011(deployment, http, smtp, tmp_path):
    regions = NEWPORT.with_name("german_states.csv")
    routes = {"mail": 'channel = "apprise"', "all": "", "berlin": 'regions = ["DE-BE"]', "weekly": 'send = "digest"'}
    configure(
        deployment, http, routes, f'[series]\nregions = "{regions}"\n[forward]\nmax_age_days = 100000', mail=smtp.url
    )
    worker, forwarder = deployment.launch(), start(deployment)
    wait_for(lambda: "is running" in worker.log, "the worker to start")
    deployment.command("send", NEWPORT)
    deployment.command("close", "--through", "2014-02-10")

    paging = [event["episode"]["id"] for event in deployment.records(EPISODES) if event["page"]]
    for route in ("mail", "all"):
        wait_until_sent(forwarder, route, len(paging))
    wait_until_sent(forwarder, "weekly", 1)
    pages = http.messages("/all")
    assert [page["episodes"][0]["id"] for page in pages] == paging
    assert [mail["Subject"] for mail in smtp.mails] == [page["title"] for page in pages]
    (page,) = [page for page in pages if "2011-W40" <= page["episodes"][0]["last_alarm"] <= "2012-W04"]
    (episode,) = page["episodes"]
    assert "2011-W43" <= episode["paged"] <= "2011-W45"
    assert page["link"].endswith(f"/#/episodes/{episode['id']}")
    wait_for(lambda: any(each["link"] == page["link"] for each in http.messages("/berlin")), "Berlin's page")

    # Moved to another Redis, the forwarder repeats nothing, and goes on.
    action = Action("outbreak", "The duty officer", dt.datetime.now(dt.UTC))
    deployment.with_database(
        lambda database: record_action(database, episode["id"], action, EpisodeScenario().calendar)
    )
    wait_for(lambda: deployment.records(EPISODES)[-1]["change"] == "closed", "the verdict to be published")
    worker.stop()
    forwarder.stop()
    (in_berlin,) = [each for each in http.messages("/berlin") if each["link"] == page["link"]]
    assert "Where: all regions together, with alarms in Berlin," in in_berlin["text"]
    periods = [digest["title"].partition(":")[0] for digest in http.messages("/weekly")]
    assert len(periods) == len(set(periods))
    deployment.command("export", tmp_path / "state.gz")
    deployment.variables["STREAM_DETECT_REDIS"] += "?db=1"
    deployment.command("import", tmp_path / "state.gz")
    publish(deployment, EPISODES, outbreak("mumps"))
    wait_until_sent(start(deployment), "all", 1)
    assert conditions(http, "/all") == ["salmonella_newport"] * len(paging) + ["mumps"]


def test_a_workers_early_alarms_page_once_and_a_dropped_source_goes_to_its_operator(deployment, http):
    routes = {"pager": "", "log": "updates = true", "operator": 'send = "data_quality"'}
    configure(deployment, http, routes, '[[detector]]\nmethod = "ears"\n[forward]\nmax_age_days = 100000')
    deployment.launch()
    forwarder = start(deployment)
    *past, week = [dt.date(2024, 1, 1) + dt.timedelta(weeks=number) for number in range(13)]
    deployment.create_topics()
    deployment.produce(
        report(f"{name}{day}", day, condition=name, count=usual + day.day % 3, source=f"{name} lab")
        for day in past
        for name, usual in {"measles": 3, "mumps": 3, "rubella": 200}.items()
    )
    deployment.command("close", "--through", past[-1])
    deployment.produce(
        report(name, week, condition=name, count=60, source=f"{name} lab") for name in ("measles", "mumps")
    )
    wait_until_sent(forwarder, "pager", 2)
    deployment.produce([report("mumps", week, condition="mumps", count=3, source="mumps lab", revision=1)])
    deployment.command("close", "--through", week)
    wait_until_sent(forwarder, "log", 4)
    wait_until_sent(forwarder, "operator", 1)
    forwarder.stop()

    def headlines(path):
        return sorted(message["title"].replace(" in all regions together", "") for message in http.messages(path))

    early = "Possible outbreak (critical, early alarm): {}, 2024-W13, 60 cases against 4.3 expected"
    assert headlines("/pager") == (pages := [early.format("measles"), early.format("mumps")])
    confirmed = "Confirmed: measles, 2024-W13, 60 cases against 4.3 expected"
    assert headlines("/log") == [confirmed, *pages, "Withdrawn: mumps, 2024-W13"]
    assert headlines("/operator") == ["Data quality: reports from rubella lab have dropped"]


def test_dead_channels_hold_up_no_other_and_a_kill_loses_nothing(deployment, http, alertmanager, refusing_address):
    require("promtool")
    routes = {
        "good": "",
        "dead": "",
        "silent": 'conditions = ["first"]',
        "second": 'after_minutes = 0.03\nconditions = ["measles", "mumps"]',
        "operator": 'send = "data_quality"',
        "alerts": 'channel = "alertmanager"',
    }
    with HttpReceiver() as other:
        other.answers = [None]
        urls = {"dead": f"http://{refusing_address}/hush", "silent": other.url, "alerts": alertmanager.url}
        configure(deployment, http, routes, **urls)
        forwarder = start(deployment)
        assert forwarder.metric("deliveries_total", route="dead", outcome="failed") == 0
        scenario = EpisodeScenario(LAST_WEEK, "mumps")
        events = [
            *outbreak("first"),
            "no event",
            *scenario.close(a=HIGH),
            *scenario.act("acknowledged"),
            *outbreak("measles"),
        ]
        publish(deployment, EPISODES, events * 2)
        publish(deployment, FEED_EVENTS, [feed_event("dropped", start=LAST_WEEK)] * 2)
        for route, number in {"good": 3, "alerts": 4, "operator": 1}.items():
            wait_until_sent(forwarder, route, number)
        wait_for(lambda: other.requests and forwarder.metric("deliveries_total", route="dead"), "both to be tried")
        assert [forwarder.metric("deliveries_waiting", route=route) for route in ("good", "dead")] == [0, 3]
        assert forwarder.metric("oldest_delivery_age_seconds", route="dead") > 0
        assert forwarder.get("/healthz")[0] == 200
        subprocess.run(["promtool", "check", "metrics"], input=forwarder.get("/metrics")[1], text=True, check=True)
        forwarder.process.kill()
        assert "Route dead: connection refused." in forwarder.log
        assert "holds no event" in forwarder.log
        assert not any(secret in forwarder.log for secret in ("hush", SECRET))

        alertmanager.restart()
        configure(deployment, http, routes, **urls | {"dead": f"{http.url}/dead"})
        forwarder = start(deployment)
        for route, number in {"dead": 3, "silent": 1}.items():
            wait_until_sent(forwarder, route, number)
        wait_for(lambda: http.messages("/second") and len(alertmanager.alerts()) == 3, "the second contact and alerts")
        forwarder.stop()
        assert other.requests[0].body == other.requests[1].body
    assert conditions(http, "/good") == ["first", "mumps", "measles"]
    assert sorted(conditions(http, "/dead")) == ["first", "measles", "mumps"]
    assert len({message["id"] for message in http.messages("/second")}) == 1
    assert set(conditions(http, "/second")) == {"measles"}
    assert [message["kind"] for message in http.messages("/operator")] == ["data_quality"]


@pytest.fixture
def own_deployment(tmp_path, kafka, own_valkey):
    with Deployment(tmp_path, kafka.address, own_valkey.url) as monitor:
        yield monitor


def test_one_of_two_forwarders_sends_through_a_freeze_and_a_restart_of_redis(own_deployment, own_valkey, http):
    configure(deployment := own_deployment, http, {"hook": ""})
    first, second = start(deployment), start(deployment, until="Standing by")
    http.answers = [(503, {"Retry-After": "5"})]
    publish(deployment, EPISODES, outbreak("measles"))
    wait_for(lambda: first.metric("deliveries_total", outcome="retried"), "the first attempt")
    first.process.send_signal(signal.SIGSTOP)
    wait_until_sent(second, "hook", 1)
    assert http.requests[1].at - http.requests[0].at >= 5
    first.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "Standing by" in first.log, "the first to give way")

    own_valkey.kill()
    wait_for(lambda: second.get("/healthz")[0] == 503, "the outage to show")
    publish(deployment, EPISODES, outbreak("mumps") + outbreak("measles"))
    own_valkey.start()
    wait_for(lambda: "mumps" in conditions(http, "/hook"), "the next page")
    time.sleep(0.5)
    assert conditions(http, "/hook") == ["measles", "measles", "mumps"]


def test_a_forwarder_goes_on_after_redis_fails_over_and_repeats_no_page(tmp_path, kafka, http):
    with ReplicatedRedis(tmp_path) as pair, Deployment(tmp_path, kafka.address, pair.url) as deployment:
        configure(deployment, http, {"all": ""})
        forwarder = start(deployment)
        publish(deployment, EPISODES, outbreak("measles"))
        wait_until_sent(forwarder, "all", 1)
        key = deployment.environment.name("stream-detect:forwarding")
        wait_for(lambda: not any("delivery:" in name for name in pair.replica.client.hkeys(key)), "the replica")
        pair.fail_over(lose_writes=False)
        publish(deployment, EPISODES, outbreak("mumps"))
        wait_until_sent(forwarder, "all", 2)
        assert conditions(http, "/all") == ["measles", "mumps"]
