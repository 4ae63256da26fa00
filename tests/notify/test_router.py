"""Who is told what, and in which words. The router is restarted from its stored state before every call."""

import datetime as dt

import msgspec
import pytest

from stream_detect.model.episode import Action
from stream_detect.monitor.episodes.tracker import apply_action
from stream_detect.notify import state
from tests.notify.scenarios import CRITICAL, HIGH, LOW, REVIEW, EpisodeScenario, RestartingRouter, feed_event

ON_CALL, PAGED = {"name": "on-call"}, [("on-call", "page")]
LOG, UPDATED = {"name": "log", "updates": True}, [("log", "update")]
SECOND, SECOND_PAGED = {"name": "second", "after_minutes": 30}, [("second", "page")]
WEEKLY, DIGEST_SENT = {"name": "weekly", "send": "digest"}, [("weekly", "digest")]
OPERATOR, OPERATOR_TOLD = {"name": "operator", "send": "data_quality"}, [("operator", "data_quality")]


def test_an_outbreak_pages_once_however_it_goes_on_and_however_often_its_events_come():
    router, scenario = RestartingRouter(ON_CALL, OPERATOR), EpisodeScenario()
    events = scenario.close(a=LOW)
    assert router.handle_events(events) == []
    events += scenario.close(a=HIGH)
    assert router.handle_events(events) == PAGED
    events += (
        scenario.close(a=CRITICAL, b=CRITICAL)
        + scenario.act("acknowledged")
        + scenario.act("outbreak")
        + scenario.close_until_resolved()
    )
    assert (
        router.handle_events(events)
        + router.handle_events(events)
        + router.handle_stored_episodes(scenario.stored_episodes)
        == []
    )


def test_a_page_says_what_where_when_and_why():
    router, scenario = RestartingRouter(ON_CALL), EpisodeScenario()
    router.handle_events(events := scenario.close(a=HIGH, b=LOW, c=LOW))
    (page,) = router.messages
    assert page.title == (
        "Possible outbreak (high): measles in Aville, Bville and 1 other region, 2024-W10, "
        "32 cases against 6.0 expected"
    )
    assert page.text.splitlines() == [
        "What: measles, high severity.",
        "Where: Aville, Bville and Cville.",
        "When: 2024-W10 (from 2024-03-04).",
        "Observed: 32 cases against 6.0 expected.",
        "Largest alarm: Aville, 2024-W10, 20 cases against 2.0 expected (threshold 5.0).",
        "Methods: cusum and farrington agree.",
        "",
        f"{REVIEW}/#/episodes/{events[0].episode.id}",
    ]


@pytest.mark.parametrize(
    ("alarms", "title", "where"),
    [
        ({"a": CRITICAL, "north": (64, 4.0), "*": (70, 2.0)}, "Aville", ""),
        ({"a": LOW, "north": CRITICAL}, "The North", ", with alarms in Aville"),
    ],
)
def test_a_message_names_the_smallest_area_that_explains_the_episode(alarms, title, where):
    router = RestartingRouter(ON_CALL)
    router.handle_events(EpisodeScenario().close(**alarms))
    assert f"measles in {title}, 2024" in router.messages[0].title
    assert f"Where: {title}{where}." in router.messages[0].text.splitlines()


def test_a_backlog_is_pointed_out_and_a_persons_note_is_left_out():
    router, scenario = RestartingRouter(LOG | {"severity": "low"}), EpisodeScenario()
    router.handle_events(
        scenario.close(a=HIGH, backlog="rests on a backlog from lab7") + scenario.act("outbreak", "see lab7-000123")
    )
    page, update = router.messages
    assert "Caution: the alarm of 2024-W10 rests on a backlog from lab7." in page.text
    assert "closed as an outbreak by The duty officer." in update.text
    assert b"lab7-000123" not in msgspec.json.encode(update)


@pytest.mark.parametrize(
    ("route", "paged"),
    [
        ({"conditions": ["measles", "mumps"]}, True),
        ({"conditions": ["mumps"]}, False),
        ({"regions": ["a"]}, True),
        ({"regions": ["north"]}, True),
        ({"regions": ["*"]}, True),
        ({"regions": ["b", "south"]}, False),
        ({"regions": ["north"], "conditions": ["mumps"]}, False),
        ({"severity": "high"}, True),
        ({"severity": "critical"}, False),
    ],
)
def test_routes_choose_by_condition_region_and_severity(route, paged, caplog):
    assert RestartingRouter(ON_CALL | route).handle_events(EpisodeScenario().close(a=HIGH)) == PAGED * paged
    assert ("no route takes it" in caplog.text) != paged


def test_a_route_may_ask_for_episodes_that_do_not_page():
    assert RestartingRouter(ON_CALL | {"severity": "low"}).handle_events(EpisodeScenario().close(a=LOW)) == PAGED


def test_a_route_hears_once_when_the_episode_grows_to_its_severity():
    router, scenario = RestartingRouter(ON_CALL | {"severity": "critical"}), EpisodeScenario()
    assert router.handle_events(scenario.close(a=HIGH) + scenario.act("acknowledged")) == []
    assert router.handle_events(scenario.close(a=CRITICAL)) == PAGED
    assert router.handle_events(scenario.close(a=(500, 9.0))) == []


def test_a_route_hears_once_when_the_episode_spreads_into_its_region_with_no_event():
    router, scenario = RestartingRouter(ON_CALL | {"regions": ["south"]}), EpisodeScenario()
    assert router.handle_events(scenario.close(a=CRITICAL, b=HIGH, c=HIGH)) == []
    assert scenario.close(d=LOW) == []
    assert router.handle_stored_episodes(scenario.stored_episodes) == PAGED
    assert "measles in Dville, Aville and 2 other regions" in router.messages[0].title
    assert (
        router.handle_stored_episodes(scenario.stored_episodes) + router.handle_events(scenario.close(d=(500, 9.0)))
        == []
    )


def test_a_stored_episode_does_not_overtake_its_events():
    router, scenario = RestartingRouter(LOG), EpisodeScenario()
    router.handle_events(scenario.close(a=HIGH))
    events = scenario.act("false_alarm")
    assert router.handle_stored_episodes(scenario.stored_episodes) == []
    assert router.handle_events(events) == UPDATED


@pytest.mark.parametrize(("alarms", "title", "ends"), [({"a": HIGH}, "Confirmed", False), ({}, "Withdrawn", True)])
def test_an_early_page_is_settled_with_no_second_page(alarms, title, ends):
    router, scenario = RestartingRouter(ON_CALL, LOG), EpisodeScenario()
    assert router.handle_events(scenario.add_early_alarms(a=HIGH)) == [*PAGED, ("log", "page")]
    assert router.handle_events(scenario.close(**alarms)) == UPDATED
    page, update = router.messages[1:]
    assert "Early alarm: 2024-W10 is still open, so its alarm is provisional." in page.text
    assert ["You will be told" in each.text for each in router.messages[:2]] == [False, True]
    assert ("20 cases" in update.title + update.text) != ends
    assert "still open" not in update.text
    assert (update.title.partition(":")[0], update.ends, update.thread) == (title, ends, page.thread)


@pytest.mark.parametrize(
    ("before", "early", "keys"), [({"a": LOW}, {"a": HIGH}, {}), ({"c": HIGH}, {"d": HIGH}, {"regions": ["south"]})]
)
def test_a_route_whose_page_was_withdrawn_is_paged_when_the_rise_comes_true(before, early, keys):
    router, scenario = RestartingRouter(ON_CALL | keys, LOG | keys), EpisodeScenario()
    assert router.handle_events(scenario.close(**before)) == []
    assert router.handle_events(scenario.add_early_alarms(**early)) + router.handle_stored_episodes(
        scenario.stored_episodes
    ) == [
        *PAGED,
        ("log", "page"),
    ]
    assert router.handle_events(scenario.close()) + router.handle_stored_episodes(scenario.stored_episodes) == UPDATED
    withdrawn = router.messages[-1]
    assert (withdrawn.ends, router.open_messages("log")) == (True, [])
    assert "would not have paged you" in withdrawn.text
    assert router.handle_events(scenario.close(**early)) + router.handle_stored_episodes(scenario.stored_episodes) == [
        *PAGED,
        ("log", "page"),
    ]
    assert router.messages[-1].thread != withdrawn.thread


def test_a_page_from_a_closed_period_outlives_later_early_alarms():
    router, scenario = RestartingRouter(LOG), EpisodeScenario()
    router.handle_events(scenario.close(a=CRITICAL))
    assert (
        router.handle_events(scenario.add_early_alarms(a=LOW) + scenario.close(a=LOW))
        + router.handle_events(scenario.add_early_alarms(a=LOW) + scenario.close())
        == []
    )
    assert router.handle_events(scenario.add_early_alarms(a=(500, 9.0)) + scenario.close()) == UPDATED * 2
    withdrawn = router.messages[-1]
    assert withdrawn.title.startswith(
        "Early alarm withdrawn. What remains: measles in Aville, 2024-W10 to 2024-W11, 66"
    )
    assert ("earlier alarms stand" in withdrawn.text, withdrawn.ends) == (True, False)


def test_a_digest_marks_figures_of_the_open_period():
    router, scenario = RestartingRouter(WEEKLY), EpisodeScenario()
    router.handle_events(scenario.close(a=LOW) + scenario.add_early_alarms(a=LOW))
    assert router.send_digests(scenario.period - 1) == DIGEST_SENT
    assert "It includes a provisional alarm" in router.messages[0].text


def test_a_false_alarm_pages_again_only_when_it_outgrows_the_verdict():
    router, scenario = RestartingRouter(ON_CALL, SECOND), EpisodeScenario()
    assert router.handle_events(scenario.close(a=CRITICAL) + scenario.act("false_alarm")) == PAGED
    assert (
        router.handle_events(scenario.close(a=LOW))
        + router.handle_stored_episodes(scenario.stored_episodes)
        + router.wait(hours=1)
        == []
    )
    assert router.handle_events(scenario.close(a=(500, 9.0))) == PAGED
    assert router.messages[0].thread != router.messages[1].thread
    assert router.wait(minutes=30) == SECOND_PAGED


@pytest.mark.parametrize("verdict", ["outbreak", "false_alarm"])
def test_a_reopened_episode_goes_on_in_its_thread_and_pages_nobody(verdict):
    router, scenario = RestartingRouter(ON_CALL, LOG, SECOND), EpisodeScenario()
    router.handle_events(scenario.close(a=HIGH) + scenario.act(verdict))
    assert router.handle_events(events := scenario.act("reopened")) == UPDATED
    assert router.handle_events(events) + router.handle_stored_episodes(scenario.stored_episodes) == []
    assert router.wait(days=1) + router.open_messages("log") == []
    assert router.handle_events(scenario.close(a=CRITICAL) + scenario.close_until_resolved()) == UPDATED * 2
    assert [(each.change, each.ends, each.resumed) for each in router.messages[2:]] == [
        ("closed", True, False),
        ("reopened", False, True),
        ("escalated", False, True),
        ("resolved", True, True),
    ]
    assert len({each.thread for each in router.messages}) == 1


@pytest.mark.parametrize(("first", "second"), [("outbreak", "false_alarm"), ("false_alarm", "outbreak")])
def test_a_changed_verdict_is_an_update_and_no_page(first, second):
    router, scenario = RestartingRouter(ON_CALL, LOG), EpisodeScenario()
    router.handle_events(scenario.close(a=HIGH) + scenario.act(first))
    assert router.handle_events(scenario.act(first)) == []
    assert router.handle_events(scenario.act(second)) == UPDATED
    assert (router.messages[-1].episodes[0].verdict, router.messages[-1].ends) == (second, True)


def test_a_route_can_ask_to_hear_only_of_an_acknowledgement():
    router, scenario = RestartingRouter(ON_CALL | {"updates": ["acknowledged"]}), EpisodeScenario()
    assert router.handle_events(scenario.add_early_alarms(a=HIGH) + scenario.close(a=CRITICAL)) == PAGED
    assert "You will be told" not in router.messages[0].text
    router.handle_events(scenario.act("acknowledged") + scenario.act("outbreak") + scenario.close_until_resolved())
    (update,) = router.messages[1:]
    assert update.text.startswith("The episode was acknowledged by The duty officer.")


def test_a_note_tells_no_route_and_is_in_no_later_message():
    router, scenario = RestartingRouter(ON_CALL, LOG), EpisodeScenario()
    router.handle_events(scenario.close(a=HIGH))
    (event,) = scenario.act("note", "the child of 4 Mill Lane")
    assert (event.change, event.episode.status, router.handle_events([event])) == ("noted", "open", [])
    assert router.handle_events(scenario.act("acknowledged")) == UPDATED
    assert [action.kind for action in router.messages[-1].episodes[0].actions] == ["acknowledged"]
    assert "Mill Lane" not in repr(router.messages)


def test_a_merge_with_a_judged_episode_does_not_end_the_thread_that_awaits_an_answer():
    router, scenario = RestartingRouter(LOG), EpisodeScenario()
    router.handle_events(scenario.close(b=HIGH) + scenario.act("outbreak") + scenario.close(d=HIGH))
    unanswered = router.messages[-1].thread
    router.handle_events(events := scenario.close(c=CRITICAL))
    assert "merged" in [event.change for event in events]
    assert [message.thread for message in router.open_messages("log")] == [unanswered]
    assert [message.kind for message in router.messages].count("page") == 2


def test_whoever_knows_a_part_is_not_paged_for_the_merged_whole():
    router, scenario = (
        RestartingRouter(LOG | {"regions": ["south"]}, {"name": "all", "updates": True}),
        EpisodeScenario(),
    )
    router.handle_events(scenario.close(b=HIGH))
    assert router.handle_events(scenario.close(d=HIGH)) == [("log", "page"), ("all", "page")]
    south = router.messages[-1].thread
    events = scenario.close(c=CRITICAL)
    assert [event.change for event in events] == ["escalated", "merged"]
    assert router.handle_events(events) == [("all", "update"), ("all", "update"), *UPDATED]
    merged, _, grown = router.messages[-3:]
    assert (merged.thread, merged.ends, merged.link) == (south, True, f"{REVIEW}/#/episodes/{events[0].episode.id}")
    assert (grown.thread, grown.ends) == (south, False)
    router.handle_events(scenario.close_until_resolved())
    assert (router.messages[-1].thread, router.messages[-1].ends) == (south, True)
    assert router.open_messages("log") == router.open_messages("all") == []


def test_the_second_contact_is_paged_on_time_and_once():
    router, scenario = RestartingRouter(ON_CALL, SECOND), EpisodeScenario()
    assert router.handle_events(scenario.close(a=HIGH)) == PAGED
    assert router.wait(minutes=29, seconds=59) + router.handle_events(scenario.close(a=CRITICAL)) == []
    assert router.wait(seconds=1) == SECOND_PAGED
    assert router.messages[-1].text.startswith("Nobody has acknowledged this episode in 30 minutes.")
    assert router.handle_stored_episodes(scenario.stored_episodes) + router.wait(days=1) == []


@pytest.mark.parametrize("answer", ["acknowledged", "outbreak", "false_alarm", "withdrawn"])
def test_an_answer_in_time_spares_the_second_contact(answer):
    router, scenario = RestartingRouter(SECOND), EpisodeScenario()
    router.handle_events(scenario.add_early_alarms(a=HIGH))
    router.wait(minutes=29)
    router.handle_events(scenario.close() if answer == "withdrawn" else scenario.act(answer))
    assert router.handle_stored_episodes(scenario.stored_episodes) + router.wait(days=1) == []


def test_lesser_episodes_make_one_digest_a_period():
    router, scenario = (
        RestartingRouter(ON_CALL, WEEKLY, WEEKLY | {"name": "more-severe", "severity": "medium"}),
        EpisodeScenario(),
    )
    router.handle_events(scenario.close(a=LOW, c=(7, 1.2), f=HIGH))
    assert router.send_digests(scenario.period - 1) + router.send_digests(scenario.period - 1) == DIGEST_SENT
    digest = router.messages[-1]
    assert digest.title == "Digest of 2024-W10: 2 episodes for which nobody was paged"
    assert [episode.regions for episode in digest.episodes] == [["c"], ["a"]]
    assert all(f"{REVIEW}/#/episodes/{episode.id}" in digest.text.splitlines() for episode in digest.episodes)

    router.handle_events(scenario.close(a=LOW))
    router.handle_stored_episodes(scenario.stored_episodes)
    assert router.send_digests(scenario.period - 1) == [*DIGEST_SENT, ("more-severe", "digest")]
    assert [episode.regions for episode in router.messages[-2].episodes] == [["a"]]
    router.handle_events(scenario.close())
    assert router.send_digests(scenario.period - 1) == []


def test_an_early_alarm_waits_for_its_own_digest_and_a_withdrawn_one_is_in_none():
    router, scenario = RestartingRouter(WEEKLY), EpisodeScenario()
    router.handle_events(scenario.add_early_alarms(a=LOW, e=LOW))
    assert router.send_digests(scenario.period - 1) == []
    router.handle_events(scenario.close(a=LOW))
    assert router.send_digests(scenario.period - 1) == DIGEST_SENT
    assert [episode.regions for episode in router.messages[-1].episodes] == [["a"]]


def test_a_paging_episode_that_no_route_takes_is_in_the_digest():
    router, scenario = RestartingRouter(ON_CALL | {"severity": "critical"}, WEEKLY), EpisodeScenario()
    assert router.handle_events(scenario.close(a=HIGH)) + router.send_digests(scenario.period - 1) == DIGEST_SENT


def test_a_replay_of_old_data_makes_one_summary_and_no_page():
    router = RestartingRouter(ON_CALL, SECOND, WEEKLY, OPERATOR, {"name": "alerts", "channel": "alertmanager"})
    scenario = EpisodeScenario(dt.date(2011, 1, 3))
    for number in range(30):
        events = scenario.close(a=HIGH, f=LOW) + scenario.close(a=(20 + number, 3.0))
        assert (
            router.handle_events(events + scenario.close_until_resolved())
            + router.send_digests(scenario.period - 1)
            + router.wait(seconds=29)
            == []
        )
    assert router.handle_feed_events([feed_event("dropped", start=dt.date(2011, 1, 3))]) == []
    assert router.wait(seconds=1) == [("on-call", "summary"), ("weekly", "summary")]
    summary, weekly = router.messages
    assert (summary.title, weekly.title) == tuple(f"Summary of past periods: {n} episodes" for n in (30, 60))
    assert [episode.cases for episode in summary.episodes] == list(range(69, 49, -1))
    assert "The review app has 10 more." in summary.text

    router.handle_events(scenario.close(a=HIGH))
    assert router.wait(minutes=59) == []
    assert len(router.wait(minutes=1)) == 2
    assert router.handle_stored_episodes(scenario.stored_episodes) + router.wait(days=1) == []


@pytest.mark.parametrize(("days", "paged"), [(42, True), (43, False)])
def test_age_counts_from_the_deadline_of_the_last_alarm(days, paged):
    router = RestartingRouter(ON_CALL)
    router.wait(days=days - 1)
    assert router.handle_events(EpisodeScenario().close(a=HIGH)) == PAGED * paged


def test_an_alarm_that_late_reports_raise_today_is_not_too_old():
    router, (event,) = RestartingRouter(ON_CALL), EpisodeScenario().close(a=HIGH)
    replace = msgspec.structs.replace
    window = replace(event.episode.peak, period="2023-W40", date=dt.date(2023, 10, 2), span=3)
    assert router.handle_events([replace(event, episode=replace(event.episode, peak=window, latest=window))]) == PAGED
    assert "Largest alarm: Aville, the 3 weeks to 2023-W40, 20 cases" in router.messages[0].text


def test_an_old_episode_that_is_still_going_pages_when_the_replay_gets_near_today():
    router, scenario = RestartingRouter(ON_CALL), EpisodeScenario(dt.date(2024, 1, 1))
    told = [
        router.handle_events(scenario.close(a=HIGH)) + router.handle_stored_episodes(scenario.stored_episodes)
        for _ in range(6)
    ]
    assert told == [[], [], [], [], PAGED, []]
    assert router.wait(hours=1) == []


def test_a_data_quality_event_goes_to_its_operator_alone_and_once():
    router = RestartingRouter(ON_CALL, WEEKLY, OPERATOR)
    events = [feed_event("dropped")]
    assert router.handle_feed_events(events * 2) == OPERATOR_TOLD
    assert [message.thread for message in router.open_messages("operator")] == [router.messages[0].thread]
    router.wait(days=100)
    assert router.handle_feed_events([*events, feed_event("recovered", week=1)] * 2) == OPERATOR_TOLD
    dropped, recovered = router.messages
    assert dropped.title == "Data quality: reports from lab7 have dropped"
    assert "3 cases in week 0, against the usual 120.0" in dropped.text
    assert (dropped.ends, recovered.ends, recovered.thread) == (False, True, dropped.thread)
    assert router.open_messages("operator") == []


def test_a_verdict_on_a_forgotten_episode_sends_nothing():
    router, scenario = RestartingRouter(WEEKLY, LOG), EpisodeScenario()
    router.handle_events(scenario.close(a=HIGH))
    (record,) = scenario.tracker.open.values()
    router.handle_events(scenario.close_until_resolved())
    router.wait(days=61)
    verdict = apply_action(
        record, Action("outbreak", "The duty officer", router.now), scenario.period, scenario.calendar
    )
    assert router.handle_events([verdict]) + router.wait(hours=1) == []


def test_what_has_ended_is_forgotten_by_number_and_by_age(monkeypatch):
    monkeypatch.setattr(state, "MAX_ENDED", 3)
    router, scenario = RestartingRouter(ON_CALL), EpisodeScenario()
    for _ in range(5):
        router.handle_events(scenario.close(a=HIGH) + scenario.close_until_resolved())
    router.handle_events(events := scenario.close(a=HIGH))
    assert len(router.stored) == 4
    router.wait(days=61)
    assert list(router.stored) == [f"episode:{events[0].episode.id}"]
