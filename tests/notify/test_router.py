import datetime as dt

import msgspec
import pytest

from stream_detect.model.episode import Action
from stream_detect.monitor.episodes.tracker import apply_action
from stream_detect.notify import state
from tests.notify.story import CRITICAL, HIGH, LOW, REVIEW, Office, Story, feed_event

ON_CALL, PAGED = {"name": "on-call"}, [("on-call", "page")]
LOG, UPDATED = {"name": "log", "updates": True}, [("log", "update")]
SECOND, CALLED = {"name": "second", "after_minutes": 30}, [("second", "page")]
WEEKLY, DIGESTED = {"name": "weekly", "send": "digest"}, [("weekly", "digest")]
OPERATOR, REPORTED = {"name": "operator", "send": "data_quality"}, [("operator", "data_quality")]


def test_an_outbreak_pages_once_however_it_goes_on_and_however_often_its_events_come():
    office, story = Office(ON_CALL, OPERATOR), Story()
    events = story.close(a=LOW)
    assert office.take(events) == []
    events += story.close(a=HIGH)
    assert office.take(events) == PAGED
    events += story.close(a=CRITICAL, b=CRITICAL) + story.act("acknowledged") + story.act("outbreak") + story.go_quiet()
    assert office.take(events) + office.take(events) + office.review(story.stored) == []


def test_a_page_says_what_where_when_and_why():
    office, story = Office(ON_CALL), Story()
    office.take(events := story.close(a=HIGH, b=LOW, c=LOW))
    (page,) = office.messages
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
        (
            {"a": CRITICAL, "north": (64, 4.0), "*": (70, 2.0)},
            "Aville",
            ", and the totals over The North and all regions",
        ),
        ({"a": LOW, "north": CRITICAL}, "The North and Aville", ""),
    ],
)
def test_a_level_that_only_echoes_its_part_is_named_as_a_total(alarms, title, where):
    office = Office(ON_CALL)
    office.take(Story().close(**alarms))
    assert f"measles in {title}, 2024" in office.messages[0].title
    assert f"Where: {title}{where}." in office.messages[0].text.splitlines()


def test_a_backlog_is_pointed_out_and_a_persons_note_is_left_out():
    office, story = Office(LOG | {"severity": "low"}), Story()
    office.take(story.close(a=HIGH, backlog="rests on a backlog from lab7") + story.act("outbreak", "see lab7-000123"))
    page, update = office.messages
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
    assert Office(ON_CALL | route).take(Story().close(a=HIGH)) == PAGED * paged
    assert ("no route takes it" in caplog.text) != paged


def test_a_route_may_ask_for_episodes_that_do_not_page():
    assert Office(ON_CALL | {"severity": "low"}).take(Story().close(a=LOW)) == PAGED


def test_a_route_hears_once_when_the_episode_grows_to_its_severity():
    office, story = Office(ON_CALL | {"severity": "critical"}), Story()
    assert office.take(story.close(a=HIGH) + story.act("acknowledged")) == []
    assert office.take(story.close(a=CRITICAL)) == PAGED
    assert office.take(story.close(a=(500, 9.0))) == []


def test_a_route_hears_once_when_the_episode_creeps_into_its_region_with_no_event():
    office, story = Office(ON_CALL | {"regions": ["south"]}), Story()
    assert office.take(story.close(a=CRITICAL, b=HIGH, c=HIGH)) == []
    assert story.close(d=LOW) == []
    assert office.review(story.stored) == PAGED
    assert "measles in Dville, Aville and 2 other regions" in office.messages[0].title
    assert office.review(story.stored) + office.take(story.close(d=(500, 9.0))) == []


def test_what_the_workers_hold_does_not_overtake_its_events():
    office, story = Office(LOG), Story()
    office.take(story.close(a=HIGH))
    events = story.act("false_alarm")
    assert office.review(story.stored) == []
    assert office.take(events) == UPDATED


@pytest.mark.parametrize(("alarms", "title", "ends"), [({"a": HIGH}, "Confirmed", False), ({}, "Withdrawn", True)])
def test_an_early_page_is_settled_with_no_second_page(alarms, title, ends):
    office, story = Office(ON_CALL, LOG), Story()
    assert office.take(story.add_early_alarms(a=HIGH)) == [*PAGED, ("log", "page")]
    assert office.take(story.close(**alarms)) == UPDATED
    page, update = office.messages[1:]
    assert "Early alarm: 2024-W10 is still open, so its alarm is provisional." in page.text
    assert ["You will be told" in each.text for each in office.messages[:2]] == [False, True]
    assert ("20 cases" in update.title + update.text) != ends
    assert "still open" not in update.text
    assert (update.title.partition(":")[0], update.ends, update.thread) == (title, ends, page.thread)


@pytest.mark.parametrize(
    ("before", "early", "keys"), [({"a": LOW}, {"a": HIGH}, {}), ({"c": HIGH}, {"d": HIGH}, {"regions": ["south"]})]
)
def test_a_route_whose_page_was_withdrawn_is_paged_when_the_rise_comes_true(before, early, keys):
    office, story = Office(ON_CALL | keys, LOG | keys), Story()
    assert office.take(story.close(**before)) == []
    assert office.take(story.add_early_alarms(**early)) + office.review(story.stored) == [*PAGED, ("log", "page")]
    assert office.take(story.close()) + office.review(story.stored) == UPDATED
    withdrawn = office.messages[-1]
    assert (withdrawn.ends, office.router.standing("log")) == (True, [])
    assert "would not have paged you" in withdrawn.text
    assert office.take(story.close(**early)) + office.review(story.stored) == [*PAGED, ("log", "page")]
    assert office.messages[-1].thread != withdrawn.thread


def test_a_page_on_firm_ground_outlives_later_early_alarms():
    office, story = Office(LOG), Story()
    office.take(story.close(a=CRITICAL))
    assert (
        office.take(story.add_early_alarms(a=LOW) + story.close(a=LOW))
        + office.take(story.add_early_alarms(a=LOW) + story.close())
        == []
    )
    assert office.take(story.add_early_alarms(a=(500, 9.0)) + story.close()) == UPDATED * 2
    withdrawn = office.messages[-1]
    assert withdrawn.title.startswith(
        "Early alarm withdrawn. What remains: measles in Aville, 2024-W10 to 2024-W11, 66"
    )
    assert ("earlier alarms stand" in withdrawn.text, withdrawn.ends) == (True, False)


def test_a_digest_marks_figures_of_the_open_period():
    office, story = Office(WEEKLY), Story()
    office.take(story.close(a=LOW) + story.add_early_alarms(a=LOW))
    assert office.digests(story.period - 1) == DIGESTED
    assert "It includes a provisional alarm" in office.messages[0].text


def test_a_false_alarm_pages_again_only_when_it_outgrows_the_verdict():
    office, story = Office(ON_CALL, SECOND), Story()
    assert office.take(story.close(a=CRITICAL) + story.act("false_alarm")) == PAGED
    assert office.take(story.close(a=LOW)) + office.review(story.stored) + office.wait(hours=1) == []
    assert office.take(story.close(a=(500, 9.0))) == PAGED
    assert office.messages[0].thread != office.messages[1].thread
    assert office.wait(minutes=30) == CALLED


def test_whoever_knows_a_part_is_not_paged_for_the_merged_whole():
    office, story = Office(LOG | {"regions": ["south"]}, {"name": "all", "updates": True}), Story()
    office.take(story.close(b=HIGH))
    assert office.take(story.close(d=HIGH)) == [("log", "page"), ("all", "page")]
    south = office.messages[-1].thread
    events = story.close(c=CRITICAL)
    assert [event.change for event in events] == ["escalated", "merged"]
    assert office.take(events) == [("all", "update"), ("all", "update"), *UPDATED]
    merged, _, grown = office.messages[-3:]
    assert (merged.thread, merged.ends, merged.link) == (south, True, f"{REVIEW}/#/episodes/{events[0].episode.id}")
    assert (grown.thread, grown.ends) == (south, False)
    office.take(story.go_quiet())
    assert (office.messages[-1].thread, office.messages[-1].ends) == (south, True)
    assert office.router.standing("log") == office.router.standing("all") == []


def test_the_second_contact_is_called_on_time_and_once():
    office, story = Office(ON_CALL, SECOND), Story()
    assert office.take(story.close(a=HIGH)) == PAGED
    assert office.wait(minutes=29, seconds=59) + office.take(story.close(a=CRITICAL)) == []
    assert office.wait(seconds=1) == CALLED
    assert office.messages[-1].text.startswith("Nobody has acknowledged this episode in 30 minutes.")
    assert office.review(story.stored) + office.wait(days=1) == []


@pytest.mark.parametrize("answer", ["acknowledged", "outbreak", "false_alarm", "withdrawn"])
def test_an_answer_in_time_spares_the_second_contact(answer):
    office, story = Office(SECOND), Story()
    office.take(story.add_early_alarms(a=HIGH))
    office.wait(minutes=29)
    office.take(story.close() if answer == "withdrawn" else story.act(answer))
    assert office.review(story.stored) + office.wait(days=1) == []


def test_lesser_episodes_make_one_digest_a_period():
    office, story = Office(ON_CALL, WEEKLY, WEEKLY | {"name": "graver", "severity": "medium"}), Story()
    office.take(story.close(a=LOW, c=(7, 1.2), f=HIGH))
    assert office.digests(story.period - 1) + office.digests(story.period - 1) == DIGESTED
    digest = office.messages[-1]
    assert digest.title == "Digest of 2024-W10: 2 episodes for which nobody was paged"
    assert [episode.regions for episode in digest.episodes] == [["c"], ["a"]]
    assert all(f"{REVIEW}/#/episodes/{episode.id}" in digest.text.splitlines() for episode in digest.episodes)

    office.take(story.close(a=LOW))
    office.review(story.stored)
    assert office.digests(story.period - 1) == [*DIGESTED, ("graver", "digest")]
    assert [episode.regions for episode in office.messages[-2].episodes] == [["a"]]
    office.take(story.close())
    assert office.digests(story.period - 1) == []


def test_an_early_alarm_waits_for_its_own_digest_and_a_withdrawn_one_is_in_none():
    office, story = Office(WEEKLY), Story()
    office.take(story.add_early_alarms(a=LOW, e=LOW))
    assert office.digests(story.period - 1) == []
    office.take(story.close(a=LOW))
    assert office.digests(story.period - 1) == DIGESTED
    assert [episode.regions for episode in office.messages[-1].episodes] == [["a"]]


def test_a_paging_episode_that_no_route_takes_is_in_the_digest():
    office, story = Office(ON_CALL | {"severity": "critical"}, WEEKLY), Story()
    assert office.take(story.close(a=HIGH)) + office.digests(story.period - 1) == DIGESTED


def test_a_replay_of_old_data_makes_one_summary_and_no_page():
    office = Office(ON_CALL, SECOND, WEEKLY, OPERATOR, {"name": "alerts", "channel": "alertmanager"})
    story = Story(dt.date(2011, 1, 3))
    for number in range(30):
        events = story.close(a=HIGH, f=LOW) + story.close(a=(20 + number, 3.0))
        assert office.take(events + story.go_quiet()) + office.digests(story.period - 1) + office.wait(seconds=29) == []
    assert office.take_feed_events([feed_event("dropped", start=dt.date(2011, 1, 3))]) == []
    assert office.wait(seconds=1) == [("on-call", "summary"), ("weekly", "summary")]
    summary, weekly = office.messages
    assert (summary.title, weekly.title) == tuple(f"Summary of past periods: {n} episodes" for n in (30, 60))
    assert [episode.cases for episode in summary.episodes] == list(range(69, 49, -1))
    assert "The review page has 10 more." in summary.text

    office.take(story.close(a=HIGH))
    assert office.wait(minutes=59) == []
    assert len(office.wait(minutes=1)) == 2
    assert office.review(story.stored) + office.wait(days=1) == []


@pytest.mark.parametrize(("days", "paged"), [(42, True), (43, False)])
def test_age_counts_from_the_deadline_of_the_last_alarm(days, paged):
    office = Office(ON_CALL)
    office.wait(days=days - 1)
    assert office.take(Story().close(a=HIGH)) == PAGED * paged


def test_an_alarm_that_late_reports_raise_today_is_news():
    office, (event,) = Office(ON_CALL), Story().close(a=HIGH)
    replace = msgspec.structs.replace
    window = replace(event.episode.peak, period="2023-W40", date=dt.date(2023, 10, 2), span=3)
    assert office.take([replace(event, episode=replace(event.episode, peak=window, latest=window))]) == PAGED
    assert "Largest alarm: Aville, the 3 weeks to 2023-W40, 20 cases" in office.messages[0].text


def test_an_old_episode_that_is_still_going_pages_when_the_replay_gets_near_today():
    office, story = Office(ON_CALL), Story(dt.date(2024, 1, 1))
    told = [office.take(story.close(a=HIGH)) + office.review(story.stored) for _ in range(6)]
    assert told == [[], [], [], [], PAGED, []]
    assert office.wait(hours=1) == []


def test_news_of_the_feed_goes_to_its_operator_alone_and_once():
    office = Office(ON_CALL, WEEKLY, OPERATOR)
    events = [feed_event("dropped")]
    assert office.take_feed_events(events * 2) == REPORTED
    assert [message.thread for message in office.router.standing("operator")] == [office.messages[0].thread]
    office.wait(days=100)
    assert office.take_feed_events([*events, feed_event("recovered", week=1)] * 2) == REPORTED
    dropped, recovered = office.messages
    assert dropped.title == "Data quality: reports from lab7 have dropped"
    assert "3 cases in week 0, against the usual 120.0" in dropped.text
    assert (dropped.ends, recovered.ends, recovered.thread) == (False, True, dropped.thread)
    assert office.router.standing("operator") == []


def test_a_verdict_on_a_forgotten_episode_sends_nothing():
    office, story = Office(WEEKLY, LOG), Story()
    office.take(story.close(a=HIGH))
    (record,) = story.tracker.open.values()
    office.take(story.go_quiet())
    office.wait(days=61)
    verdict = apply_action(record, Action("outbreak", "The duty officer", office.now), story.period, story.calendar)
    assert office.take([verdict]) + office.wait(hours=1) == []


def test_what_has_ended_is_forgotten_by_number_and_by_age(monkeypatch):
    monkeypatch.setattr(state, "MAX_ENDED", 3)
    office, story = Office(ON_CALL), Story()
    for _ in range(5):
        office.take(story.close(a=HIGH) + story.go_quiet())
    office.take(events := story.close(a=HIGH))
    assert len(office.stored) == 4
    office.wait(days=61)
    assert list(office.stored) == [f"episode:{events[0].episode.id}"]
