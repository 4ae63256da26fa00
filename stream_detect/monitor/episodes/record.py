"""The record that holds all that is known of one episode. It is stored in Redis, so the stored names must stay."""

import hashlib

import msgspec
from msgspec import Struct, field

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Action, Episode, EpisodeKind, Severity, Status, Verdict
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.severity import rate_severity
from stream_detect.monitor.episodes.summary import AlarmSummary, combine_summaries

_REGIONS_NAMED = 2000  # This limit keeps an event small enough for a Kafka message.


class EpisodeSize(Struct, frozen=True, array_like=True):
    """How large an episode is: its severity, its excess cases and its number of regions."""

    severity: Severity
    excess: float
    regions: int


class EpisodeRecord(Struct, kw_only=True, omit_defaults=True):
    """The state of one episode. `episode` turns it into the form that is published.

    Attributes:
        confirmed: Its alarms in closed periods.
        early: Its early alarms in the open period.
        announced: Its size when it last opened, escalated or got a verdict. Escalation is measured from this.
        quiet: The number of assessed periods since its last alarm.
        paged: The period in which it first paged.
        resolved: The period in which it ended.
        acknowledged: A person has acted on it since it last paged.
    """

    id: str
    condition: str
    confirmed: AlarmSummary | None = None
    early: AlarmSummary | None = None
    announced: EpisodeSize | None = field(default=None, name="told")
    revision: int = 0
    quiet: int = 0
    paged: int | None = None
    resolved: int | None = None
    merged_into: str | None = None
    acknowledged: bool = field(default=False, name="seen")
    verdict: Verdict | None = None
    actions: list[Action] = []
    kind: EpisodeKind = "outbreak"

    @property
    def summary(self) -> AlarmSummary:
        """All of its alarms, both confirmed and early."""
        summary = combine_summaries(self.confirmed, self.early) if self.early else self.confirmed
        assert summary is not None
        return summary

    @property
    def status(self) -> Status:
        if self.resolved:
            return "resolved"
        return "closed" if self.verdict else "acknowledged" if self.acknowledged else "open"

    def size(self) -> EpisodeSize:
        """Rate the episode as it now stands."""
        rating = rate_severity(summary := self.summary)
        return EpisodeSize(rating.severity, rating.excess, len(set(summary.regions()) - {TOTAL}))

    def series(self) -> list[SeriesKey]:
        """Return the series that have had an alarm in this episode."""
        return [SeriesKey(self.condition, member.region, member.strata) for member in self.summary.members]

    def excess_cases(self) -> list[tuple[SeriesKey, int, float]]:
        """Return the excess of its closed periods as (series, period, cases), with no case counted twice."""
        if self.confirmed is None:
            return []
        peak = self.confirmed.peak
        series = SeriesKey(self.condition, peak.region, tuple(peak.strata.values()))
        return [
            (series, each.period - back, (each.cases - each.expected) / each.span)
            for each in self.confirmed.distinct_cases
            for back in range(each.span)
        ]

    def episode(self, calendar: Calendar) -> Episode:
        """Return the episode in the form that is published and shown."""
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
            cases=sum(each.cases for each in summary.distinct_cases),
            expected=sum(each.expected for each in summary.distinct_cases),
            evidence=rating.evidence,
            peak=summary.peak,
            latest=summary.latest,
            verdict=self.verdict,
            actions=list(self.actions),
            merged_into=self.merged_into,
            cluster=summary.cluster,
            kind=self.kind,
        )


def episode_id(first: SeriesKey, period: int) -> str:
    """Return an id that depends only on the episode's first series and period, so that every run gives the same."""
    return hashlib.blake2b(msgspec.json.encode([first, period]), digest_size=8).hexdigest()
