"""Episodes as a worker's book tells them, and a desk that is restarted from its stored state at every step."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

from stream_detect.feeds.settings_file import build_setup
from stream_detect.model.episode import Action, Signal
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from stream_detect.monitor.episodes.book import Book, act
from stream_detect.monitor.episodes.signals import Findings
from stream_detect.notify.desk import Desk
from stream_detect.notify.memory import Memory

REVIEW = "https://review.example.org"
MONDAY = dt.date(2024, 3, 4)
NOW = dt.datetime(2024, 3, 12, 8, tzinfo=dt.UTC)
# In a row: a b c d e f. The first three are the north.
REGIONS = {"north": Region("The North"), "south": Region("The South")} | {
    code: Region(f"{code.upper()}ville", neighbours=(chr(ord(code) + 1),), parent="north" if code < "d" else "south")
    for code in "abcdef"
}
LOW, HIGH, CRITICAL = (6, 1.2), (20, 3.0), (60, 9.0)  # count and score, where 2 are expected


def setup_with(*routes, **forward):
    return replace(build_setup({"forward": {"route": list(routes), **forward}}, Path()), regions=REGIONS)


def feed_event(change, week=0, since=0, source="lab7", start=MONDAY):
    date = start + dt.timedelta(weeks=week)
    return FeedEvent(f"{source}-{week}-{change}", change, source, f"week {week}", date, 3, 120.0, f"week {since}")


class Story:
    """Each step returns the events that it caused."""

    def __init__(self, start=MONDAY, condition="measles"):
        self.calendar = setup_with().calendar
        self.book = Book(setup_with())
        self.period = self.calendar.period_holding(start)  # the open one
        self.condition = condition

    def close(self, backlog=None, **alarms):
        findings = self._findings(alarms, False, backlog)
        findings.__dict__["assessed"] = {SeriesKey(self.condition, region) for region in REGIONS}
        self.period += 1
        return self.book.close(findings)

    def glance(self, **alarms):
        return self.book.glance(self._findings(alarms, True, None))

    def act(self, kind, note=""):
        (dossier,) = self.book.open.values()
        return [act(dossier, Action(kind, "The duty officer", NOW, note), self.period - 1, self.calendar)]

    def go_quiet(self):
        return self.close() + self.close() + self.close()

    @property
    def stored(self):
        return [dossier.episode(self.calendar) for dossier in self.book.changed.values()]

    def _findings(self, alarms, early, backlog):
        when = self.calendar.label(self.period), self.calendar.first_date(self.period)
        methods = ["cusum", "farrington"]
        signals = {
            SeriesKey(self.condition, region): Signal(
                region, {}, *when, count, 2.0, 5.0, score, methods, early, backlog
            )
            for region, (count, score) in alarms.items()
        }
        return Findings(self.period, signals)


class Office:
    """Calls to the desk return (route, kind) of each message, and `messages` has them whole."""

    def __init__(self, *routes, **forward):
        self.setup, self.stored, self.now, self.messages = setup_with(*routes, **forward), {}, NOW, []

    def __getattr__(self, name):
        def call(*arguments):
            memory = Memory(self.stored)
            letters = getattr(Desk(self.setup, REVIEW, memory), name)(*arguments, self.now)
            memory.forget(self.now)
            self.stored = {field: value for field, value in (self.stored | memory.take_changes()).items() if value}
            self.messages += [message for _, message in letters]
            return [(route, message.kind) for route, message in letters]

        return call

    @property
    def desk(self):
        return Desk(self.setup, REVIEW, Memory(self.stored))

    def wait(self, **time):
        self.now += dt.timedelta(**time)
        return self.call_second_contacts(self.desk.overdue(self.now)) + self.summaries()
