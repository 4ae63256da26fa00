"""The whole life of an episode on each service. Alertmanager is real, and the hosted services are stand-ins."""

import asyncio
import datetime as dt
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest
from apprise.plugins.custom_json import NotifyJSON

from stream_detect.model.errors import InputError
from stream_detect.notify.addresses import read_addresses
from stream_detect.notify.channels.base import SkippedError, UndeliveredError
from stream_detect.notify.channels.pagers import _KEY_OPTIONS
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.queue import DeliveryQueue
from stream_detect.notify.sender import RouteSender
from stream_detect.notify.state import ForwarderState
from stream_detect.notify.templates import MessageTemplates
from tests.notify.hosted_services import Jira, Opsgenie, PagerDuty, SplunkOnCall
from tests.notify.scenarios import CRITICAL, HIGH, LOW, NOW, REVIEW, EpisodeScenario, RestartingRouter, feed_event
from tests.support.servers import wait_for

TEAMS = (
    "https://default12ab.cd.environment.api.powerplatform.com:443/powerautomate/automations/direct/workflows/643e69f8"
    "/triggers/manual/paths/invoke?api-version=1&sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig=hush-_1"
)


@pytest.fixture(autouse=True)
def _no_throttle(monkeypatch):
    monkeypatch.setattr("apprise.url.URLBase.throttle", lambda *_, **__: None)


class RouteUnderTest:
    """Routes events and delivers their messages at once. Each method returns "sent" or "skipped" for each message."""

    def __init__(self, url, clock_error=0.0, **keys):
        self.router = RestartingRouter({"name": "x"} | keys)
        self.route = self.router.settings.forward.route[0]
        self.channel = read_addresses(self.router.settings, {self.route.variable("URL"): url}).channels[self.route.name]
        self._clock_error = dt.timedelta(seconds=clock_error)
        self._delivered = 0

    def events(self, events):
        self.router.handle_events(events)
        return self.deliver()

    def test(self):
        self.router.messages.append(MessageTemplates(self.route, self.router.settings, REVIEW).test(NOW))
        return self.deliver()

    def deliver(self):
        waiting, self._delivered = self.router.messages[self._delivered :], len(self.router.messages)
        return [self._send(message) for message in waiting]

    def _send(self, message):
        try:
            asyncio.run(self.channel.send(message, dt.datetime.now(dt.UTC) + self._clock_error))
        except SkippedError:
            return "skipped"
        return "sent"


@pytest.fixture(params=[PagerDuty, Opsgenie, Jira, SplunkOnCall])
def pager(request, hosted):
    hosted.service = request.param()
    return hosted.service


def test_each_episode_is_one_incident_that_is_acknowledged_and_resolved(pager, hosted):
    route = RouteUnderTest(pager.url, updates=True)
    measles, other = EpisodeScenario(), EpisodeScenario(condition="a very long name " * 9)
    assert route.events(measles.close(a=HIGH) + other.close(a=HIGH)) == ["sent", "sent"]
    first, second = pager.opened
    assert route.router.messages[0].link in hosted.requests[0].body.decode()

    takes_notes = not isinstance(pager, PagerDuty)
    assert route.events(measles.close(a=CRITICAL)) == ["sent" if takes_notes else "skipped"]
    assert [note.partition(":")[0] for note in pager.notes] == ["Grown"] * takes_notes
    assert route.events(measles.act("acknowledged")) == ["sent"]
    assert pager.incidents == {first: "acknowledged", second: "open"}
    assert route.events(measles.act("false_alarm")) == ["sent"]
    assert pager.incidents == {second: "open"}
    assert route.events(measles.act("reopened") + measles.close_until_resolved()) == ["skipped", "skipped"]
    assert route.events(other.close_until_resolved()) == ["sent"]
    assert (pager.incidents, pager.opened, len(hosted.requests)) == ({}, [first, second], 5 + takes_notes)


def test_no_update_opens_an_incident_that_somebody_has_resolved(pager):
    route, scenario = RouteUnderTest(pager.url, updates=True), EpisodeScenario()
    route.events(scenario.add_early_alarms(a=HIGH))
    pager.incidents.clear()
    route.events(scenario.close(a=HIGH) + scenario.close(a=CRITICAL) + scenario.act("acknowledged"))
    assert [message.change for message in route.router.messages[1:]] == ["confirmed", "escalated", "acknowledged"]
    assert (pager.incidents, len(pager.opened)) == ({}, 1)


def test_a_test_and_a_drop_of_a_source_open_an_incident(pager):
    assert (RouteUnderTest(pager.url).test(), len(pager.incidents)) == (["sent"], 1)
    route = RouteUnderTest(pager.url, send="data_quality")
    for event, incidents in ((feed_event("dropped"), 2), (feed_event("recovered", week=1), 1)):
        route.router.handle_feed_events([event])
        assert (route.deliver(), len(pager.incidents)) == (["sent"], incidents)


def test_a_digest_arrives_with_the_lowest_urgency(pager, hosted):
    route, scenario = RouteUnderTest(pager.url, send="digest"), EpisodeScenario()
    route.events(scenario.close(a=LOW))
    route.router.send_digests(scenario.period - 1)
    assert route.deliver() == ["sent"]
    (request,) = hosted.requests
    body = request.json
    assert "Digest of 2024-W10" in request.body.decode()
    assert (body.get("priority") or body.get("message_type") or body["payload"]["severity"]) in ("P5", "INFO", "info")


def test_a_summary_of_old_episodes_wakes_nobody(pager):
    route = RouteUnderTest(pager.url)
    route.events(EpisodeScenario(dt.date(2020, 1, 6)).close(a=HIGH))
    route.router.wait(minutes=1)
    assert (route.deliver(), pager.opened) == (["sent" if isinstance(pager, SplunkOnCall) else "skipped"], [])


@pytest.mark.parametrize("service", [Opsgenie, SplunkOnCall])
def test_two_routes_to_one_account_each_get_their_incident(hosted, service):
    hosted.service, events = service(), EpisodeScenario().close(a=HIGH)
    for name in ("first", "second"):
        RouteUnderTest(service.url, name=name).events(events)
    assert len(hosted.service.opened) == 2


def test_the_options_in_a_url_are_kept(hosted):
    events = EpisodeScenario().close(a=HIGH)
    RouteUnderTest("opsgenie://me@hush/%23epi/@ann?region=eu&priority=1&tags=a,b&+site=north").events(events)
    RouteUnderTest("pagerduty://hush@key?region=eu&severity=error&group=epi").events(events)
    genie, duty = hosted.requests
    assert (genie.path, duty.path) == ("/api.eu.opsgenie.com/v2/alerts", "/events.eu.pagerduty.com/v2/enqueue")
    assert [genie.json[key] for key in ("priority", "tags", "details", "user")] == [
        "P1",
        ["a", "b"],
        {"site": "north"},
        "me",
    ]
    assert genie.json["responders"] == [{"type": "team", "name": "epi"}, {"type": "user", "username": "ann"}]
    assert (duty.json["payload"]["severity"], duty.json["payload"]["group"]) == ("error", "epi")


def test_a_refusal_is_a_failure(pager, hosted):
    with pytest.raises(UndeliveredError, match=r"it answered 40[01]"):
        RouteUnderTest(pager.url.replace("hush", "wrong")).test()
    hosted.service = SimpleNamespace(answer=lambda _: (200, {"result": "failure"}))
    with pytest.raises(UndeliveredError, match="did not accept"):
        RouteUnderTest(pager.url).test()


# Each service has a URL, and the word in its request that resolves an incident.
OTHER_PAGERS = {
    "NotifyBetterStack": ("betterstack://hush?from=a@example.org", None),
    "NotifyFireHydrant": ("firehydrant://hush", "CLOSED"),
    "NotifyGoAlert": ("goalert://example.org/ab12cd34-ab12-4c5d-8e9f-0123456789ab", "close"),
    "NotifyILert": ("ilert://hush", "RESOLVE"),
    "NotifyIncidentIO": ("incidentio://source/hush", "resolved"),
    "NotifyOpsiMate": ("opsimate://hush@example.org", "resolved"),
    "NotifyPagerTree": ("pagertree://int_hush1234567", "resolve"),
    "NotifySIGNL4": ("signl4://hush", "resolved"),
    "NotifySpike": (f"spike://{'a' * 32}", None),
    "NotifySquadcast": ("squadcast://hush", "resolve"),
    "NotifyXMatters": ("xmatters://hush@example.org/abc", None),
}


@pytest.mark.parametrize("service", _KEY_OPTIONS)
def test_apprises_other_pagers_get_no_second_incident(hosted, service):
    url, resolving_word = OTHER_PAGERS[service]
    route, scenario = RouteUnderTest(url, updates=True), EpisodeScenario()
    outcomes = route.events(scenario.close(a=HIGH) + scenario.close(a=CRITICAL) + scenario.close_until_resolved())
    assert outcomes == ["sent", "skipped", "sent" if resolving_word else "skipped"]
    if resolving_word:
        bodies = [request.body.decode() for request in hosted.requests]
        assert [f'"{resolving_word}"' in body for body in bodies] == [False, True]
        assert all(f"stream-detect-x-{route.router.messages[0].thread}" in body for body in bodies)


@pytest.mark.parametrize("url", [TEAMS, "slack://T1JJ3T3L2/A1BRTD4JD/hush7FQ2FQ2FQ2FQ2FQ2FQ2F"])
def test_a_chat_gets_every_message(hosted, url):
    route, scenario = RouteUnderTest(url, updates=True), EpisodeScenario()
    events = scenario.close(a=HIGH) + scenario.close(a=CRITICAL) + scenario.act("acknowledged")
    events += scenario.act("outbreak") + scenario.act("reopened") + scenario.close_until_resolved()
    assert route.events(events) + route.test() == ["sent"] * 7
    titles = ["Possible outbreak", "Grown", "Acknowledged", "Closed", "Reopened", "Resolved", "Test of"]
    assert all(title in request.body.decode() for title, request in zip(titles, hosted.requests, strict=True))


def test_teams_is_reached_at_the_address_that_its_workflow_shows(hosted, caplog):
    hosted.answers = [(202, {})]
    assert (RouteUnderTest(TEAMS).test(), caplog.text) == (["sent"], "")
    asked, shown = urlsplit(f"https:/{hosted.requests[0].path}"), urlsplit(TEAMS)
    assert (asked.hostname, asked.path, parse_qs(asked.query)) == (shown.hostname, shown.path, parse_qs(shown.query))

    with pytest.raises(InputError, match="URL_X leaves out a part of the workflow's address"):
        RouteUnderTest(f"workflows://{shown.hostname}/643e69f8/hush")
    RouteUnderTest("workflows://prod-1.westeurope.logic.azure.com/643e69f8/hush")
    assert ("Teams retired" in caplog.text, "hush" in caplog.text) == (True, False)


def test_a_success_with_no_accepted_request_is_a_failure(http, monkeypatch):
    http.answers = [(302, {"Location": f"{http.url}/sign-in"})]
    with pytest.raises(UndeliveredError, match="it answered 302"):
        RouteUnderTest(f"json://{http.address}").test()
    http.answers = [(307, {"Location": f"{http.url}/moved"})]
    assert RouteUnderTest(f"json://{http.address}").test() == ["sent"]
    monkeypatch.setattr(NotifyJSON, "send", lambda *_, **__: True)
    with pytest.raises(UndeliveredError, match="Apprise made no request"):
        RouteUnderTest(f"json://{http.address}").test()


def test_a_skipped_message_is_counted_as_skipped_and_holds_nothing_up(hosted):
    route, scenario, metrics = RouteUnderTest(PagerDuty.url, updates=True), EpisodeScenario(), ForwarderMetrics(["x"])
    route.router.handle_events(scenario.close(a=HIGH) + scenario.close(a=CRITICAL) + scenario.close_until_resolved())
    queue = DeliveryQueue("x", ForwarderState({}).deliveries, dt.timedelta(hours=1))
    sender = RouteSender("x", route.channel, queue, metrics, lambda: NOW)
    for message in route.router.messages:
        sender.enqueue(message)

    async def run_until_empty():
        task = asyncio.create_task(sender.run(lambda: asyncio.sleep(0), lambda _: []))
        async with asyncio.timeout(60):
            while (
                metrics.registry.get_sample_value("stream_detect_deliveries_total", {"route": "x", "outcome": "sent"})
                < 2
            ):
                await asyncio.sleep(0.01)
        task.cancel()

    asyncio.run(run_until_empty())
    counts = {sample.labels["outcome"]: sample.value for sample in next(iter(metrics.deliveries.collect())).samples}
    assert (counts, len(queue), len(hosted.requests)) == ({"sent": 2, "skipped": 1, "retried": 0, "failed": 0}, 0, 2)


@pytest.mark.parametrize("seconds_ahead", [0.02, 25, 3600, -3600])
def test_alertmanager_fires_and_resolves_whatever_our_clock_says(alertmanager, http, seconds_ahead):
    def new_route():
        return RouteUnderTest(alertmanager.url, seconds_ahead, channel="alertmanager")

    route, scenario = new_route(), EpisodeScenario(dt.datetime.now(dt.UTC).date())
    route.router.now = dt.datetime.now(dt.UTC) + dt.timedelta(seconds=seconds_ahead)
    assert route.events(scenario.close(a=HIGH) + scenario.act("acknowledged")) == ["sent", "sent"]
    wait_for(lambda: http.requests, "Alertmanager to notify")
    route.channel = new_route().channel  # A forwarder that has restarted does not know how the clocks differ.
    assert (route.events(scenario.act("outbreak")), alertmanager.alerts()) == (["sent"], [])
    assert (route.events(scenario.act("reopened")), alertmanager.alerts()) == (["skipped"], [])
    wait_for(lambda: http.requests[1:], "Alertmanager to notify of the end")
    assert [request.json["status"] for request in http.requests] == ["firing", "resolved"]
    new_route().test()
    assert [alert["labels"]["alertname"] for alert in alertmanager.alerts()] == ["RouteTest"]
