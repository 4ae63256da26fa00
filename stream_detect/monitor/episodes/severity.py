"""Rate how much an episode matters. The severity decides whether it pages.

An episode earns points for its evidence, for its excess cases and for agreement between detectors. docs/episodes.md
gives the same table, and says how often chance reaches each severity.
"""

from bisect import bisect_right
from typing import NamedTuple

from stream_detect.model.episode import SEVERITIES, Severity
from stream_detect.monitor.episodes.summary import AlarmSummary

_EVIDENCE_STEPS = (1.75, 2.5, 3.5)  # Each step that the evidence reaches earns a point.
# Each step earns a point if the cases meet one of its pairs: that many above the expected count, and that many times
# the expected count. The pair (4, 10.0) is for a rare disease.
_EXCESS_STEPS = (((10, 1.2), (4, 10.0)), ((30, 2.0),))
_POINTS_NEEDED = (2, 3, 5)  # An episode needs these points to be medium, high and critical.
# Where nearly nothing is expected, one household makes a high score, so a high severity also needs this excess.
_LEAST_EXCESS_TO_BE_HIGH = 4.0


class Rating(NamedTuple):
    """An episode's severity, the two figures that it mainly rests on, and its grounds in words."""

    severity: Severity
    evidence: float
    excess: float
    grounds: list[str]


def rate_severity(summary: AlarmSummary) -> Rating:
    """Rate an episode by its alarms. An alarm that rests on a backlog earns no points."""
    strongest = max(summary.members, key=lambda member: member.evidence)
    trusted = [each for each in summary.distinct_cases if not each.backlog]
    cases, expected = sum(each.cases for each in trusted), sum(each.expected for each in trusted)
    evidence_points = bisect_right(_EVIDENCE_STEPS, strongest.evidence)
    excess_points = sum(
        any(cases >= max(expected + above, times * expected) for above, times in step) for step in _EXCESS_STEPS
    )
    agreement_points = int(len(summary.agreeing) > 1)
    level = bisect_right(_POINTS_NEEDED, evidence_points + excess_points + agreement_points)
    if cases - expected < _LEAST_EXCESS_TO_BE_HIGH:
        level = min(level, SEVERITIES.index("medium"))

    grounds = []
    if trusted:
        alarms, (*others, last) = len(strongest.periods), summary.agreeing
        over_alarms = f" over {alarms} alarms" if alarms > 1 else ""
        grounds = [
            f"{cases:,} case{'s' * (cases != 1)} where {expected:,.1f} were expected",
            f"a score of {strongest.evidence:.1f}{over_alarms}, where 1 is the threshold",
            f"{', '.join(others)} and {last} agree" if others else f"only {last} alarms",
        ]
    if summary.cluster:
        grounds.append(f"a cluster of {summary.cluster.description}")
    if summary.latest.backlog:
        grounds.append(f"the alarm of {summary.latest.period} {summary.latest.backlog}")
    return Rating(SEVERITIES[level], strongest.evidence, cases - expected, grounds)
