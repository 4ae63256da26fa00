"""Episodes as a worker's book tells them, and a desk that is restarted from its stored state at every step."""

import datetime as dt
from pathlib import Path

from msgspec.structs import replace

from stream_detect.config.settings_file import build_settings
from stream_detect.model.episode import Action, Signal
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.tracker import EpisodeTracker, apply_action
from stream_detect.notify.router import Router
from stream_detect.notify.state import Memory

REVIEW = "https://review.example.org"
MONDAY = dt.date(2024, 3, 4)
NOW = dt.datetime(2024, 3, 12, 8, tzinfo=dt.UTC)
# In a row: a b c d e f. The first three are the north.
REGIONS = {"north": Region("The North"), "south": Region("The South")} | {
    code: Region(f"{code.upper()}ville", neighbours=(chr(ord(code) + 1),), parent="north" if code < "d" else "south")
    for code in "abcdef"
}
LOW, HIGH, CRITICAL = (6, 1.2), (20, 3.0), (60, 9.0)  # count and score, where 2 are expected


def settings_with(*routes, **forward):
    return replace(build_settings({"forward": {"route": list(routes), **forward}}, Path()), regions=REGIONS)


def feed_event(change, week=0, since=0, source="lab7", start=MONDAY):
    date = start + dt.timedelta(weeks=week)
    return FeedEvent(f"{source}-{week}-{change}", change, source, f"week {week}", date, 3, 120.0, f"week {since}")


class Story:
    """Each step returns the events that it caused."""

    def __init__(self, start=MONDAY, condition="measles"):
        self.calendar = settings_with().calendar
        self.tracker = EpisodeTracker(settings_with())
        self.period = self.calendar.period_holding(start)  # the open one
        self.condition = condition

    def close(self, backlog=None, **alarms):
        findings = self._findings(alarms, False, backlog)
        findings.__dict__["assessed"] = {SeriesKey(self.condition, region) for region in REGIONS}
        self.period += 1
        return self.tracker.add_closed_period(findings)

    def add_early_alarms(self, **alarms):
        return self.tracker.add_early_alarms(self._findings(alarms, True, None))

    def act(self, kind, note=""):
        (record,) = self.tracker.open.values()
        return [apply_action(record, Action(kind, "The duty officer", NOW, note), self.period - 1, self.calendar)]

    def go_quiet(self):
        return self.close() + self.close() + self.close()

    @property
    def stored(self):
        return [record.episode(self.calendar) for record in self.tracker.changed.values()]

    def _findings(self, alarms, early, backlog):
        when = self.calendar.label(self.period), self.calendar.first_date(self.period)
        methods = ["cusum", "farrington"]
        signals = {
            SeriesKey(self.condition, region): Signal(
                region, {}, *when, count, 2.0, 5.0, score, methods, early, backlog
            )
            for region, (count, score) in alarms.items()
        }
        return PeriodSignals(self.period, signals)


class Office:
    """Calls to the desk return (route, kind) of each message, and `messages` has them whole."""

    def __init__(self, *routes, **forward):
        self.settings, self.stored, self.now, self.messages = settings_with(*routes, **forward), {}, NOW, []

    def __getattr__(self, name):
        def call(*arguments):
            memory = Memory(self.stored)
            letters = getattr(Router(self.settings, REVIEW, memory), name)(*arguments, self.now)
            memory.forget(self.now)
            self.stored = {field: value for field, value in (self.stored | memory.take_changes()).items() if value}
            self.messages += [message for _, message in letters]
            return [(route, message.kind) for route, message in letters]

        return call

    @property
    def router(self):
        return Router(self.settings, REVIEW, Memory(self.stored))

    def wait(self, **time):
        self.now += dt.timedelta(**time)
        return self.call_second_contacts(self.router.overdue(self.now)) + self.summaries()
