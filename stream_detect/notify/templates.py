"""The text of every message that the forwarder sends.

Names come from the feed, and anybody who can send a report chooses them. So a name never begins a line or contains a
line break. Each link has a line to itself, which is how a channel tells our links from text that looks like one.
"""

import datetime as dt
import hashlib
from collections.abc import Iterable, Sequence
from unicodedata import bidirectional, category
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from stream_detect.model.assessment import describe_share
from stream_detect.model.episode import SEVERITIES, Change, Episode, EpisodeKind, Signal
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.geography import totals_above
from stream_detect.model.responses.message import Kind, Message
from stream_detect.model.series import TOTAL, UNKNOWN
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.channels.markup import truncate
from stream_detect.notify.matching import covers_region, is_withdrawn
from stream_detect.notify.state import MessageThread, PendingSummary

_MAX_LISTED_EPISODES = 20
_MAX_REGIONS_IN_TEXT, _MAX_REGIONS_IN_TITLE = 8, 2
# These classes of Unicode characters would reverse the direction of the text around them.
_DIRECTION_CONTROLS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")

# For each change, the start of the update's title and its first sentence.
_UPDATE_TEXTS: dict[Change, tuple[str, str]] = {
    "opened": ("Still open", "The episode is still open."),
    "escalated": ("Grown", "The episode has grown or spread."),
    "confirmed": ("Confirmed", "The period has closed, and confirms the early alarm."),
    "withdrawn": ("Withdrawn", "The period has closed, and does not confirm the early alarm."),
    "acknowledged": ("Acknowledged", "The episode was acknowledged{by}."),
    "closed": ("Closed", "The episode was closed as {verdict}{by}."),
    "reopened": ("Reopened", "The verdict on the episode was taken back{by}."),
    "merged": ("Merged", "The episode is now part of another, to which the link leads."),
    "resolved": ("Resolved", "The episode has gone quiet."),
}
_KIND_TITLES: dict[EpisodeKind, str] = {"outbreak": "Possible outbreak", "season": "Season", "new_level": "New level"}
# For an episode that is no outbreak, these take the place of the texts for `escalated`.
_ESCALATED_TEXTS: dict[EpisodeKind, tuple[str, str]] = {
    "season": ("Season", "The season has begun, or its intensity has risen."),
    "new_level": ("New level", "The rise has lasted, or is a return to an earlier level."),
}
_PAGE_STANDS = "The episode's earlier alarms stand, with these figures."
_PAGE_WITHDRAWN = "What remains of the episode, below, would not have paged you. You will be paged if that changes."

# For each change to a source, the end of the title and the advice.
_DATA_QUALITY_TEXTS = {
    "dropped": ("have dropped", "Until they are back, an outbreak could be missed. Please check the source."),
    "recovered": ("are back", "Check whether the missing reports have been sent since."),
    "settled": ("have stayed low", "This is now taken as the source's usual level."),
}


class MessageTemplates:
    """Writes the messages of one route. There is one public method for each kind of message.

    A message's id follows from the route and from what the message is about. So a receiver can recognise a repeat.
    """

    def __init__(self, route: Route, settings: ResolvedSettings, review_url: str) -> None:
        self._route = route
        self._settings = settings
        self._home_link = f"{review_url}/"

    def page(self, episode: Episode, thread: MessageThread) -> Message:
        """Return the first message about an episode. For a second contact, it says that nobody has answered."""
        title = f"{_KIND_TITLES[episode.kind]} ({episode.severity}{', early alarm' if episode.provisional else ''})"
        if minutes := self._route.after_minutes:
            intro = f"Nobody has acknowledged this episode in {minutes:g} minute{'s' * (minutes != 1)}."
            return self._episode_message(episode, thread, "page", f"Not acknowledged. {title}", [intro])
        return self._episode_message(episode, thread, "page", title, [])

    def update(self, episode: Episode, thread: MessageThread, change: Change) -> Message:
        """Return a message that tells a route, after its page, what has happened to the episode."""
        title, intro = _UPDATE_TEXTS[change]
        if change == "escalated":
            title, intro = _ESCALATED_TEXTS.get(episode.kind, (title, intro))
        if change == "withdrawn" and episode.status != "resolved":
            title = "Early alarm withdrawn. What remains"
            intro += f" {_PAGE_WITHDRAWN if thread.ended else _PAGE_STANDS}"
        by = f" by {_one_line(episode.actions[-1].by)}" if episode.actions else ""
        verdict = "an outbreak" if episode.verdict == "outbreak" else "a false alarm"
        return self._episode_message(episode, thread, "update", title, [intro.format(by=by, verdict=verdict)])

    def digest(self, period_label: str, episodes: Sequence[Episode], now: dt.datetime) -> Message:
        """Return the list of a period's episodes for which nobody was paged."""
        title = f"Digest of {period_label}: {_count_of(len(episodes), 'episode')} for which nobody was paged"
        listed = largest_episodes(episodes)
        return self._single_message("digest", period_label, title, self._list_text(listed, len(episodes)), listed, now)

    def summary(self, summary: PendingSummary, now: dt.datetime) -> Message:
        """Return the list of the episodes that were too old to be sent one by one."""
        title = f"Summary of past periods: {_count_of(summary.count, 'episode')}"
        days = _count_of(self._settings.forward.max_age_days, "day")
        intro = f"Old data have been assessed. Episodes whose last alarm is over {days} old are not sent one by one."
        listed = largest_episodes(summary.largest.values())
        text = f"{intro}\n\n{self._list_text(listed, summary.count)}"
        return self._single_message("summary", now.isoformat(), title, text, listed, now)

    def data_quality(self, event: FeedEvent, began: dt.datetime) -> Message:
        """Return the message that a source has dropped, recovered or settled. `began` is when its thread began."""
        source = "that name no source" if event.source == UNKNOWN else f"from {_one_line(event.source)}"
        what_happened, advice = _DATA_QUALITY_TEXTS[event.change]
        within = "on" if self._settings.calendar.period == "day" else "in"
        lines = [
            f"Observed: {_count_of(event.count, 'case')} {within} {_one_line(event.period)}, "
            f"against the usual {event.expected:,.1f}.",
            f"The drop began {within} {_one_line(event.since)}. {advice}",
            "This is about the feed. It is no outbreak alarm.",
        ]
        return Message(
            id=_stable_id(self._route.name, event.id),
            kind="data_quality",
            thread=_stable_id(event.source, event.since),
            ends=event.change != "dropped",
            time=began,
            title=f"Data quality: reports {source} {what_happened}",
            text="\n".join([*lines, "", self._home_link]),
            link=self._home_link,
            feed_event=event,
        )

    def test(self, now: dt.datetime) -> Message:
        """Return the message that `forward --test` sends."""
        text = f"The route {self._route.name} works. This is only a test, and there is nothing to do."
        title = "Test of Stream Detect"
        return self._single_message("test", now.isoformat(), title, f"{text}\n\n{self._home_link}", [], now)

    def _episode_message(
        self, episode: Episode, thread: MessageThread, kind: Kind, title: str, intro: list[str]
    ) -> Message:
        link = self._episode_link(episode)
        return Message(
            id=_stable_id(self._route.name, kind, thread.id, episode.id, episode.revision),
            kind=kind,
            thread=thread.id,
            ends=thread.ended,
            severity=thread.severity,
            time=thread.began,
            title=f"{title}: {self._headline(episode)}",
            text="\n".join([*intro, *self._detail_lines(episode), "", link]),
            link=link,
            episodes=[_without_notes(episode)],
        )

    def _single_message(
        self, kind: Kind, key: str, title: str, text: str, episodes: list[Episode], now: dt.datetime
    ) -> Message:
        """Return a message that is alone in its thread. `key` tells it from the route's other messages of its kind."""
        own_id, link = _stable_id(self._route.name, kind, key), self._home_link
        shown = [_without_notes(episode) for episode in episodes]
        return Message(id=own_id, kind=kind, thread=own_id, time=now, title=title, text=text, link=link, episodes=shown)

    def _list_text(self, listed: list[Episode], total_count: int) -> str:
        """Return a line and a link for each listed episode, and then how many more there are."""
        paragraphs = []
        for episode in listed:
            line = f"{episode.severity.capitalize()}: {self._headline(episode)}. Methods: {_methods(episode.methods)}."
            if episode.kind != "outbreak":
                line += f" {_KIND_TITLES[episode.kind]}: {_one_line('; '.join(episode.notes), 300)}."
            if episode.latest.late:
                line += " Its cases came late."
            if episode.latest.backlog is not None:
                line += " It rests on a backlog."
            if episode.provisional:
                line += " It includes a provisional alarm of the open period."
            paragraphs.append(f"{line}\n{self._episode_link(episode)}")
        if total_count > len(listed):
            paragraphs.append(f"The review app has {total_count - len(listed):,} more.\n{self._home_link}")
        return "\n\n".join(paragraphs)

    def _headline(self, episode: Episode) -> str:
        line = f"{_one_line(episode.condition)} in {self._places(episode, _MAX_REGIONS_IN_TITLE)}, {_periods(episode)}"
        return line if is_withdrawn(episode) else f"{line}, {_observed(episode)}"

    def _detail_lines(self, episode: Episode) -> list[str]:
        first_day = "" if episode.opened == episode.opened_date.isoformat() else f" (from {episode.opened_date})"
        where = f"Where: {self._places(episode, _MAX_REGIONS_IN_TEXT)}{self._other_regions(episode)}."
        when = f"When: {_periods(episode)}{first_day}."
        if is_withdrawn(episode):  # Its figures are those of the early alarm, which no longer hold.
            what = f"What: {_one_line(episode.condition)}. The episode is over, and there is nothing to do."
            return [what, where, when]
        lines = [
            f"What: {_one_line(episode.condition)}, {episode.severity} severity.",
            where,
            when,
            f"Observed: {_observed(episode)}.",
            *([f"Cluster: {self._describe_cluster(episode.cluster)}."] if episode.cluster else []),
            f"Largest alarm: {self._describe_alarm(episode.peak)}.",
            f"Methods: {_methods(episode.methods)}.",
            *(f"Note: {_one_line(note, 300)}." for note in episode.notes),
        ]
        if episode.provisional and episode.status != "resolved":
            how = "You will be told which." if self._route.takes_updates else "The link will show which."
            lines.append(
                f"Early alarm: {_one_line(episode.last_alarm)} is still open, so its alarm is provisional. "
                f"The close will confirm or withdraw it. {how}"
            )
        alarm = episode.latest if episode.latest.backlog else episode.peak
        if alarm.backlog:
            lines.append(f"Caution: the alarm of {_one_line(alarm.period)} {_one_line(alarm.backlog, 300)}.")
        return lines

    def _describe_cluster(self, cluster: Cluster) -> str:
        places = _join_with_and(self._region_names(cluster.regions[:_MAX_REGIONS_IN_TEXT], len(cluster.regions)))
        radius = f", within {cluster.radius_km:,.1f} km of the first" if cluster.radius_km else ""
        return f"{cluster.description}. It lies in {places}{radius}"

    def _describe_alarm(self, signal: Signal) -> str:
        strata = [f"{_one_line(name)} {_one_line(value)}" for name, value in signal.strata.items() if value != TOTAL]
        threshold = "" if signal.upper is None else f" (threshold {signal.upper:,.1f})"
        cases = _cases_and_expected(signal.count, signal.expected) + threshold
        if signal.denominator:
            cases += f", which is {describe_share(signal.count, signal.expected, signal.denominator)}"
        window = f"the {signal.span} {self._settings.calendar.period}s to " if signal.span > 1 else ""
        return ", ".join([self._region_name(signal.region), *strata, window + _one_line(signal.period), cases])

    def _places(self, episode: Episode, max_names: int) -> str:
        """Name the smallest area that explains the episode, with the regions that the route covers first."""
        regions = list(episode.place or episode.regions[:1])  # An episode of format 1 has no place.
        if episode.cluster:  # Those nearest to its centre are named.
            nearness = {region: place for place, region in enumerate(episode.cluster.regions)}
            regions.sort(key=lambda region: nearness.get(region, len(nearness)))
        regions.sort(key=lambda region: not covers_region(self._route, region, self._settings))
        return _join_with_and(self._region_names(regions[:max_names], len(regions)))

    def _other_regions(self, episode: Episode) -> str:
        """Return a clause that names the regions inside the episode's place that have alarms of their own, if any."""
        place = {*episode.place}
        inside = [code for code in episode.regions if not place.isdisjoint(totals_above(code, self._settings.regions))]
        inside.sort(key=lambda region: not covers_region(self._route, region, self._settings))
        names = self._region_names(inside[:_MAX_REGIONS_IN_TEXT], len(inside))
        return f", with alarms in {_join_with_and(names)}" if names else ""

    def _region_names(self, codes: list[str], total_count: int) -> list[str]:
        names = [self._region_name(code) for code in codes]
        return [*names, _count_of(total_count - len(names), "other region")] if total_count > len(names) else names

    def _region_name(self, code: str) -> str:
        listed = self._settings.regions.get(code)
        special = {TOTAL: "all regions together", UNKNOWN: "an unknown region"}
        return special.get(code) or _one_line((listed and listed.name) or code)

    def _episode_link(self, episode: Episode) -> str:
        return f"{self._home_link}#/episodes/{quote(episode.merged_into or episode.id, safe='')}"


def largest_episodes(episodes: Iterable[Episode]) -> list[Episode]:
    """Return the episodes that a digest or a summary names: the first 20, by severity and then by excess cases."""
    ranked = sorted(episodes, key=lambda each: (-SEVERITIES.index(each.severity), each.expected - each.cases, each.id))
    return ranked[:_MAX_LISTED_EPISODES]


def _stable_id(*parts: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(parts), digest_size=12).hexdigest()


def _without_notes(episode: Episode) -> Episode:
    """Return the episode without people's notes, because a note is free text and may identify a patient."""
    return replace(episode, actions=[replace(action, note="") for action in episode.actions if action.kind != "note"])


def _one_line(text: str, max_length: int = 80) -> str:
    r"""Return text from the feed as one short line with no control characters.

    >>> _one_line("measles\r\nBcc: somebody")
    'measles Bcc: somebody'
    """
    kept = (" " if category(char) == "Cc" or bidirectional(char) in _DIRECTION_CONTROLS else char for char in text)
    return truncate(" ".join("".join(kept).split()), max_length)


def _periods(episode: Episode) -> str:
    """Return "FIRST to LAST", or only one period if the episode began in the period of its last alarm."""
    return " to ".join(map(_one_line, dict.fromkeys([episode.opened, episode.last_alarm])))


def _cases_and_expected(cases: int, expected: float | None) -> str:
    return _count_of(cases, "case") + ("" if expected is None else f" against {expected:,.1f} expected")


def _observed(episode: Episode) -> str:
    """Return the episode's cases, against its expected count unless it rests on a fixed rule, which has none."""
    return _cases_and_expected(episode.cases, None if episode.peak.expected is None else episode.expected)


def _methods(methods: Sequence[str]) -> str:
    names = _join_with_and([_one_line(method) for method in methods])
    return f"{names} agree" if len(methods) > 1 else f"only {names}"


def _join_with_and(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def _count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
