"""Messages in plain words. Text from a feed never begins a line or breaks one, so a channel can tell it from a link."""

import datetime as dt
import hashlib
import unicodedata
from collections.abc import Sequence
from urllib.parse import quote

import msgspec

from stream_detect.model.episode import SEVERITIES, Change, Episode, Signal
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.geography import ancestors
from stream_detect.model.message import Kind, Message
from stream_detect.model.series import TOTAL, UNKNOWN
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.matching import covers, is_withdrawn
from stream_detect.notify.state import Thread

MAX_LISTED = 20  # episodes in a digest or a summary
_REGIONS_NAMED, _REGIONS_IN_A_TITLE = 8, 2
_LONGEST_NAME = 80

_NEWS: dict[Change, tuple[str, str]] = {
    "opened": ("Still open", "The episode is still open."),
    "escalated": ("Grown", "The episode has grown or spread."),
    "confirmed": ("Confirmed", "The period has closed, and confirms the early alarm."),
    "withdrawn": ("Withdrawn", "The period has closed, and does not confirm the early alarm."),
    "acknowledged": ("Acknowledged", "The episode was acknowledged{by}."),
    "closed": ("Closed", "The episode was closed as {verdict}{by}."),
    "merged": ("Merged", "The episode is now part of another, to which the link leads."),
    "resolved": ("Resolved", "The episode has gone quiet."),
}
_WHAT_REMAINS = {  # by whether the thread ends
    False: "The episode's earlier alarms stand, with these figures.",
    True: "What remains of the episode, below, would not have paged you. You will be paged if that changes.",
}


class Wording:
    """Of one route's messages."""

    def __init__(self, route: Route, settings: ResolvedSettings, review_url: str) -> None:
        self._route = route
        self._settings = settings
        self._home = f"{review_url}/"

    def page(self, episode: Episode, thread: Thread) -> Message:
        title = f"Possible outbreak ({episode.severity}{', early alarm' * episode.provisional})"
        if minutes := self._route.after_minutes:
            news = f"Nobody has acknowledged this episode in {minutes:g} minute{'s' * (minutes != 1)}."
            return self._about(episode, thread, "page", f"Not acknowledged. {title}", [news])
        return self._about(episode, thread, "page", title, [])

    def update(self, episode: Episode, thread: Thread, change: Change) -> Message:
        title, news = _NEWS[change]
        if change == "withdrawn" and episode.status != "resolved":
            title, news = "Early alarm withdrawn. What remains", f"{news} {_WHAT_REMAINS[thread.ended]}"
        by = f" by {_plain(episode.actions[-1].by)}" if episode.actions else ""
        verdict = "an outbreak" if episode.verdict == "outbreak" else "a false alarm"
        return self._about(episode, thread, "update", title, [news.format(by=by, verdict=verdict)])

    def digest(self, period: str, episodes: Sequence[Episode], now: dt.datetime) -> Message:
        title = f"Digest of {period}: {_number(len(episodes), 'episode')} for which nobody was paged"
        return self._list("digest", period, title, [], episodes, len(episodes), now)

    def summary(self, largest: Sequence[Episode], count: int, now: dt.datetime) -> Message:
        days = _number(self._settings.forward.max_age_days, "day")
        news = f"Old data have been assessed. Episodes whose last alarm is over {days} old are not sent one by one."
        title = f"Summary of past periods: {_number(count, 'episode')}"
        return self._list("summary", now.isoformat(), title, [news, ""], largest, count, now)

    def feed(self, event: FeedEvent, began: dt.datetime) -> Message:
        source = "reports that name no source" if event.source == UNKNOWN else f"reports from {_plain(event.source)}"
        title, news = {
            "dropped": ("have dropped", "Until they are back, an outbreak could be missed. Please check the source."),
            "recovered": ("are back", "Check whether the missing reports have been sent since."),
            "settled": ("have stayed low", "This is now taken as the source's usual level."),
        }[event.change]
        within = "on" if self._settings.calendar.period == "day" else "in"
        lines = [
            f"Observed: {_number(event.count, 'case')} {within} {_plain(event.period)}, "
            f"against the usual {event.expected:,.1f}.",
            f"The drop began {within} {_plain(event.since)}. {news}",
            "This is about the feed. It is no outbreak alarm.",
        ]
        return Message(
            id=self._id(event.id),
            kind="data_quality",
            thread=_hash(event.source, event.since),
            ends=event.change != "dropped",
            time=began,
            title=f"Data quality: {source} {title}",
            text="\n".join([*lines, "", self._home]),
            link=self._home,
            feed_event=event,
        )

    def test(self, now: dt.datetime) -> Message:
        name = self._id("test", now.isoformat())
        text = f"The route {self._route.name} works. This is only a test, and there is nothing to do.\n\n{self._home}"
        return Message(
            id=name, kind="test", thread=name, time=now, title="Test of Stream Detect", text=text, link=self._home
        )

    def _about(self, episode: Episode, thread: Thread, kind: Kind, title: str, news: list[str]) -> Message:
        link = self._link(episode)
        return Message(
            id=self._id(kind, thread.id, episode.id, episode.revision),
            kind=kind,
            thread=thread.id,
            ends=thread.ended,
            severity=thread.severity,
            time=thread.began,
            title=f"{title}: {self._headline(episode)}",
            text="\n".join([*news, *self._facts(episode), "", link]),
            link=link,
            episodes=[_without_notes(episode)],
        )

    def _list(
        self, kind: Kind, key: str, title: str, news: list[str], found: Sequence[Episode], count: int, now: dt.datetime
    ) -> Message:
        listed, lines = largest_first(found)[:MAX_LISTED], list(news)
        for episode in listed:
            backlog = " It rests on a backlog." * (episode.latest.backlog is not None)
            early = " It includes a provisional alarm of the open period." * episode.provisional
            line = f"{self._headline(episode)}. Methods: {_methods(episode.methods)}.{backlog}{early}"
            lines += [f"{episode.severity.capitalize()}: {line}", self._link(episode), ""]
        if count > len(listed):
            lines += [f"The review page has {count - len(listed):,} more.", self._home]
        name, text, shown = self._id(kind, key), "\n".join(lines).strip(), list(map(_without_notes, listed))
        return Message(
            id=name, kind=kind, thread=name, time=now, title=title, text=text, link=self._home, episodes=shown
        )

    def _headline(self, episode: Episode) -> str:
        where, cases = self._where(episode, _REGIONS_IN_A_TITLE), _against(episode.cases, episode.expected)
        return f"{_plain(episode.condition)} in {where}, {_periods(episode)}" + f", {cases}" * (
            not is_withdrawn(episode)
        )

    def _facts(self, episode: Episode) -> list[str]:
        began = f" (from {episode.opened_date})" * (episode.opened != episode.opened_date.isoformat())
        lines = [
            f"What: {_plain(episode.condition)}, {episode.severity} severity.",
            f"Where: {self._where(episode, _REGIONS_NAMED)}{self._totals(episode)}.",
            f"When: {_periods(episode)}{began}.",
        ]
        if is_withdrawn(episode):  # its figures are those of the early alarm, which no longer hold
            return [f"What: {_plain(episode.condition)}. The episode is over, and there is nothing to do.", *lines[1:]]
        lines += [
            f"Observed: {_against(episode.cases, episode.expected)}.",
            f"Largest alarm: {self._alarm(episode.peak)}.",
            f"Methods: {_methods(episode.methods)}.",
        ]
        if episode.provisional and episode.status != "resolved":
            how = "You will be told which." if self._route.takes_updates else "The link will show which."
            lines.append(
                f"Early alarm: {_plain(episode.last_alarm)} is still open, so its alarm is provisional. "
                f"The close will confirm or withdraw it. {how}"
            )
        if backlogged := next((signal for signal in (episode.latest, episode.peak) if signal.backlog), None):
            lines.append(f"Caution: the alarm of {_plain(backlogged.period)} {_plain(backlogged.backlog or '', 300)}.")
        return lines

    def _alarm(self, signal: Signal) -> str:
        strata = [f"{_plain(name)} {_plain(value)}" for name, value in signal.strata.items() if value != TOTAL]
        threshold = "" if signal.upper is None else f" (threshold {signal.upper:,.1f})"
        cases = _against(signal.count, signal.expected) + threshold
        window = f"the {signal.span} {self._settings.calendar.period}s to " * (signal.span > 1)
        return ", ".join([self._region(signal.region), *strata, window + _plain(signal.period), cases])

    def _where(self, episode: Episode, most: int) -> str:
        """The route's own regions come first."""
        above = self._levels_above(episode)
        regions = [region for region in episode.regions if region != TOTAL and region not in above] or [TOTAL]
        regions.sort(key=lambda region: not covers(self._route, region, self._settings))
        names = [self._region(region) for region in regions[:most]]
        others = episode.region_count - len(above) - len(names)
        return _joined([*names, _number(others, "other region")] if others > 0 else names)

    def _totals(self, episode: Episode) -> str:
        above = self._levels_above(episode)
        names = [self._region(region) for region in above[:_REGIONS_NAMED]]
        names += [_number(len(above) - len(names), "other region")] * (len(above) > len(names))
        names += ["all regions"] * (TOTAL in episode.regions and episode.region_count > 0)
        return f", and the total{'s' * (len(names) > 1)} over {_joined(names)}" if names else ""

    def _levels_above(self, episode: Episode) -> list[str]:
        """Its regions that hold another with more evidence. A county and its state are not two places."""
        holding: set[str] = set()
        above = []
        for region in episode.regions:
            above += [region] * (region in holding)
            holding.update(ancestors(region, self._settings.regions))
        return above

    def _region(self, code: str) -> str:
        listed = self._settings.regions.get(code)
        special = {TOTAL: "all regions together", UNKNOWN: "an unknown region"}
        return special.get(code) or _plain((listed and listed.name) or code)

    def _link(self, episode: Episode) -> str:
        return f"{self._home}#/episodes/{quote(episode.merged_into or episode.id, safe='')}"

    def _id(self, *parts: object) -> str:
        return _hash(self._route.name, *parts)


def largest_first(episodes: Sequence[Episode]) -> list[Episode]:
    return sorted(episodes, key=lambda each: (-SEVERITIES.index(each.severity), each.expected - each.cases, each.id))


def _hash(*parts: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(parts), digest_size=12).hexdigest()


def _without_notes(episode: Episode) -> Episode:
    """A note is free text, and may name a case."""
    replace = msgspec.structs.replace
    return replace(episode, actions=[replace(action, note="") for action in episode.actions])


def _plain(text: str, longest: int = _LONGEST_NAME) -> str:
    """On one line, with nothing that would turn the words around it back to front."""
    controls = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
    kept = (" " if unicodedata.category(c) == "Cc" or unicodedata.bidirectional(c) in controls else c for c in text)
    line = " ".join("".join(kept).split())
    return line if len(line) <= longest else f"{line[: longest - 3]}..."


def _periods(episode: Episode) -> str:
    return " to ".join(map(_plain, dict.fromkeys([episode.opened, episode.last_alarm])))


def _against(cases: int, expected: float | None) -> str:
    return _number(cases, "case") + ("" if expected is None else f" against {expected:,.1f} expected")


def _methods(methods: Sequence[str]) -> str:
    names = _joined([_plain(method) for method in methods])
    return f"{names} agree" if methods[1:] else f"only {names}"


def _joined(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else "".join(names)


def _number(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
