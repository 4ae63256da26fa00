"""Whether an episode is any of a route's business."""

import datetime as dt
import difflib
from typing import Literal

from stream_detect.model.episode import Episode, at_least
from stream_detect.model.errors import InputError, quote
from stream_detect.model.geography import ancestors
from stream_detect.model.series import TOTAL, UNKNOWN
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings

Decision = Literal["due", "elsewhere", "lesser", "over", "acknowledged", "past"]


def check_routes(settings: ResolvedSettings) -> None:
    """A mistyped region would leave its route silent for good."""
    if not settings.forward.route:
        raise InputError("the settings have no route; add a [[forward.route]] with a name")
    known = [*settings.regions, TOTAL, UNKNOWN]
    for number, route in enumerate(settings.forward.route):
        for region in route.regions or ():
            if settings.regions and region not in known:
                named = [code for code, listed in settings.regions.items() if listed.name == region]
                close = named or difflib.get_close_matches(region, known, n=1)
                advice = f"; did you mean {close[0]!r}?" if close else ""
                raise InputError(f"forward.route[{number}].regions: {quote(region)} is not in the regions file{advice}")


def covers(route: Route, region: str, settings: ResolvedSettings) -> bool:
    return route.regions is None or not {region, *ancestors(region, settings.regions), TOTAL}.isdisjoint(route.regions)


def concerns(route: Route, episode: Episode, settings: ResolvedSettings) -> bool:
    if route.conditions is not None and episode.condition not in route.conditions:
        return False
    return any(covers(route, region, settings) for region in episode.regions)


def last_alarm(episode: Episode, settings: ResolvedSettings) -> dt.date:
    """The first day of the period that raised it. After late reports, the alarm itself is about an earlier one."""
    year, _, week = episode.last_alarm.partition("-W")
    try:
        return settings.calendar.week_start(int(year), int(week)) if week else dt.date.fromisoformat(year)
    except (ValueError, OverflowError):  # the workers have another calendar
        return episode.latest.date


def is_past(date: dt.date, settings: ResolvedSettings, now: dt.datetime) -> bool:
    """Whether the period that holds the date closed too long ago to be news."""
    calendar = settings.calendar
    return calendar.day_of(now) - calendar.deadline(calendar.period_holding(date)) > settings.forward.max_age_days


def decide_page(route: Route, episode: Episode, page: bool, settings: ResolvedSettings, now: dt.datetime) -> Decision:
    """For a route that has not been told yet. It looks at the episode as it stands, so it may come true later."""
    if episode.status == "resolved" or episode.verdict == "false_alarm":
        return "over"
    if not concerns(route, episode, settings):
        return "elsewhere"
    floor = route.severity or settings.episodes.page_at
    paging = page or (episode.paged is not None and at_least(episode.severity, floor))
    if not (at_least(episode.severity, floor) if route.severity else paging):
        return "lesser"
    if route.after_minutes and episode.status != "open":
        return "acknowledged"
    return "past" if is_past(last_alarm(episode, settings), settings, now) else "due"


def decide_digest(route: Route, episode: Episode, settings: ResolvedSettings, now: dt.datetime) -> Decision:
    """One that has gone quiet since its alarm is still listed."""
    if is_void(episode):
        return "over"
    if not concerns(route, episode, settings):
        return "elsewhere"
    if not at_least(episode.severity, route.severity or "low"):
        return "lesser"
    return "past" if is_past(last_alarm(episode, settings), settings, now) else "due"


def is_void(episode: Episode) -> bool:
    """It was a false alarm, is now part of another, or never had more than an early alarm."""
    return is_withdrawn(episode) or episode.verdict == "false_alarm" or episode.merged_into is not None


def is_withdrawn(episode: Episode) -> bool:
    """It was no more than an early alarm, which the close did not confirm."""
    return episode.status == "resolved" and episode.provisional and episode.merged_into is None
