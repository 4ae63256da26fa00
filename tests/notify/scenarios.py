"""Episode events for the tests, made by the real episode tracker, and a router that restarts before every call."""

import dataclasses
import datetime as dt
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_detect.config.settings_file import build_settings
from stream_detect.methods.base import no_reasons
from stream_detect.model.assessment import OK, Assessments
from stream_detect.model.episode import Action, Signal
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.tracker import EpisodeTracker, apply_action
from stream_detect.notify.router import Router
from stream_detect.notify.state import ForwarderState

REVIEW = "https://review.example.org"
MONDAY = dt.date(2024, 3, 4)
NOW = dt.datetime(2024, 3, 12, 8, tzinfo=dt.UTC)
# The regions a to f lie in a row. The first three are in the north.
REGIONS = {"north": Region("The North"), "south": Region("The South")} | {
    code: Region(f"{code.upper()}ville", neighbours=(chr(ord(code) + 1),), parent="north" if code < "d" else "south")
    for code in "abcdef"
}
# These are the count and the score of an alarm of each severity, where 2 cases are expected.
LOW, HIGH, CRITICAL = (6, 1.2), (20, 3.0), (60, 9.0)


def settings_with(*routes, **forward):
    return replace(build_settings({"forward": {"route": list(routes), **forward}}, Path()), regions=REGIONS)


def feed_event(change, week=0, since=0, source="lab7", start=MONDAY):
    date = start + dt.timedelta(weeks=week)
    return FeedEvent(f"{source}-{week}-{change}", change, source, f"week {week}", date, 3, 120.0, f"week {since}")


class EpisodeScenario:
    """Takes one condition through the weeks. Each step returns the episode events that a worker would publish.

    Alarms are given by region: `scenario.close(a=HIGH)` closes a week with one alarm, in the region `a`.
    """

    def __init__(self, start=MONDAY, condition="measles"):
        self.calendar = settings_with().calendar
        self.tracker = EpisodeTracker(settings_with())
        self.period = self.calendar.period_holding(start)  # This is the open period.
        self.condition = condition

    def close(self, backlog=None, **alarms):
        series = [SeriesKey(self.condition, region) for region in REGIONS]
        assessed = Assessments("farrington", self.period, series, {}, np.full(len(series), OK), no_reasons(len(series)))
        period_signals = dataclasses.replace(self._signals(alarms, False, backlog), blocks=[assessed])
        self.period += 1
        return self.tracker.add_closed_period(period_signals)

    def add_early_alarms(self, **alarms):
        return self.tracker.add_early_alarms(self._signals(alarms, True, None))

    def act(self, kind, note=""):
        (record,) = self.tracker.open.values()
        return [apply_action(record, Action(kind, "The duty officer", NOW, note), self.period - 1, self.calendar)]

    def close_until_resolved(self):
        return self.close() + self.close() + self.close()

    @property
    def stored_episodes(self):
        return [record.episode(self.calendar) for record in self.tracker.changed.values()]

    def _signals(self, alarms, early, backlog):
        when = self.calendar.label(self.period), self.calendar.first_date(self.period)
        methods = ["cusum", "farrington"]
        signals = {
            SeriesKey(self.condition, region): Signal(
                region, {}, *when, count, 2.0, 5.0, score, methods, early, backlog
            )
            for region, (count, score) in alarms.items()
        }
        return PeriodSignals(self.period, signals)


class RestartingRouter:
    """Calls the router as a forwarder would, and rebuilds it from its stored state each time, as after a restart.

    Each call returns the route and the kind of each message that it caused. `messages` collects the whole messages.
    """

    def __init__(self, *routes, **forward):
        self.settings, self.stored, self.now, self.messages = settings_with(*routes, **forward), {}, NOW, []

    def handle_events(self, events):
        return self._call(Router.handle_events, events)

    def handle_stored_episodes(self, episodes):
        return self._call(Router.handle_stored_episodes, episodes)

    def handle_feed_events(self, events):
        return self._call(Router.handle_feed_events, events)

    def send_digests(self, period):
        return self._call(Router.send_digests, period)

    def wait(self, **duration):
        """Move the clock on, and then send what is due: the pages to second contacts, and the summaries."""
        self.now += dt.timedelta(**duration)
        overdue = self._read_only_router().overdue_episodes(self.now)
        return self._call(Router.page_second_contacts, overdue) + self._call(Router.send_summaries)

    def open_messages(self, route):
        return self._read_only_router().open_messages(route)

    def _read_only_router(self):
        return Router(self.settings, REVIEW, ForwarderState(self.stored), enqueue=None)

    def _call(self, method, *arguments):
        state, sent = ForwarderState(self.stored), []
        method(Router(self.settings, REVIEW, state, lambda *each: sent.append(each)), *arguments, self.now)
        state.remove_expired(self.now)
        self.stored = {field: value for field, value in (self.stored | state.take_changes()).items() if value}
        self.messages += [message for _, message in sent]
        return [(route, message.kind) for route, message in sent]
