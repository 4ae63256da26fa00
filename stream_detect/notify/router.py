"""Deciding who is told what, and when. `Router._route_episode` lists the stages that each episode goes through."""

import datetime as dt
import logging
from collections.abc import Callable, Iterable, Sequence

from msgspec.structs import replace

from stream_detect.model.episode import Change, Episode, EpisodeEvent
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.responses.message import Message
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.matching import is_too_old, last_alarm_date, match_route
from stream_detect.notify.state import ForwarderState, MessageThread, RoutedEpisode, RoutedFeedEvent
from stream_detect.notify.summaries import SummaryCollector
from stream_detect.notify.templates import MessageTemplates

log = logging.getLogger(__name__)

_CHANGES_BY_PEOPLE = ("acknowledged", "closed", "reopened", "noted")
_NO_MATCH = ("below_severity", "out_of_scope")  # The episode goes on, but is not one for the route.


class Router:
    """Turns events into messages for the routes. It does no I/O, and each call is given the time.

    Its methods change `state`, and pass each new message to `enqueue`. The caller must store the state and the queued
    messages in one step, so that a crash neither loses a message nor makes it twice.

    Args:
        review_url: The address of the review app, to which the messages link.
        enqueue: A function that takes the name of a route and a message for it.
    """

    def __init__(
        self,
        settings: ResolvedSettings,
        review_url: str,
        state: ForwarderState,
        enqueue: Callable[[str, Message], None],
    ) -> None:
        routes = settings.forward.route
        self._settings = settings
        self._state = state
        self._enqueue = enqueue
        self._templates = {route.name: MessageTemplates(route, settings, review_url) for route in routes}
        self._page_routes = {route.name: route for route in routes if route.send == "pages"}
        self._digest_routes = [route for route in routes if route.send == "digest"]
        self._data_quality_routes = [route.name for route in routes if route.send == "data_quality"]
        self._summaries = SummaryCollector(settings, state)

    def handle_events(self, events: Sequence[EpisodeEvent], now: dt.datetime) -> None:
        """Route events from the topic `episodes`. An event that has been handled before is skipped."""
        for event in _merges_first(events):
            known = self._state.episodes.get(event.episode.id)
            if known is None and event.episode.resolved and event.change in _CHANGES_BY_PEOPLE:
                continue  # A person has acted on an episode that ended so long ago that its record has expired.
            if known is None or event.episode.revision > known.episode.revision:
                self._route_episode(event.episode, event.change, event.page, now)

    def handle_stored_episodes(self, episodes: Iterable[Episode], now: dt.datetime) -> None:
        """Route episodes as the workers have stored them, because one that grows or spreads a little has no event."""
        for episode in episodes:
            known = self._state.episodes.get(episode.id)
            # A higher revision means that events are on their way. A lower one means that Redis was restored.
            if known and not known.ended and episode.revision <= known.episode.revision:
                self._route_episode(episode, "resolved" if episode.resolved else None, False, now)

    def _route_episode(self, episode: Episode, change: Change | None, event_pages: bool, now: dt.datetime) -> None:
        """Take one version of an episode through the stages of routing.

        Args:
            change: What happened to the episode, or None if there was no event.
            event_pages: Whether the event has `page` set.
        """
        known = self._state.episodes.get(episode.id)
        earlier_verdict = known.episode.verdict if known else None
        routed = self._record_version(episode, change, now)
        if earlier_verdict and earlier_verdict != episode.verdict:
            self._resume_threads_after_verdict(routed, change)
        if episode.merged_into:
            self._move_threads_after_merge(routed, episode.merged_into)
        if change and change != "noted":  # A note is free text that may identify a patient, so no route hears of it.
            self._update_paged_routes(routed, change, now)
        self._page_matching_routes(routed, event_pages, now)
        self._summaries.collect(routed, event_pages, now)
        if event_pages:
            self._warn_if_no_route_matches(routed, now)

    def _record_version(self, episode: Episode, change: Change | None, now: dt.datetime) -> RoutedEpisode:
        """Return the episode's record, brought up to date. It will be saved with whatever the later stages change."""
        routed = self._state.episodes.get(episode.id) or RoutedEpisode(episode, now)
        if change or episode != routed.episode:
            routed.episode, routed.updated = episode, now
        self._state.episodes.put(episode.id, routed)
        return routed

    def _resume_threads_after_verdict(self, routed: RoutedEpisode, change: Change | None) -> None:
        """Go on with the threads that a verdict ended, if a person has taken it back or changed it.

        Their routes then get an update and no second page. A false alarm that has outgrown its verdict does page again.
        """
        dismissed, routed.dismissed_threads = routed.dismissed_threads, {}
        if change in ("reopened", "closed"):
            routed.threads = dismissed | routed.threads
            for thread in routed.threads.values():
                if thread.ended and not routed.ended:
                    thread.ended, thread.resumed = False, True

    def _move_threads_after_merge(self, part: RoutedEpisode, whole_id: str) -> None:
        """Move a merged episode's threads to the episode that took it in, so that nobody is paged a second time."""
        if (whole := self._state.episodes.get(whole_id)) is None:
            return
        for route, thread in list(part.threads.items()):
            # A verdict on the whole must not resolve the incident of a part that nobody has judged.
            if route not in whole.threads or (thread.has_incident and not whole.threads[route].has_incident):
                whole.threads[route] = part.threads.pop(route)
                whole.waiting_since.pop(route, None)
        for route, since in part.waiting_since.items():
            if route not in whole.threads:
                whole.waiting_since[route] = min(since, whole.waiting_since.get(route, since))
        self._state.episodes.put(whole_id, whole)

    def _update_paged_routes(self, routed: RoutedEpisode, change: Change, now: dt.datetime) -> None:
        """Apply the change to each open thread, and send an update to those of their routes that take updates."""
        episode = routed.episode
        for name, thread in list(routed.threads.items()):
            if thread.ended:
                continue
            route = self._page_routes.get(name)  # It may have been taken out of the settings since the page.
            thread.ended = routed.ended or change == "closed"
            page_withdrawn = change == "withdrawn" and thread.early_alarm_in == "page"
            if route and page_withdrawn and match_route(route, episode, self._settings, now) in _NO_MATCH:
                # What remains would not have paged this route. If it does rise later, that needs a new page.
                thread.ended = True
                del routed.threads[name]
            # A route that was never told of an early alarm need not hear how it turned out.
            is_news = thread.early_alarm_in or thread.ended or change not in ("confirmed", "withdrawn")
            thread.early_alarm_in = (thread.early_alarm_in or "update") if episode.provisional else None
            if is_news and route and route.hears_of(change):
                update = self._templates[name].update(episode, thread, change)
                self._enqueue(name, replace(update, change=change, resumed=thread.resumed))
        if change == "closed" and episode.verdict == "false_alarm":
            routed.dismissed_threads |= routed.threads
            routed.threads.clear()  # If the episode outgrows this verdict, it must page again.

    def _page_matching_routes(self, routed: RoutedEpisode, event_pages: bool, now: dt.datetime) -> None:
        """Page each matching route that has not been paged yet. For a second contact, start the waiting time."""
        for name, route in self._page_routes.items():
            if name in routed.threads:
                continue
            if match_route(route, routed.episode, self._settings, now, event_pages) != "due":
                routed.waiting_since.pop(name, None)
            elif route.after_minutes:
                routed.waiting_since.setdefault(name, now)
            else:
                self._page(name, routed, now)

    def _warn_if_no_route_matches(self, routed: RoutedEpisode, now: dt.datetime) -> None:
        too_old = is_too_old(last_alarm_date(routed.episode, self._settings), self._settings, now)
        if not (routed.threads or routed.waiting_since or too_old):
            log.warning("Episode %s pages, but no route takes it.", routed.episode.id)

    def _page(self, route: str, routed: RoutedEpisode, now: dt.datetime) -> None:
        episode = routed.episode
        routed.threads[route] = thread = MessageThread(f"{episode.id}-{episode.revision}", now, episode.severity)
        thread.early_alarm_in = "page" if episode.provisional else None
        routed.waiting_since.pop(route, None)
        self._enqueue(route, self._templates[route].page(episode, thread))

    def overdue_episodes(self, now: dt.datetime) -> list[str]:
        """Return the ids of the episodes that have been unacknowledged for so long that a second contact is due."""
        episodes = self._state.episodes.items()
        return [episode_id for episode_id, routed in episodes if routed.waiting_since and self._overdue(routed, now)]

    def page_second_contacts(self, episode_ids: Iterable[str], now: dt.datetime) -> None:
        """Page each second contact of these episodes whose waiting time is over."""
        for routed in filter(None, map(self._state.episodes.get, episode_ids)):
            for route in self._overdue(routed, now):
                self._page(route, routed, now)
            self._state.episodes.put(routed.episode.id, routed)

    def _overdue(self, routed: RoutedEpisode, now: dt.datetime) -> list[str]:
        """Return the names of the episode's second contacts whose waiting time is over."""
        return [
            name
            for name, since in routed.waiting_since.items()
            if (route := self._page_routes.get(name)) and now - since >= dt.timedelta(minutes=route.after_minutes or 0)
        ]

    def send_digests(self, period: int, now: dt.datetime) -> None:
        """Send the digests of the period that are not empty. All of its events must have been handled."""
        label = self._settings.calendar.label(period)
        for route in self._digest_routes:
            if episodes := self._take_digest_episodes(route, period, now):
                self._enqueue(route.name, self._templates[route.name].digest(label, episodes, now))

    def _take_digest_episodes(self, route: Route, period: int, now: dt.datetime) -> list[Episode]:
        """Return the episodes for the route's digest of a period, and record that they have been listed.

        A digest lists the episodes for which nobody was paged, and lists one again only after a new alarm. A second
        call for the same period returns nothing.
        """
        if self._state.digests.get(route.name, 0) >= period:
            return []
        self._state.digests.put(route.name, period)
        date, episodes = self._settings.calendar.first_date(period), []
        for routed in self._state.episodes.values():
            episode = routed.episode
            somebody_was_paged = episode.paged and routed.threads
            if somebody_was_paged or episode.opened_date > date:
                continue
            has_new_alarm = last_alarm_date(episode, self._settings) > routed.last_digest.get(route.name, dt.date.min)
            if has_new_alarm and match_route(route, episode, self._settings, now) == "due":
                routed.last_digest[route.name] = date
                self._state.episodes.put(episode.id, routed)
                episodes.append(episode)
        return episodes

    def send_summaries(self, now: dt.datetime) -> None:
        """Send the summaries of past periods that are due."""
        for route, summary in self._summaries.take_due(now).items():
            self._enqueue(route, self._templates[route].summary(summary, now))

    def handle_feed_events(self, events: Sequence[FeedEvent], now: dt.datetime) -> None:
        """Route events from the topic `data-quality`. An old event is sent only if it ends a drop that was sent."""
        for event in events:
            last = self._state.sources.get(event.source)
            routed = RoutedFeedEvent(event, now, now, sent=not is_too_old(event.date, self._settings, now))
            if last and (event.date, routed.ended) <= (last.event.date, last.ended):
                continue  # It has been handled before.
            if last and last.sent and not last.ended and last.event.since == event.since:
                routed.began, routed.sent = last.began, True
            self._state.sources.put(event.source, routed)
            if routed.sent:
                for route in self._data_quality_routes:
                    self._enqueue(route, self._templates[route].data_quality(event, routed.began))

    def open_messages(self, route: str) -> list[Message]:
        """Return a message with the current figures for each of the route's open threads, to renew their alerts."""
        templates = self._templates[route]
        if route in self._data_quality_routes:
            drops = (each for each in self._state.sources.values() if each.sent and not each.ended)
            return [templates.data_quality(drop.event, drop.began) for drop in drops]
        threads = ((routed.episode, routed.threads.get(route)) for routed in self._state.episodes.values())
        return [templates.page(episode, thread) for episode, thread in threads if thread and thread.has_incident]


def _merges_first(events: Sequence[EpisodeEvent]) -> list[EpisodeEvent]:
    """Return the events with each merge moved in front of the growth that it caused.

    A worker publishes first that the larger episode has grown, and then that the smaller one was merged into it. In
    that order, a route that knows only the smaller one would be paged again for the same outbreak.
    """
    ordered: list[EpisodeEvent] = []
    for event in events:
        ordered.insert(_merge_position(event, ordered) if event.episode.merged_into else len(ordered), event)
    return ordered


def _merge_position(merge: EpisodeEvent, earlier: list[EpisodeEvent]) -> int:
    """Return where to insert a merge among the earlier events. It never overtakes an event of its own episode."""
    for position in reversed(range(len(earlier))):
        other = earlier[position]
        if other.episode.id in (merge.episode.id, merge.episode.merged_into):
            is_growth = other.episode.id != merge.episode.id and other.change != "opened"
            return position if is_growth and other.period == merge.period else len(earlier)
    return len(earlier)
