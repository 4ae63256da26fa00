"""What is known of one hospital visit, and the reports that say so.

A visit has one report for each syndrome, with a count of 1 or 0. Each message states some *facts*, and has a *stamp*
that orders it among the visit's messages. A visit keeps the latest stamp of each fact, so messages merge to the same
in any order, and one that leaves a field out changes nothing about it. The latest stamp leads the revision, so the
ledger keeps the best-informed report, whichever it gets last.
"""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.model.report import Report
from stream_detect.model.settings.resolved import ResolvedSettings

EVENTS = ("A04", "A01", "A08", "A03")  # registration, admission, update, discharge: their order within one instant

# A fact is a field and a value. `complaint` and `diagnoses` state their syndromes, and an empty value for being there.
DATE, REGION, SOURCE, COMPLAINT, DIAGNOSES = "date", "region", "source", "#complaint", "#diagnoses"
# Where cases count on their report date, `#matched SYNDROME=DAY` for each day on which a message had the syndrome.
MATCHED = "#matched"

_TICKS = 100  # in a second
_SEQUENCE = 1000
_MESSAGES = 1000


class Visit(NamedTuple):
    """One message, or several merged. It holds no personal data beyond the region and the strata."""

    id: str  # a keyed hash
    facts: Mapping[str, int]  # by `field=value`, the stamp of the last message that stated it
    messages: int = 1

    @property
    def stamp(self) -> int:
        return max(self.facts.values())

    def merged(self, other: "Visit") -> "Visit":
        facts = {**self.facts, **{fact: max(stamp, self.facts.get(fact, 0)) for fact, stamp in other.facts.items()}}
        return Visit(self.id, facts, self.messages + other.messages)


def stamp_of(sent: dt.datetime, event: str, sequence: int) -> int:
    """Orders by time, then event, then the last digits of a running number. A double holds it exactly."""
    return (round(sent.timestamp() * _TICKS) * len(EVENTS) + EVENTS.index(event)) * _SEQUENCE + sequence % _SEQUENCE


def visit_reports(visit: Visit, syndromes: Syndromes, settings: ResolvedSettings, today: dt.date) -> list[Report]:
    """A report for each syndrome that the visit is known to have, or known not to have."""
    facts = visit.facts
    latest = dict(fact.split("=", 1) for fact in sorted(facts, key=lambda fact: (facts[fact], fact)))
    sent = dt.datetime.fromtimestamp(visit.stamp // (_SEQUENCE * len(EVENTS) * _TICKS), dt.UTC)
    date, region = latest[DATE], latest.get(REGION)
    last_day = settings.calendar.date_of(sent).isoformat()
    order = visit.stamp * _MESSAGES + min(visit.messages, _MESSAGES) - 1
    reports = []
    for syndrome in syndromes.definitions:
        if (count := _count(facts, syndrome.name, by_words=bool(syndrome.words))) is None:
            continue
        # Counted on its last message's day, a visit would be a new case on every day that it is updated.
        matched = (fact.partition("=")[2] for fact in facts if count and fact.startswith(f"{MATCHED} {syndrome.name}="))
        report_date = max(date, min(min(matched, default=last_day), today.isoformat()))
        # Of two reports that tie in all else, the one that counts the visit wins.
        report = Report(f"{visit.id}-{syndrome.name}", syndrome.name, date, None, report_date, count)
        report.revision = 2 * order + count
        if count:
            report.region, report.source = region, latest[SOURCE]
            report.strata = {name: latest[name] for name in settings.strata if name in latest} or None
        elif region in settings.regions and not settings.strata:
            # Any report opens its series. So a zero names one that exists anyway, or else the one that all zeros share.
            report.region = region
        reports.append(report)
    return reports


def _count(facts: Mapping[str, int], syndrome: str, *, by_words: bool) -> int | None:
    """None where a zero might withdraw a count whose grounds were in a message that is not known here."""
    for field in (COMPLAINT, DIAGNOSES):
        if facts.get(f"{field}={syndrome}", -1) == facts.get(f"{field}="):
            return 1
    grounds = f"{COMPLAINT if by_words else DIAGNOSES}="
    return 0 if grounds in facts or f"{DIAGNOSES}={syndrome}" in facts else None
