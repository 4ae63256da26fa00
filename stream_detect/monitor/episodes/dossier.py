"""All that is kept of one episode. Its fields are part of the stored format."""

import hashlib

import msgspec
from msgspec import Struct

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Action, Episode, Severity, Status, Verdict
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.course import Course, combined
from stream_detect.monitor.episodes.severity import rate

_REGIONS_NAMED = 2000  # keeps an event within a Kafka message


class Told(Struct, frozen=True, array_like=True):
    """How large the episode was when it last opened or escalated."""

    severity: Severity
    excess: float
    regions: int


class Dossier(Struct, kw_only=True, omit_defaults=True):
    id: str
    condition: str
    confirmed: Course | None = None  # the closed periods
    early: Course | None = None  # the open one
    told: Told | None = None
    revision: int = 0
    quiet: int = 0  # assessed periods since its last alarm
    paged: int | None = None
    resolved: int | None = None
    merged_into: str | None = None
    seen: bool = False
    verdict: Verdict | None = None
    actions: list[Action] = []

    @property
    def course(self) -> Course:
        courses = [course for course in (self.confirmed, self.early) if course]
        return combined(courses) if courses[1:] else courses[0]

    @property
    def status(self) -> Status:
        return "resolved" if self.resolved else "closed" if self.verdict else "acknowledged" if self.seen else "open"

    def series(self) -> list[SeriesKey]:
        return [SeriesKey(self.condition, member.region, member.strata) for member in self.course.members]

    def episode(self, calendar: Calendar) -> Episode:
        course = self.course
        rating, regions = rate(course), course.regions()
        return Episode(
            id=self.id,
            revision=self.revision,
            condition=self.condition,
            status=self.status,
            severity=rating.severity,
            grounds=rating.grounds,
            opened=calendar.label(course.first),
            opened_date=calendar.first_date(course.first),
            last_alarm=calendar.label(course.last),
            resolved=None if self.resolved is None else calendar.label(self.resolved),
            paged=None if self.paged is None else calendar.label(self.paged),
            provisional=self.early is not None,
            regions=regions[:_REGIONS_NAMED],
            region_count=len(regions) - (TOTAL in regions),
            methods=course.methods,
            cases=sum(load.cases for load in course.distinct_loads),
            expected=sum(load.expected for load in course.distinct_loads),
            evidence=rating.evidence,
            peak=course.peak,
            latest=course.latest,
            verdict=self.verdict,
            actions=list(self.actions),
            merged_into=self.merged_into,
        )


def episode_id(first: SeriesKey, period: int) -> str:
    return hashlib.blake2b(msgspec.json.encode([first, period]), digest_size=8).hexdigest()
