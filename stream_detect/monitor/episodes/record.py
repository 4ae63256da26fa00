"""All that is kept of one episode. Its fields are part of the stored format."""

import hashlib

import msgspec
from msgspec import Struct

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Action, Episode, Severity, Status, Verdict
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.severity import rate_severity
from stream_detect.monitor.episodes.summary import AlarmSummary, combined

_REGIONS_NAMED = 2000  # keeps an event within a Kafka message


class AnnouncedSize(Struct, frozen=True, array_like=True):
    """How large the episode was when it last opened or escalated."""

    severity: Severity
    excess: float
    regions: int


class EpisodeRecord(Struct, kw_only=True, omit_defaults=True):
    id: str
    condition: str
    confirmed: AlarmSummary | None = None  # the closed periods
    early: AlarmSummary | None = None  # the open one
    told: AnnouncedSize | None = None
    revision: int = 0
    quiet: int = 0  # assessed periods since its last alarm
    paged: int | None = None
    resolved: int | None = None
    merged_into: str | None = None
    seen: bool = False
    verdict: Verdict | None = None
    actions: list[Action] = []

    @property
    def summary(self) -> AlarmSummary:
        summaries = [summary for summary in (self.confirmed, self.early) if summary]
        return combined(summaries) if summaries[1:] else summaries[0]

    @property
    def status(self) -> Status:
        return "resolved" if self.resolved else "closed" if self.verdict else "acknowledged" if self.seen else "open"

    def series(self) -> list[SeriesKey]:
        return [SeriesKey(self.condition, member.region, member.strata) for member in self.summary.members]

    def episode(self, calendar: Calendar) -> Episode:
        summary = self.summary
        rating, regions = rate_severity(summary), summary.regions()
        return Episode(
            id=self.id,
            revision=self.revision,
            condition=self.condition,
            status=self.status,
            severity=rating.severity,
            grounds=rating.grounds,
            opened=calendar.label(summary.first),
            opened_date=calendar.first_date(summary.first),
            last_alarm=calendar.label(summary.last),
            resolved=None if self.resolved is None else calendar.label(self.resolved),
            paged=None if self.paged is None else calendar.label(self.paged),
            provisional=self.early is not None,
            regions=regions[:_REGIONS_NAMED],
            region_count=len(regions) - (TOTAL in regions),
            methods=summary.methods,
            cases=sum(load.cases for load in summary.distinct_loads),
            expected=sum(load.expected for load in summary.distinct_loads),
            evidence=rating.evidence,
            peak=summary.peak,
            latest=summary.latest,
            verdict=self.verdict,
            actions=list(self.actions),
            merged_into=self.merged_into,
        )


def episode_id(first: SeriesKey, period: int) -> str:
    return hashlib.blake2b(msgspec.json.encode([first, period]), digest_size=8).hexdigest()
