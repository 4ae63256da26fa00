"""Test how the excess that stays out of baselines follows an episode's verdicts, its growth and its merges."""

import datetime as dt
from types import SimpleNamespace

from stream_detect.model.series import SeriesKey
from stream_detect.monitor.episodes.verdicts import VerdictTracker

NOW = dt.datetime(2025, 6, 2, tzinfo=dt.UTC)
A, B = SeriesKey("measles", "a"), SeriesKey("measles", "b")


def episode(name, *excess):
    """Return what the tracker reads of an episode's record, with this excess."""
    member = SimpleNamespace(region=excess[0][0].region, strata=(), periods=(excess[0][1],), evidence=1.0)
    record = SimpleNamespace(id=name, condition="measles", kind="outbreak", verdict=None, merged_into=None)
    record.confirmed, record.excess = SimpleNamespace(members=[member]), list(excess)
    record.excess_cases = lambda: record.excess
    return record


def give(tracker, record, kind, first_close):
    record.verdict = None if kind == "reopened" else kind
    tracker.add_verdict(record, kind, NOW, first_close)


def totals(tracker, closes):
    return [sum(sum(each.excess_at(close).values()) for each in tracker.histories.values()) for close in closes]


def test_excess_is_whole_cases_and_small_daily_amounts_add_up():
    tracker = VerdictTracker()
    give(tracker, episode("e", *((A, day, 3 / 7) for day in range(1, 8)), (B, 1, -2.0)), "outbreak", 9)
    assert [each.cases for each in tracker.histories["e"].excess] == [1, 1, 1]


def test_a_verdict_that_is_taken_back_before_any_close_leaves_no_excess():
    tracker, record = VerdictTracker(), episode("e", (A, 1, 10.0))
    give(tracker, record, "outbreak", 2)
    give(tracker, record, "reopened", 2)
    assert tracker.histories["e"].excess == []


def test_excess_returns_to_the_baselines_when_the_episode_turns_out_to_be_a_new_level():
    tracker, record = VerdictTracker(), episode("e", (A, 1, 10.0))
    give(tracker, record, "outbreak", 2)
    record.kind = "new_level"
    tracker.follow_close({"e": record}, 3)
    give(tracker, record, "outbreak", 5)
    assert totals(tracker, range(1, 6)) == [0, 10, 10, 0, 0]


def test_after_a_merge_only_the_confirmed_part_stays_out_until_the_whole_gets_a_verdict():
    tracker, part, whole = VerdictTracker(), episode("part", (A, 1, 10.0)), episode("whole", (B, 1, 7.0))
    give(tracker, part, "outbreak", 2)
    part.merged_into, whole.excess = "whole", [(A, 1, 10.0), (B, 1, 7.0), (B, 2, 5.0)]
    tracker.follow_close({"part": part, "whole": whole}, 2)
    tracker.follow_close({"part": part, "whole": whole}, 3)
    give(tracker, whole, "outbreak", 5)
    give(tracker, whole, "false_alarm", 6)
    assert totals(tracker, range(2, 7)) == [10, 10, 10, 22, 0]


def test_an_episode_that_a_merge_leaves_without_its_verdict_keeps_its_excess_but_gains_none():
    tracker, record = VerdictTracker(), episode("e", (A, 1, 10.0))
    give(tracker, record, "outbreak", 2)
    record.verdict, record.excess = None, [(A, 1, 10.0), (B, 2, 50.0)]
    tracker.follow_close({"e": record}, 2)
    assert totals(tracker, [2, 3]) == [10, 10]
