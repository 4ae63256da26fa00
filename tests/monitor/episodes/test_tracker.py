"""How alarms become episodes, and when those page.

A timeline has one dictionary for each week. It gives the count of each region, where 2 cases are expected.
"""

import datetime as dt
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from stream_detect.cli import main
from stream_detect.config.settings_file import build_settings
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.episode import Action, Mute
from stream_detect.model.errors import InputError
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from stream_detect.monitor.episodes.paging import PageReason, decide_page
from stream_detect.monitor.episodes.record import EpisodeRecord, EpisodeSize
from stream_detect.monitor.episodes.signals import PeriodSignals, gather_signals
from stream_detect.monitor.episodes.tracker import EpisodeTracker, apply_action
from tests.support.deployment import NEWPORT
from tests.support.series import MONDAY

NOON = dt.datetime(2010, 1, 20, 12, tzinfo=dt.UTC)
EXPECTED, UPPER = 2.0, 8.0
WEAK, STRONG = 9, 20
# The regions a, b, c and d lie in a row, and the first two are in the north.
REGIONS = {
    code: Region(code, neighbours=dict.fromkeys(neighbours, 1.0), parent=parent)
    for code, neighbours, parent in [("a", "b", "north"), ("b", "c", "north"), ("c", "d", None), ("d", "", None)]
} | {"north": Region("north")}
SETTINGS = replace(build_settings({}, Path()), regions=REGIONS)
FIRST = SETTINGS.calendar.period_holding(MONDAY)


def findings(week, counts, condition="measles", methods=("farrington",), provisional=False):
    """Return the signals of one week. A count of None is a series that could not be assessed."""
    counts = dict.fromkeys(REGIONS, 0) | counts
    series, count = [SeriesKey(condition, region) for region in counts], np.array(list(counts.values()), dtype=float)
    figures = dict.fromkeys(FIGURES, count * np.nan) | {"count": count, "score": (count - 2) / (UPPER - EXPECTED)}
    figures |= {"expected": np.full(len(count), EXPECTED), "upper": np.full(len(count), UPPER)}
    status = np.where(np.isnan(count), NOT_ASSESSED, np.where(count > UPPER, ALARM, OK))
    blocks = [Assessments(each, FIRST + week, series, figures, status, np.full(len(count), None)) for each in methods]
    return gather_signals(blocks, FIRST + week, SETTINGS, provisional=provisional)


def run(timeline, tracker=None, start=0, **options):
    tracker = tracker or EpisodeTracker(SETTINGS)
    return [
        event
        for week, counts in enumerate(timeline, start)
        for event in tracker.add_closed_period(findings(week, counts, **options))
    ]


def changes(events):
    return [f"{event.period[5:]} {event.change}{' PAGE' * event.page}" for event in events]


def test_an_outbreak_opens_pages_once_escalates_when_it_doubles_and_resolves():
    events = run([{"a": WEAK}, {"a": 12}, {"a": 10}, {"a": 60}, {}, {}, {}, {}])
    assert changes(events) == ["W01 opened", "W02 escalated PAGE", "W04 escalated", "W07 resolved"]
    last = events[-1].episode
    assert (last.opened, last.paged, last.last_alarm, last.resolved) == tuple(f"2010-W0{n}" for n in (1, 2, 4, 7))
    assert (last.cases, last.expected, last.peak.count, last.severity) == (91, 8, 60, "critical")
    assert len({event.id for event in events}) == 4


@pytest.mark.parametrize(
    ("timeline", "episodes"),
    [
        ([{"a": WEAK, "b": WEAK}], 1),
        ([{"b": WEAK}, {"a": WEAK}], 1),
        ([{"a": WEAK, "c": WEAK}], 2),
        ([{"a": WEAK}, {"north": WEAK}], 1),
        ([{"north": WEAK}, {"d": WEAK}], 2),
        ([{"a": WEAK, "d": WEAK, "*": WEAK}], 2),
        ([{"a": WEAK, "d": WEAK, "*": 40}], 1),
        ([{"a": WEAK}, {}, {}, {"a": WEAK}], 1),
        ([{"a": WEAK}, {}, {}, {}, {"a": WEAK}], 2),
        ([{"*": WEAK}, *[{"a": WEAK}] * 4, {"d": WEAK}], 3),
    ],
)
def test_which_alarms_belong_together(timeline, episodes):
    assert len({event.episode.id for event in run(timeline)}) == episodes


def paged_regions(events, tracker):
    return [" ".join(sorted(tracker.changed[event.episode.id].summary.regions())) for event in events if event.page]


LOCAL = {"a": 30, "north": 30, "*": 30}


@pytest.mark.parametrize(
    ("timeline", "pages"),
    [
        ([LOCAL, LOCAL | {"d": 40, "*": 68}], ["a", "d"]),
        ([LOCAL, LOCAL, LOCAL | {"d": 40, "*": 68}, {"d": 40, "*": 40}], ["a", "d"]),
        ([LOCAL, LOCAL, LOCAL | {"b": 40, "north": 68, "*": 68}], ["a b"]),
        ([LOCAL, {"a": 30, "*": 200}], ["* a"]),
        ([LOCAL, LOCAL, {"a": 30, "*": 200}], ["a", "* a"]),
        ([LOCAL, LOCAL, {"d": WEAK, "*": 14}], ["a"]),
        ([{"a": WEAK, "*": 40}, {"*": 40}, {"d": 40, "*": 60}], ["* a d"]),
    ],
    ids=["at once", "later and far", "later and near", "widens at once", "whole map later", "by chance", "everywhere"],
)
def test_a_local_outbreak_hides_no_later_one_elsewhere(timeline, pages):
    assert paged_regions(run(timeline, tracker := EpisodeTracker(SETTINGS)), tracker) == pages


def test_a_verdict_on_a_local_outbreak_does_not_cover_one_elsewhere_in_the_same_week():
    tracker = EpisodeTracker(SETTINGS)
    events = tracker.add_early_alarms(findings(0, LOCAL, provisional=True))
    apply_action(*tracker.open.values(), Action("outbreak", "on-call", NOON), FIRST, SETTINGS.calendar)
    both = LOCAL | {"d": 80, "*": 108}
    events += tracker.add_early_alarms(findings(0, both, provisional=True)) + run([both], tracker)
    assert paged_regions(events, tracker) == ["a", "d"]
    assert sorted(record.episode(SETTINGS.calendar).cases for record in tracker.open.values()) == [30, 80]


def test_a_few_cases_of_a_rare_disease_earn_the_point_for_the_excess():
    key = SeriesKey("measles", "a")

    def severity(expected):
        signal = replace(findings(0, {"a": WEAK}).signals[key], count=6, expected=expected, score=2.6)
        return EpisodeTracker(SETTINGS).add_closed_period(PeriodSignals(FIRST, {key: signal}))[0].episode.severity

    assert (severity(0.2), severity(1.0)) == ("high", "medium")


@pytest.mark.parametrize(
    ("severity", "excess", "state", "reason"),
    [
        ("medium", 99, {}, PageReason.BELOW_PAGE_AT),
        ("high", 20, {}, PageReason.REACHED_PAGE_AT),
        ("critical", 99, {"paged": FIRST}, PageReason.ALREADY_PAGED),
        ("critical", 99, {"verdict": "outbreak"}, PageReason.HAS_VERDICT),
        ("high", 39, {"verdict": "false_alarm", "paged": FIRST}, PageReason.HAS_VERDICT),
        ("high", 40, {"verdict": "false_alarm", "paged": FIRST}, PageReason.OUTGREW_FALSE_ALARM),
    ],
)
def test_the_decision_to_page_names_its_reason(severity, excess, state, reason):
    record = EpisodeRecord(id="1", condition="measles", announced=EpisodeSize("high", 20, 1), **state)
    assert decide_page(record, EpisodeSize(severity, excess, 1), "high") is reason


def test_a_stored_episode_keeps_its_released_field_names():
    run([{"a": STRONG}, {}], tracker := EpisodeTracker(SETTINGS))
    (record,) = tracker.open.values()
    apply_action(record, Action("acknowledged", "on-call", NOON), FIRST, SETTINGS.calendar)
    stored = msgspec.to_builtins(record)
    assert list(stored) == ["id", "condition", "confirmed", "told", "revision", "quiet", "paged", "seen", "actions"]
    assert list(stored["confirmed"]) == ["members", "loads", "methods", "agreeing", "peak", "latest"]


def test_conditions_stay_apart():
    tracker = EpisodeTracker(SETTINGS)
    run([{"a": WEAK}], tracker)
    assert changes(run([{"a": WEAK}], tracker, start=1, condition="mumps")) == ["W02 opened"]


def test_episodes_that_meet_merge_into_the_one_that_has_paged():
    events = run([{"c": WEAK}, {"a": STRONG}, {"b": STRONG}])
    assert changes(events) == ["W01 opened", "W02 opened PAGE", "W03 escalated", "W03 merged"]
    assert events[-1].episode.merged_into == events[1].episode.id
    assert (sorted(events[2].episode.regions), events[2].episode.opened) == (["a", "b", "c"], "2010-W01")


def test_a_case_in_a_region_and_its_totals_is_counted_once():
    (event,) = run([{"a": 12, "b": 10, "north": 22, "*": 23}])
    assert (event.episode.cases, event.episode.region_count) == (23, 3)


def test_agreement_raises_the_severity():
    alone, agreed = (run([{"a": 13}], methods=names)[0] for names in (["cusum"], ["cusum", "farrington"]))
    assert (alone.episode.severity, alone.page, agreed.episode.severity, agreed.page) == ("medium", False, "high", True)
    assert "cusum and farrington agree" in agreed.episode.grounds


def test_weeks_that_could_not_be_assessed_do_not_resolve_it():
    assert changes(run([{"a": WEAK}, *[{"a": None}] * 5, {}, {}, {}])) == ["W01 opened", "W09 resolved"]


def test_a_false_alarm_pages_again_only_if_it_outgrows_what_the_person_saw():
    tracker = EpisodeTracker(SETTINGS)
    run([{"a": STRONG}], tracker)
    (record,) = tracker.open.values()
    closed = apply_action(
        record, Action("false_alarm", "on-call", NOON, "a data entry error"), FIRST, SETTINGS.calendar
    ).episode
    assert (closed.status, closed.verdict, closed.actions[0].by) == ("closed", "false_alarm", "on-call")
    assert changes(run([{"a": WEAK}, {"a": 40}], tracker, start=1)) == ["W03 escalated PAGE"]
    assert record.status == "open"


@pytest.mark.parametrize("kind", ["acknowledged", "outbreak"])
def test_a_known_outbreak_never_pages_again(kind):
    tracker = EpisodeTracker(SETTINGS)
    run([{"a": STRONG}], tracker)
    apply_action(*tracker.open.values(), Action(kind, "on-call", NOON), FIRST, SETTINGS.calendar)
    assert changes(run([{"a": 200}], tracker, start=1)) == ["W02 escalated"]


def test_a_merged_episode_takes_no_action():
    tracker = EpisodeTracker(SETTINGS)
    merged = run([{"a": WEAK, "c": WEAK}, {"b": WEAK}], tracker)[-1].episode
    with pytest.raises(InputError, match=f"merged into episode {merged.merged_into}"):
        apply_action(tracker.changed[merged.id], Action("acknowledged", "on-call", NOON), FIRST, SETTINGS.calendar)


def test_a_mute_holds_for_its_series_until_its_date_or_until_it_is_lifted():
    mute, lifted = (Mute("measles", "a", {}, until, "on-call", NOON) for until in (dt.date(2010, 1, 13), None))
    timeline = [{"a": STRONG}, {"a": STRONG, "d": WEAK}, {"a": STRONG}]
    assert changes(run(timeline, EpisodeTracker(SETTINGS, mutes=[mute]))) == ["W02 opened", "W03 opened PAGE"]
    assert changes(run(timeline, EpisodeTracker(SETTINGS, mutes=[mute, lifted])))[0] == "W01 opened PAGE"


@pytest.mark.parametrize(
    ("muted", "counts", "pages"),
    [
        ("a", LOCAL, []),
        ("north", LOCAL, []),
        ("a", LOCAL | {"north": 55, "*": 55}, ["north"]),
        ("a", LOCAL | {"d": 30, "*": 58}, ["d"]),
        ("d", LOCAL, ["a"]),
    ],
)
def test_a_mute_covers_its_parts_and_the_totals_that_only_they_lift(muted, counts, pages):
    tracker = EpisodeTracker(SETTINGS, mutes=[Mute("measles", muted, {}, NOON.date(), "on-call", NOON)])
    assert paged_regions(run([counts], tracker), tracker) == pages


@pytest.mark.parametrize(("final", "ending"), [(STRONG + 1, "W01 confirmed"), (3, "W01 withdrawn")])
def test_the_close_settles_an_early_alarm_in_the_same_episode_with_no_second_page(final, ending):
    tracker = EpisodeTracker(SETTINGS)
    events = [
        event
        for count in (WEAK, STRONG)
        for event in tracker.add_early_alarms(findings(0, {"a": count}, provisional=True))
    ]
    events += run([{"a": final}], tracker)
    assert changes(events) == ["W01 opened", "W01 escalated PAGE", ending]
    assert len({event.episode.id for event in events}) == 1
    assert events[-1].episode.cases == max(final, STRONG)


def test_an_early_alarm_that_turns_out_to_be_part_of_a_wider_rise_pages_once():
    tracker = EpisodeTracker(SETTINGS)
    events = tracker.add_early_alarms(findings(0, {"a": STRONG}, provisional=True))
    events += run([{"a": STRONG, "d": STRONG, "*": 100}], tracker)
    assert changes(events) == ["W01 opened PAGE", "W01 escalated"]
    assert events[-1].episode.place == ["*"]


def test_newport_pages_once_for_the_sprouts_and_seldom_otherwise(tmp_path):
    arguments = ["detect", NEWPORT, "--config", NEWPORT.with_name("monitor.toml"), "--episodes", tmp_path / "out.csv"]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    pages = pd.read_csv(tmp_path / "out.csv").dropna(subset="paged").query("'2009' <= paged < '2014'")
    (outbreak,) = pages.query("'2011-W40' <= paged <= '2012-W04'").itertuples()
    assert "2011-W43" <= outbreak.paged <= "2011-W45"
    assert (outbreak.severity, len(outbreak.regions.split()) > 5) == ("critical", True)
    assert len(pages) - 1 <= 8
