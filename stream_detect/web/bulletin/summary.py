"""Sort a bulletin's episodes into those that are new in the last period, that continue, and that have just ended."""

from collections.abc import Sequence

from msgspec import Struct

from stream_detect.model.episode import SEVERITIES, Episode, at_least
from stream_detect.model.findings.feed_event import FeedEvent

# At most so many episodes of a group get a map and a curve, and the others get a row in a table.
_DRAWN_IN_A_GROUP = {"new": 6, "continuing": 6, "ended": 2, "earlier": 2}


class PeriodSummary(Struct, frozen=True):
    """This is what the bulletin opens on.

    Attributes:
        groups: The ids of the episodes in each group, the most severe first. `earlier` has those that paged and ended
            before the last period. A false alarm counts as ended for as long as it is unresolved.
        drawn: The ids of the episodes that get a map and a curve. These are the serious ones, or else the first, or
            in a quiet period the most severe earlier ones.
        feeds: The sources that are still low, and those that came back or settled at the last close.
        left_out: The number of open episodes that did not fit in the bulletin.
    """

    groups: dict[str, list[str]]
    drawn: list[str]
    left_out: int
    feeds: list[FeedEvent] = []


def summarize(episodes: Sequence[Episode], period: str, open_count: int) -> PeriodSummary:
    """Return the summary of the last closed period. `open_count` is the number of all unresolved episodes."""
    groups: dict[str, list[Episode]] = {name: [] for name in _DRAWN_IN_A_GROUP}
    for episode in sorted(episodes, key=lambda each: (-SEVERITIES.index(each.severity), -each.evidence, each.id)):
        if name := _group_of(episode, period):
            groups[name].append(episode)
    candidates = {
        name: [each for each in members if each.verdict != "false_alarm"][: _DRAWN_IN_A_GROUP[name]]
        for name, members in groups.items()
    }
    recent = [*candidates["new"], *candidates["continuing"], *candidates["ended"]]
    serious = [each for each in recent if each.paged or at_least(each.severity, "high")]
    drawn = [each.id for each in serious or recent[:1] or candidates["earlier"]]
    ids = {name: [episode.id for episode in members] for name, members in groups.items()}
    left_out = open_count - sum(episode.resolved is None for episode in episodes)
    return PeriodSummary(ids, drawn, max(left_out, 0))


def _group_of(episode: Episode, period: str) -> str | None:
    """Name the episode's group. One that has just paged is new, even if it opened quietly some time ago."""
    if episode.merged_into:
        return None
    if episode.resolved is None and episode.verdict == "false_alarm":
        return "ended"
    if episode.resolved is None:
        return "new" if max(episode.opened, episode.paged or "") >= period else "continuing"
    if episode.resolved >= period:
        return "ended"
    return "earlier" if episode.paged else None
