"""Turn the Danish deaths into an untidy feed, in which each age group is a condition that three regions report."""

import datetime as dt
import random
from collections import Counter
from dataclasses import dataclass, field
from itertools import cycle, islice

import pandas as pd

from tests.support.deployment import report
from tests.support.series import DATA

REGIONS_FILE = """region,latitude,longitude
east,55.7,12.5
north,57.0,9.9
west,55.5,8.5
"""
SETTINGS = """
[series]
regions = "regions.csv"

[[detector]]
method = "default"

[[detector]]
method = "scan"
study_periods = 13
max_periods = 3
replications = 99  # With the default, the scan would take nine tenths of the time.

[[detector]]
method = "farrington"
years = 2
alpha = 0.2
"""
WEEKS_OF_HISTORY = 110

_CLOSE_EVERY = 16
_REGIONS = ("east", "north", "west")
_INVALID = (b"", b"\x00\xff", b'{"id": "x"}', report("x", "2999-01-01"), report("x", "1994-02-30"))


@dataclass
class Week:
    monday: dt.date
    messages: list[bytes] = field(default_factory=list)
    closed_by_hand: bool = False


@dataclass
class Feed:
    weeks: list[Week]
    truth: Counter  # These are the final counts, by condition, region and Monday.
    new_reports: int  # Only reports that change a count are included.
    invalid: int


def untidy_feed(seed, length):
    """Return the feed. Late reports always follow a close by hand, which fixes the bucket that they go into."""
    chance, deaths = random.Random(seed), pd.read_csv(DATA / "danish_deaths.csv", parse_dates=["date"])
    weeks, standing, held_back, new_reports, invalid = [], {}, [], 0, 0

    def send(week, id, fields):
        nonlocal new_reports
        standing[id] = fields
        new_reports += 1
        week.messages.append(report(id, **fields))

    # A long feed goes through the years of the data again.
    first, years = deaths["date"].min().date(), [rows for _, rows in deaths.groupby("date")][: 15 * 52]
    for number, rows in enumerate(islice(cycle(years), length)):
        week = Week(first + dt.timedelta(weeks=number), closed_by_hand=number % _CLOSE_EVERY == _CLOSE_EVERY - 1)
        while weeks and weeks[-1].closed_by_hand and held_back:
            send(week, *held_back.pop())
        for group, count in zip(rows["age_group"], rows["count"], strict=True):
            shares = Counter(chance.choices(_REGIONS, k=count))
            for region in _REGIONS:
                day = week.monday + dt.timedelta(chance.randrange(1, 7))
                fields = {"date": day, "condition": f"deaths {group}", "region": region, "count": shares[region]}
                if chance.random() < 0.02:
                    held_back.append((f"{number}-{group}-{region}", fields))
                else:
                    send(week, f"{number}-{group}-{region}", fields)
        for id in chance.sample(list(standing)[-100:], 3):
            old = standing[id]
            change = chance.choice([{"count": old["count"] + 2}, {"count": 0}, {"region": chance.choice(_REGIONS)}])
            if old | change != old:
                revised = {"revision": old.get("revision", 0) + 1, "report_date": week.monday + dt.timedelta(6)}
                send(week, id, old | change | revised)
        weeks.append(week)
        week.messages += chance.sample([message for each in weeks[-5:] for message in each.messages], 4)
        week.messages.append(chance.choice(_INVALID))
        invalid += sum(message in _INVALID for message in week.messages)

    truth = Counter()
    for fields in standing.values():
        monday = fields["date"] - dt.timedelta(fields["date"].weekday())
        truth[fields["condition"], fields["region"], monday] += fields["count"]
    return Feed(weeks, +truth, new_reports, invalid)
