"""Test the rules of the watermark as timelines. One character is one second of one partition.

    a to z   two reports of that day are counted        A to Z   one report of that day is counted
    .        nothing happens                            ~        messages are waiting to be counted
    ?        the partition has no owner                 (space)  the partition does not exist yet

The last line is the watermark, with - for none. The settling time is 3 seconds.
"""

import datetime as dt

import pytest

from stream_detect.model.calendar import Calendar
from stream_detect.store.overview import PartitionProgress
from stream_detect.worker.watermark import PartitionSnapshot, Watermark, WatermarkReading

TODAY = dt.date(2024, 3, 13).toordinal()


def readings(*timelines):
    watermark, progress = Watermark(settle_seconds=3), {}
    for second, events in enumerate(zip(*timelines, strict=True)):
        for partition, event in enumerate(events):
            if event.isalpha():
                day, before = ord(event.lower()), progress.get(partition, PartitionProgress())
                reached = day if event.islower() else min(day, before.latest)
                progress[partition] = PartitionProgress(max(before.confirmed, reached), day, before.reports + 1)
        ends = {partition: int(event == "~") for partition, event in enumerate(events) if event != " "}
        owned = {partition for partition in ends if events[partition] != "?"}
        yield watermark.observe(PartitionSnapshot(second, TODAY, {}, dict(progress), owned, ends))


TIMELINES = {
    "the least progress counts": (
        "abcdef",
        "aabbcc",
        "aabbcc",
    ),
    "a quiet partition holds for the settling time, then trails by it": (
        "abcdefgh",
        "a.......",
        "aaaabcde",
    ),
    "a partition that never had a report is quiet too": (
        "abc....",
        ".......",
        "---abcc",
    ),
    "a lagging partition holds for as long as it lags": (
        "abcdefghi",
        "a~~~~~~bi",
        "aaaaaaabi",
    ),
    "a partition with no owner holds, and settles anew once it has one": (
        "abcdefghijk",
        "a?????.....",
        "aaaaaaaaagh",
    ),
    "a new partition holds until it has an owner and has settled": (
        "abcdefghij",
        "   ??.....",
        "abc-----fg",
    ),
    "a slow source holds for as long as it is sending": (
        "mnopqrst",
        "a.b.c.d.",
        "aabbccdd",
    ),
    "one mistyped date moves nothing": (
        "aZ......",
        "a.......",
        "aaaaaaaa",
    ),
    "nor does it lend its weight to the reports after it": (
        "aZbc",
        "aabc",
    ),
    "single reports on two partitions confirm each other": (
        "aF.....",
        "a.G....",
        "aaaaaff",
    ),
}


@pytest.mark.parametrize("timeline", TIMELINES.values(), ids=TIMELINES)
def test_watermark(timeline):
    *partitions, expected = timeline
    assert "".join(chr(each.watermark) if each.watermark else "-" for each in readings(*partitions)) == expected


@pytest.mark.parametrize(
    ("second", "expected"), [("a.....", "...sss"), ("a.b...", ".....s"), ("a...~~", "...s.."), ("a?????", "......")]
)
def test_the_feed_is_silent_only_while_every_partition_is_quiet(second, expected):
    assert "".join("s" if each.silent_on else "." for each in readings("a.....", second)) == expected


@pytest.mark.parametrize(
    ("wait_days", "day", "closable"),
    [(1, "2024-03-11", "2024-W09"), (1, "2024-03-12", "2024-W10"), (0, "2024-03-11", "2024-W10")],
)
def test_a_period_closes_when_the_watermark_has_passed_its_deadline(wait_days, day, closable):
    calendar = Calendar(wait_days=wait_days)
    assert calendar.label(WatermarkReading(dt.date.fromisoformat(day).toordinal(), None).closable(calendar)) == closable


@pytest.mark.parametrize(("first_open", "closed"), [(11, None), (10, 10), (9, 10), (8, None)])
def test_the_clock_closes_only_what_ended_recently(first_open, closed):
    calendar = Calendar()
    week_0 = calendar.period_of(TODAY) - 11
    assert WatermarkReading(0, TODAY).closable_by_clock(week_0 + first_open, calendar) == (closed and week_0 + closed)
    assert WatermarkReading(0, None).closable_by_clock(week_0 + first_open, calendar) is None


@pytest.mark.parametrize(("days_ago", "first_open", "closed"), [(9, 3, 10), (9, 2, None), (22, 8, None)])
def test_a_recent_report_lets_the_clock_reach_back_eight_weeks(days_ago, first_open, closed):
    calendar, reading = Calendar(), WatermarkReading(0, TODAY, latest=TODAY - days_ago)
    week_0 = calendar.period_of(TODAY) - 11
    assert reading.closable_by_clock(week_0 + first_open, calendar) == (closed and week_0 + closed)
