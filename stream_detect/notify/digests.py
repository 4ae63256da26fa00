"""Messages about many episodes: a period's digest of the lesser ones, and the summary of a replay."""

import datetime as dt
import logging
from collections.abc import Iterator, Mapping

from stream_detect.model.message import Message
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.matching import decide_digest, decide_page, is_void, last_alarm
from stream_detect.notify.state import Followed, Memory, Summary
from stream_detect.notify.templates import MAX_LISTED, Wording, largest_first

log = logging.getLogger(__name__)

_REPLAY_OVER = dt.timedelta(seconds=30)  # after its last event
_BETWEEN_SUMMARIES = dt.timedelta(hours=1)


class Roundups:
    def __init__(self, settings: ResolvedSettings, words: Mapping[str, Wording], memory: Memory) -> None:
        routes = settings.forward.route
        self._settings = settings
        self._words = words
        self._memory = memory
        self._digested = [route for route in routes if route.send == "digest"]
        # A summary is no alert, and nothing that could be left unacknowledged.
        self._summarised = [
            route
            for route in routes
            if route.send != "data_quality" and route.channel != "alertmanager" and not route.after_minutes
        ]

    def digests(self, period: int, now: dt.datetime) -> Iterator[tuple[str, Message]]:
        """By route, of the episodes with an alarm that its last digest did not have. An empty one is not sent."""
        date = self._settings.calendar.first_date(period)
        for route in self._digested:
            if self._memory.digests.get(route.name, 0) >= period:
                continue
            self._memory.digests.put(route.name, period)
            due = [each for each in self._memory.episodes.values() if self._is_unlisted(route, each, date, now)]
            for followed in due:
                followed.listed[route.name] = date
                self._memory.episodes.put(followed.episode.id, followed)
            if episodes := [followed.episode for followed in due]:
                yield route.name, self._words[route.name].digest(self._settings.calendar.label(period), episodes, now)

    def note(self, followed: Followed, page: bool, now: dt.datetime) -> None:
        """Keep an episode of past periods for the summary of each route that would have heard of it."""
        episode = followed.episode
        for route in self._summarised:
            summary = self._memory.summaries.get(route.name) or Summary(now)
            if route.name not in followed.summarised and self._is_missed(route, followed, page, now):
                if not summary.count:
                    log.info("Old episodes go to %s in one summary; see forward.max_age_days.", route.name)
                followed.summarised[route.name] = summary.number
                summary.count += 1
            if followed.summarised.get(route.name) != summary.number:
                continue
            summary.largest[episode.id] = episode
            if is_void(episode) or route.name in followed.told:
                del followed.summarised[route.name], summary.largest[episode.id]
                summary.count -= 1
            summary.largest = {each.id: each for each in largest_first([*summary.largest.values()])[:MAX_LISTED]}
            summary.touched = max(summary.touched, followed.touched)
            self._memory.summaries.put(route.name, summary)

    def summaries(self, now: dt.datetime) -> Iterator[tuple[str, Message]]:
        for name in (route.name for route in self._summarised):
            summary = self._memory.summaries.get(name)
            if not summary or not summary.count or now - summary.touched < _REPLAY_OVER:
                continue
            if summary.last_sent is None or now - summary.last_sent >= _BETWEEN_SUMMARIES:
                self._memory.summaries.put(name, Summary(now, summary.number + 1, last_sent=now))
                yield name, self._words[name].summary([*summary.largest.values()], summary.count, now)

    def _is_unlisted(self, route: Route, followed: Followed, date: dt.date, now: dt.datetime) -> bool:
        episode, listed = followed.episode, followed.listed.get(route.name, dt.date.min)
        woke_somebody = episode.paged and followed.told
        if woke_somebody or episode.opened_date > date or last_alarm(episode, self._settings) <= listed:
            return False
        return decide_digest(route, episode, self._settings, now) == "due"

    def _is_missed(self, route: Route, followed: Followed, page: bool, now: dt.datetime) -> bool:
        if route.name in followed.told or route.name in followed.listed:
            return False
        if route.send == "digest":
            return not followed.told and decide_digest(route, followed.episode, self._settings, now) == "past"
        return decide_page(route, followed.episode, page, self._settings, now) == "past"
