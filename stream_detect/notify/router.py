"""Who is told what, and when. No I/O: each call takes the time, changes the memory and returns what to send."""

import datetime as dt
import logging
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from stream_detect.model.episode import Change, Episode, EpisodeEvent
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.message import Message
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.digests import Roundups
from stream_detect.notify.matching import decide_page, is_past, last_alarm
from stream_detect.notify.state import Followed, Memory, Source, Thread
from stream_detect.notify.templates import Wording

log = logging.getLogger(__name__)


class OutgoingMessage(NamedTuple):
    route: str
    message: Message


class Router:
    def __init__(self, settings: ResolvedSettings, review_url: str, memory: Memory) -> None:
        routes = settings.forward.route
        self._settings = settings
        self._memory = memory
        self._words = {route.name: Wording(route, settings, review_url) for route in routes}
        self._paged = {route.name: route for route in routes if route.send == "pages"}
        self._operators = [route.name for route in routes if route.send == "data_quality"]
        self._roundups = Roundups(settings, self._words, memory)

    def take(self, events: Sequence[EpisodeEvent], now: dt.datetime) -> list[OutgoingMessage]:
        """An event that is not the episode's newest is a repeat."""
        letters = []
        for event in _merges_first(events):
            known = self._memory.episodes.get(event.episode.id)
            if known is None and event.episode.resolved and event.change in ("acknowledged", "closed"):
                continue  # a late verdict on one that is forgotten
            if known is None or event.episode.revision > known.episode.revision:
                letters += self._follow(event.episode, event.change, event.page, now)
        return letters

    def review(self, stored: Iterable[Episode], now: dt.datetime) -> list[OutgoingMessage]:
        """Episodes as the workers hold them: one that grows or spreads a little has no event to say so."""
        letters = []
        for episode in stored:
            known = self._memory.episodes.get(episode.id)
            # With a higher revision, its events are on their way. A lower one means that Redis was restored.
            if known and not known.ended and episode.revision <= known.episode.revision:
                letters += self._follow(episode, "resolved" if episode.resolved else None, False, now)
        return letters

    def take_feed_events(self, events: Sequence[FeedEvent], now: dt.datetime) -> list[OutgoingMessage]:
        """One of a past period is not sent, unless it ends a drop that was."""
        letters = []
        for event in events:
            last = self._memory.sources.get(event.source)
            if last and (event.date, event.change != "dropped") <= (last.event.date, last.ended):
                continue
            source = Source(event, now, now, told=not is_past(event.date, self._settings, now))
            if last and last.told and not last.ended and last.event.since == event.since:
                source.began, source.told = last.began, True
            self._memory.sources.put(event.source, source)
            if source.told:
                letters += [
                    OutgoingMessage(route, self._words[route].feed(event, source.began)) for route in self._operators
                ]
        return letters

    def overdue(self, now: dt.datetime) -> list[str]:
        """The episodes for which a second contact is due."""
        return [name for name, each in self._memory.episodes.items() if each.waiting and self._impatient(each, now)]

    def call_second_contacts(self, ids: Collection[str], now: dt.datetime) -> list[OutgoingMessage]:
        letters = []
        for followed in filter(None, map(self._memory.episodes.get, ids)):
            letters += [self._page(route, followed, now) for route in self._impatient(followed, now)]
            self._memory.episodes.put(followed.episode.id, followed)
        return letters

    def digests(self, period: int, now: dt.datetime) -> list[OutgoingMessage]:
        """Every event of this period must have been taken."""
        return [OutgoingMessage(*each) for each in self._roundups.digests(period, now)]

    def summaries(self, now: dt.datetime) -> list[OutgoingMessage]:
        return [OutgoingMessage(*each) for each in self._roundups.summaries(now)]

    def standing(self, route: str) -> list[Message]:
        """What the route has been told of, and is not over, in today's figures."""
        words = self._words[route]
        if route in self._operators:
            drops = (source for source in self._memory.sources.values() if source.told and not source.ended)
            return [words.feed(source.event, source.began) for source in drops]
        threads = ((followed.episode, followed.told.get(route)) for followed in self._memory.episodes.values())
        return [words.page(episode, thread) for episode, thread in threads if thread and not thread.ended]

    def _follow(self, episode: Episode, change: Change | None, page: bool, now: dt.datetime) -> list[OutgoingMessage]:
        followed = self._memory.episodes.get(episode.id) or Followed(episode, now)
        if change or episode != followed.episode:
            followed.episode, followed.touched = episode, now
        if episode.merged_into:
            self._hand_over(followed, episode.merged_into)
        letters = self._updates(followed, change, now) if change else []
        letters += self._pages(followed, page, now)
        self._roundups.note(followed, page, now)
        self._memory.episodes.put(episode.id, followed)
        unheard = page and not followed.told and not followed.waiting
        if unheard and not is_past(last_alarm(episode, self._settings), self._settings, now):
            log.warning("Episode %s pages, but no route takes it.", episode.id)
        return letters

    def _hand_over(self, lesser: Followed, senior_id: str) -> None:
        """Whoever knows of one part knows of the whole, and is not paged for it again."""
        if (senior := self._memory.episodes.get(senior_id)) is None:
            return
        for route in lesser.told.keys() - senior.told.keys():
            senior.told[route] = lesser.told.pop(route)
            senior.waiting.pop(route, None)
        for route in lesser.waiting.keys() - senior.told.keys():
            senior.waiting[route] = min(since := lesser.waiting[route], senior.waiting.get(route, since))
        self._memory.episodes.put(senior_id, senior)

    def _updates(self, followed: Followed, change: Change, now: dt.datetime) -> list[OutgoingMessage]:
        episode, letters = followed.episode, []
        for name, thread in list(followed.told.items()):
            if thread.ended:
                continue
            thread.ended = followed.ended or change == "closed"
            if change == "withdrawn" and thread.early == "page" and self._was_needless(name, episode, now):
                thread.ended = True
                del followed.told[name]  # they have stood down, so a true rise must page them
            news = thread.early or thread.ended or change not in ("confirmed", "withdrawn")
            thread.early = (thread.early or "update") if episode.provisional else None
            if news and name in self._paged and self._paged[name].takes_updates:
                letters.append(OutgoingMessage(name, self._words[name].update(episode, thread, change)))
        if change == "closed" and episode.verdict == "false_alarm":  # if it outgrows that verdict, it pages again
            followed.told.clear()
        return letters

    def _was_needless(self, name: str, episode: Episode, now: dt.datetime) -> bool:
        """Whether the episode goes on, but is no longer one that the route would be paged for."""
        route = self._paged.get(name)
        return route is not None and decide_page(route, episode, False, self._settings, now) in ("lesser", "elsewhere")

    def _pages(self, followed: Followed, page: bool, now: dt.datetime) -> list[OutgoingMessage]:
        letters = []
        for name, route in self._paged.items():
            if name in followed.told:
                continue
            if decide_page(route, followed.episode, page, self._settings, now) != "due":
                followed.waiting.pop(name, None)
            elif route.after_minutes:
                followed.waiting.setdefault(name, now)
            else:
                letters.append(self._page(name, followed, now))
        return letters

    def _page(self, route: str, followed: Followed, now: dt.datetime) -> OutgoingMessage:
        episode = followed.episode
        followed.told[route] = thread = Thread(f"{episode.id}-{episode.revision}", now, episode.severity)
        thread.early = "page" if episode.provisional else None
        followed.waiting.pop(route, None)
        return OutgoingMessage(route, self._words[route].page(episode, thread))

    def _impatient(self, followed: Followed, now: dt.datetime) -> list[str]:
        return [
            name
            for name, since in followed.waiting.items()
            if name in self._paged and now - since >= dt.timedelta(minutes=self._paged[name].after_minutes or 0)
        ]


def _merges_first(events: Sequence[EpisodeEvent]) -> list[EpisodeEvent]:
    """A worker announces a merge after the growth that it brings, which would page those who know of the part."""
    ordered: list[EpisodeEvent] = []
    for event in events:
        place = len(ordered)
        for earlier in reversed(range(place if event.episode.merged_into else 0)):
            other = ordered[earlier]
            if other.episode.id == event.episode.id:
                break
            if other.episode.id == event.episode.merged_into:
                place = earlier if other.period == event.period and other.change != "opened" else place
                break
        ordered.insert(place, event)
    return ordered
