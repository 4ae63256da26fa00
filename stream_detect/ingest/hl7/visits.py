"""Merge what the messages of one hospital visit say, and turn the result into reports.

A hospital sends several messages about one visit, and they may arrive in any order. Each message states some *facts*,
which are texts such as `region=53033`. It also has a *rank*, a number that puts the visit's messages in their true
order. A visit keeps the highest rank of each fact. So the order of arrival does not matter, and a message that leaves a
field out changes nothing about that field.

A visit has one report for each syndrome, with a count of 1 or 0. The report's revision grows with the visit's highest
rank, so the ledger keeps the best-informed report, whichever arrives last.
"""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.model.report import Report
from stream_detect.model.settings.resolved import ResolvedSettings

# These events count: registration, admission, update and discharge. Messages of the same instant rank in this order.
EVENTS = ("A04", "A01", "A08", "A03")

# These are the fields of facts, beside the strata. A message with a complaint states `#complaint=`, and also
# `#complaint=SYNDROME` for each syndrome that the complaint matches. Diagnoses and the admit reason are stated in the
# same way.
DATE, REGION, SOURCE = "date", "region", "source"
COMPLAINT, REASON, DIAGNOSES = "#complaint", "#reason", "#diagnoses"
# If cases count on their report date, a message also states `#matched SYNDROME=DAY` with the day on which it was sent.
# If visits are the denominator, every message then also states `#matched =DAY`.
MATCHED = "#matched"

_TICKS_IN_A_SECOND = 100
_SEQUENCE_LIMIT = 1000
_MESSAGE_LIMIT = 1000


class Visit(NamedTuple):
    """What one message, or several merged messages, say about a visit.

    It holds no personal data other than the region and the strata.

    Attributes:
        id: A keyed hash of the facility and the visit number.
        facts: For each `field=value`, the rank of the latest message that stated it.
        message_count: How many messages were merged.
    """

    id: str
    facts: Mapping[str, int]
    message_count: int = 1

    @property
    def rank(self) -> int:
        """Return the rank of the visit's latest message."""
        return max(self.facts.values())

    @property
    def is_blank(self) -> bool:
        """Whether no message has given a complaint, an admit reason or a diagnosis, so that no syndrome can match."""
        return not any(f"{field}=" in self.facts for field in (COMPLAINT, REASON, DIAGNOSES))

    @property
    def source(self) -> str:
        """Return the facility."""
        return next(fact.partition("=")[2] for fact in self.facts if fact.startswith(f"{SOURCE}="))

    def merged(self, other: "Visit") -> "Visit":
        """Return what both know about the same visit. The order of the two does not matter."""
        facts = {**self.facts, **{fact: max(rank, self.facts.get(fact, 0)) for fact, rank in other.facts.items()}}
        return Visit(self.id, facts, self.message_count + other.message_count)


def message_rank(sent: dt.datetime, event: str, sequence: int) -> int:
    """Return a number that orders messages by time, then by event, then by the last digits of their control id.

    A double holds the number exactly, so Redis can use it as a score.
    """
    return (
        round(sent.timestamp() * _TICKS_IN_A_SECOND) * len(EVENTS) + EVENTS.index(event)
    ) * _SEQUENCE_LIMIT + sequence % _SEQUENCE_LIMIT


def visit_reports(visit: Visit, syndromes: Syndromes, settings: ResolvedSettings, today: dt.date) -> list[Report]:
    """Return a report for each syndrome that the visit is known to have, or known not to have.

    If visits are the denominator of a syndrome, every visit has a report for it.
    """
    facts = visit.facts
    latest = dict(fact.split("=", 1) for fact in sorted(facts, key=lambda fact: (facts[fact], fact)))
    sent = dt.datetime.fromtimestamp(visit.rank // (_SEQUENCE_LIMIT * len(EVENTS) * _TICKS_IN_A_SECOND), dt.UTC)
    date, region = latest[DATE], latest.get(REGION)
    last_day = settings.calendar.date_of(sent).isoformat()
    order = visit.rank * _MESSAGE_LIMIT + min(visit.message_count, _MESSAGE_LIMIT) - 1
    reports = []
    for syndrome in syndromes.definitions:
        known = _count(facts, syndrome.name, by_words=bool(syndrome.words))
        in_denominator = settings.wants_denominator(syndrome.name)
        if known is None and f"{REASON}=" not in facts and not in_denominator:
            continue
        count = known or 0
        # Use the first day on which the syndrome matched. Otherwise, each update would be a new case on its own day.
        mark = f"{MATCHED} {syndrome.name if count else ''}="
        matched = (fact.partition("=")[2] for fact in facts if fact.startswith(mark))
        report_date = max(date, min(min(matched, default=last_day), today.isoformat()))
        report = Report(f"{visit.id}-{syndrome.name}", syndrome.name, date, None, report_date, count)
        # Of two reports that tie in all else, the one that counts the visit wins.
        # A zero that is not certain has a revision below all others, so that it withdraws nothing.
        report.revision = order if known is None else 2 * order + count
        report.denominator = 1 if in_denominator else None
        if count or in_denominator:
            report.region, report.source = region, latest[SOURCE]
            report.strata = {name: latest[name] for name in settings.strata if name in latest} or None
        elif region in settings.regions and not settings.strata:
            # Any report creates its series. So a zero names its region only if that series exists anyway.
            report.region = region
        reports.append(report)
    return reports


def _count(facts: Mapping[str, int], syndrome: str, *, by_words: bool) -> int | None:
    """Return 1 if the visit has the syndrome, 0 if it does not, and None if that is not known.

    It is not known if no message seen here has the field that decides it. A zero could then withdraw a count that came
    from a message which was read elsewhere.
    """
    # The admit reason stands in for the complaint of a visit that has none.
    for field in (COMPLAINT if f"{COMPLAINT}=" in facts else REASON, DIAGNOSES):
        # Equal ranks mean that the latest message with this field matched the syndrome.
        if facts.get(f"{field}={syndrome}", -1) == facts.get(f"{field}="):
            return 1
    deciding_field = f"{COMPLAINT if by_words else DIAGNOSES}="
    matched_earlier = any(f"{field}={syndrome}" in facts for field in (COMPLAINT, REASON, DIAGNOSES))
    return 0 if deciding_field in facts or matched_earlier else None
