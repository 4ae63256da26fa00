"""The record that holds all that is known of one episode. It is stored in Redis, so the stored names must stay."""

import hashlib
from collections.abc import Iterator

import msgspec
from msgspec import Struct, field

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Action, Episode, EpisodeKind, Severity, Status, Verdict
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.severity import rate_severity
from stream_detect.monitor.episodes.summary import AlarmSummary, combine_summaries

_REGIONS_NAMED = 2000  # This limit keeps an event small enough for a Kafka message.


class EpisodeSize(Struct, frozen=True, array_like=True):
    """How large an episode is: its severity, its excess cases, its number of regions and a season's intensity."""

    severity: Severity
    excess: float
    regions: int
    intensity: int = 0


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

    @property
    def summary(self) -> AlarmSummary:
        """All of its alarms, both confirmed and early."""
        summary = combine_summaries(self.confirmed, self.early) if self.early else self.confirmed
        assert summary is not None
        return summary

    @property
    def kind(self) -> EpisodeKind:
        summary = self.summary
        if summary.intensity:
            return "season"
        return "new_level" if summary.returning or summary.is_learnt else "outbreak"

    @property
    def status(self) -> Status:
        if self.resolved:
            return "resolved"
        return "closed" if self.verdict else "acknowledged" if self.acknowledged else "open"

    def size(self) -> EpisodeSize:
        """Rate the episode as it now stands."""
        rating = rate_severity(summary := self.summary)
        return EpisodeSize(rating.severity, rating.excess, len(set(summary.regions()) - {TOTAL}), summary.intensity)

    def series(self) -> Iterator[SeriesKey]:
        """Yield the series that have had an alarm in this episode."""
        return (SeriesKey(self.condition, member.region, member.strata) for member in self.summary.members)

    def excess_cases(self) -> list[tuple[SeriesKey, int, float]]:
        """Return the excess of its closed periods as (series, period, cases), with no case counted twice."""
        if self.confirmed is None:
            return []
        return [
            (SeriesKey(self.condition, region, strata), each.period - each.lag - back, excess / each.span)
            for each in self.confirmed.distinct_cases
            for region, strata, excess, _ in self.confirmed.parts_of(each)
            for back in range(each.span)
            if excess > 0
        ]

    def episode(self, calendar: Calendar) -> Episode:
        """Return the episode in the form that is published and shown."""
        summary = self.summary
        rating, regions, place = rate_severity(summary), summary.regions(), summary.place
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
            notes=rating.notes,
            place=place[:_REGIONS_NAMED],
            times_a_year=round(rise.rarity.frequency, 2) if (rise := summary.rise) and TOTAL not in place else None,
        )


def episode_id(first: SeriesKey, period: int) -> str:
    """Return an id that depends only on the episode's first series and period, so that every run gives the same."""
    return hashlib.blake2b(msgspec.json.encode([first, period]), digest_size=8).hexdigest()
