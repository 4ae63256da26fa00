"""The rules that say whether a route is told about an episode. `match_route` applies them in order."""

import datetime as dt
import difflib
from typing import Literal

from stream_detect.model.episode import Episode, at_least
from stream_detect.model.errors import InputError, quote
from stream_detect.model.geography import totals_above
from stream_detect.model.series import TOTAL, UNKNOWN
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings

RoutingReason = Literal[
    "due",  # The route is to be told.
    "ended",  # The episode is over, or was a false alarm.
    "out_of_scope",  # The route is for other conditions or other regions.
    "below_severity",  # The episode is not severe enough for the route.
    "acknowledged",  # The route is a second contact, and somebody has already answered.
    "too_old",  # The last alarm is older than `forward.max_age_days`, so the episode goes into a summary.
]


def match_route(
    route: Route, episode: Episode, settings: ResolvedSettings, now: dt.datetime, event_pages: bool = False
) -> RoutingReason:
    """Return "due" if the episode is one for the route's page or digest, and otherwise the first reason why it is not.

    The answer is about the episode as it is now, so it may change when the episode grows or spreads. The caller must
    check that the route has not been told already.

    Args:
        event_pages: Whether the event that brought this version of the episode has `page` set.
    """
    # A digest also lists an episode that has gone quiet since its alarm.
    if is_discarded(episode) or (episode.status == "resolved" and route.send != "digest"):
        return "ended"
    if not _is_in_scope(route, episode, settings):
        return "out_of_scope"
    if not _is_severe_enough(route, episode, settings, event_pages):
        return "below_severity"
    if route.after_minutes and episode.status != "open":
        return "acknowledged"
    return "too_old" if is_too_old(last_alarm_date(episode, settings), settings, now) else "due"


def _is_severe_enough(route: Route, episode: Episode, settings: ResolvedSettings, event_pages: bool) -> bool:
    """Apply the route's own `severity`. Without one, a digest takes every episode, and a page follows the workers."""
    if route.severity or route.send == "digest":
        return at_least(episode.severity, route.severity or "low")
    return event_pages or (episode.paged is not None and at_least(episode.severity, settings.episodes.page_at))


def _is_in_scope(route: Route, episode: Episode, settings: ResolvedSettings) -> bool:
    takes_condition = route.conditions is None or episode.condition in route.conditions
    return takes_condition and any(covers_region(route, region, settings) for region in episode.regions)


def covers_region(route: Route, region: str, settings: ResolvedSettings) -> bool:
    """Return whether the route takes all regions, or lists this region or one that contains it."""
    return route.regions is None or not {region, *totals_above(region, settings.regions)}.isdisjoint(route.regions)


def last_alarm_date(episode: Episode, settings: ResolvedSettings) -> dt.date:
    """Return the first day of the period in which the episode's last alarm was raised.

    This can be later than `episode.latest.date`, because late reports raise an alarm about an earlier period.
    """
    year, _, week = episode.last_alarm.partition("-W")
    try:
        return settings.calendar.week_start(int(year), int(week)) if week else dt.date.fromisoformat(episode.last_alarm)
    except (ValueError, OverflowError):  # The workers use another calendar than the forwarder.
        return episode.latest.date


def is_too_old(date: dt.date, settings: ResolvedSettings, now: dt.datetime) -> bool:
    """Return whether the deadline of the date's period passed more than `forward.max_age_days` ago."""
    calendar = settings.calendar
    return calendar.day_of(now) - calendar.deadline(calendar.period_holding(date)) > settings.forward.max_age_days


def is_discarded(episode: Episode) -> bool:
    """Return whether the episode no longer counts: it was withdrawn, was a false alarm, or is now part of another."""
    return is_withdrawn(episode) or episode.verdict == "false_alarm" or episode.merged_into is not None


def is_withdrawn(episode: Episode) -> bool:
    """Return whether the episode was only an early alarm, which the close of its period did not confirm."""
    return episode.status == "resolved" and episode.provisional and episode.merged_into is None


def check_routes(settings: ResolvedSettings) -> None:
    """Raise InputError if there is no route, or if a route lists an unknown region and so might never be told."""
    if not settings.forward.route:
        raise InputError("the settings have no route; add a [[forward.route]] with a name")
    known = [*settings.regions, TOTAL, UNKNOWN]
    for number, route in enumerate(settings.forward.route):
        for region in route.regions or ():
            if settings.regions and region not in known:
                same_name = [code for code, listed in settings.regions.items() if listed.name == region]
                similar = same_name or difflib.get_close_matches(region, known, n=1)
                advice = f"; did you mean {similar[0]!r}?" if similar else ""
                raise InputError(f"forward.route[{number}].regions: {quote(region)} is not in the regions file{advice}")
