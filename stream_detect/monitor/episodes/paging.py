"""Decide whether an episode pages the person on call, and whether it has changed enough to announce.

An episode pages when its severity first reaches the setting `episodes.page_at`. `severity.rate_severity` gives that
severity, and the `grounds` of the published episode say what it rests on.

A route with a `severity` of its own is paged by that instead. `notify/matching.py` decides this for each route.
"""

from enum import Enum, auto

from stream_detect.model.episode import Severity, at_least
from stream_detect.monitor.episodes.record import EpisodeRecord, EpisodeSize

# An episode has grown or spread markedly when it has doubled, and has gained at least this many cases or regions.
_MORE_CASES, _MORE_REGIONS = 10, 2


class PageReason(Enum):
    """Why an episode pages now, or why it does not."""

    REACHED_PAGE_AT = auto()  # It pages, because its severity has reached `page_at` for the first time.
    OUTGREW_FALSE_ALARM = auto()  # It pages, because it has escalated since a person called it a false alarm.
    BELOW_PAGE_AT = auto()
    HAS_VERDICT = auto()
    ALREADY_PAGED = auto()

    @property
    def pages(self) -> bool:
        return self in (PageReason.REACHED_PAGE_AT, PageReason.OUTGREW_FALSE_ALARM)


def decide_page(record: EpisodeRecord, size: EpisodeSize, page_at: Severity) -> PageReason:
    """Return the reason why an episode that has just reached this size pages, or does not page."""
    if not at_least(size.severity, page_at):
        return PageReason.BELOW_PAGE_AT
    if record.verdict == "false_alarm" and is_news(size, record.announced):
        return PageReason.OUTGREW_FALSE_ALARM
    if record.verdict:
        return PageReason.HAS_VERDICT
    return PageReason.ALREADY_PAGED if record.paged else PageReason.REACHED_PAGE_AT


def is_news(size: EpisodeSize, announced: EpisodeSize | None) -> bool:
    """Return whether the episode is new, or has escalated since its size was last announced.

    It has escalated if its severity has risen, or if it has markedly more excess cases or more regions. A season
    always grows and spreads, so it has escalated only if its intensity has risen.
    """
    if announced is None:
        return True
    if size.intensity:
        return size.intensity > announced.intensity or not at_least(announced.severity, size.severity)
    grown = size.excess >= max(2 * announced.excess, announced.excess + _MORE_CASES)
    spread = size.regions >= max(2 * announced.regions, announced.regions + _MORE_REGIONS)
    return grown or spread or not at_least(announced.severity, size.severity)
