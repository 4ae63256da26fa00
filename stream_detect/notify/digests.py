"""Digests. A route with `send = "digest"` gets one message a period, about the episodes for which nobody was paged."""

import datetime as dt

from stream_detect.model.episode import Episode
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.matching import last_alarm_date, match_route
from stream_detect.notify.state import ForwarderState


def take_digest_episodes(
    route: Route, period: int, state: ForwarderState, settings: ResolvedSettings, now: dt.datetime
) -> list[Episode]:
    """Return the episodes for the route's digest of a period, and record in the state that they have been listed.

    An episode is listed again only after a new alarm. A second call for the same period returns nothing.
    """
    if state.digests.get(route.name, 0) >= period:
        return []
    state.digests.put(route.name, period)
    date, episodes = settings.calendar.first_date(period), []
    for routed in state.episodes.values():
        episode = routed.episode
        somebody_was_paged = episode.paged and routed.threads
        if somebody_was_paged or episode.opened_date > date:
            continue
        has_new_alarm = last_alarm_date(episode, settings) > routed.last_digest.get(route.name, dt.date.min)
        if has_new_alarm and match_route(route, episode, settings, now) == "due":
            routed.last_digest[route.name] = date
            state.episodes.put(episode.id, routed)
            episodes.append(episode)
    return episodes
