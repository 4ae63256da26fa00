"""Summaries of past periods. A replay of old data finds many episodes, and a route gets one message about them all."""

import datetime as dt
import logging

from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.matching import is_discarded, match_route
from stream_detect.notify.state import ForwarderState, PendingSummary, RoutedEpisode
from stream_detect.notify.templates import largest_episodes

log = logging.getLogger(__name__)

_QUIET_AFTER_REPLAY = dt.timedelta(seconds=30)  # A replay is taken to be over when it has had no event for this long.
_BETWEEN_SUMMARIES = dt.timedelta(hours=1)


class SummaryCollector:
    """Collects the episodes that were too old to be sent, and says when each route's summary of them is due."""

    def __init__(self, settings: ResolvedSettings, state: ForwarderState) -> None:
        self._settings = settings
        self._pending = state.summaries
        # A summary is not an alert, and nobody acknowledges it, so Alertmanager and second contacts get none.
        self._routes = [
            route
            for route in settings.forward.route
            if route.send != "data_quality" and route.channel != "alertmanager" and not route.after_minutes
        ]

    def collect(self, routed: RoutedEpisode, event_pages: bool, now: dt.datetime) -> None:
        """Add the episode to the summary of each route that would have been told of it, had it not been too old.

        The episode leaves a pending summary again if it is discarded, or if the route is paged for it after all.
        """
        episode = routed.episode
        for route in self._routes:
            summary = self._pending.get(route.name) or PendingSummary(now)
            if route.name not in routed.summary_numbers and self._is_too_old_to_send(route, routed, event_pages, now):
                if not summary.count:
                    log.info("Old episodes go to %s in one summary; see forward.max_age_days.", route.name)
                routed.summary_numbers[route.name] = summary.number
                summary.count += 1
            if routed.summary_numbers.get(route.name) != summary.number:
                continue
            summary.largest[episode.id] = episode
            if is_discarded(episode) or route.name in routed.threads:
                del routed.summary_numbers[route.name], summary.largest[episode.id]
                summary.count -= 1
            summary.largest = {each.id: each for each in largest_episodes(summary.largest.values())}
            summary.updated = max(summary.updated, routed.updated)
            self._pending.put(route.name, summary)

    def take_due(self, now: dt.datetime) -> dict[str, PendingSummary]:
        """Return the summaries that are to be sent now, by route, and start an empty one in the place of each."""
        due = {}
        for route in self._routes:
            summary = self._pending.get(route.name)
            if not summary or not summary.count or now - summary.updated < _QUIET_AFTER_REPLAY:
                continue
            if summary.last_sent is None or now - summary.last_sent >= _BETWEEN_SUMMARIES:
                self._pending.put(route.name, PendingSummary(now, summary.number + 1, last_sent=now))
                due[route.name] = summary
        return due

    def _is_too_old_to_send(self, route: Route, routed: RoutedEpisode, event_pages: bool, now: dt.datetime) -> bool:
        # A digest has no use for an episode for which any route was paged.
        was_paged = route.name in routed.threads or (route.send == "digest" and routed.threads)
        was_told = was_paged or route.name in routed.last_digest
        return not was_told and match_route(route, routed.episode, self._settings, now, event_pages) == "too_old"
