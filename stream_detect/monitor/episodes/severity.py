"""How much an episode matters: points for its evidence, its excess and the agreement between methods.

docs/episodes.md gives the same table, and how often chance reaches each level.
"""

from bisect import bisect_right
from typing import NamedTuple

from stream_detect.model.episode import SEVERITIES, Severity
from stream_detect.monitor.episodes.summary import AlarmSummary

_EVIDENCE = (1.75, 2.5, 3.5)  # a point for each
# So many cases above, and so many times, the expected count. The second way to a point is that of a rare disease.
_EXCESS = (((10, 1.2), (4, 10.0)), ((30, 2.0),))
_LEVELS = (2, 3, 5)  # the points from which it is medium, high and critical
# Where nearly nothing is expected, one household makes a high score.
_LEAST_EXCESS_TO_BE_HIGH = 4.0


class Rating(NamedTuple):
    severity: Severity
    evidence: float
    excess: float
    grounds: list[str]


def rate_severity(summary: AlarmSummary) -> Rating:
    strongest = max(summary.members, key=lambda member: member.evidence)
    sound = [load for load in summary.distinct_loads if not load.backlog]
    cases, expected = sum(load.cases for load in sound), sum(load.expected for load in sound)
    points = bisect_right(_EVIDENCE, strongest.evidence)
    points += sum(any(cases >= max(expected + above, times * expected) for above, times in ways) for ways in _EXCESS)
    points += len(summary.agreeing) > 1
    level = bisect_right(_LEVELS, points)
    if cases - expected < _LEAST_EXCESS_TO_BE_HIGH:
        level = min(level, SEVERITIES.index("medium"))

    grounds = []
    if sound:
        alarms, methods = len(strongest.periods), summary.agreeing
        grounds += [
            f"{cases:,} case{'s' * (cases != 1)} where {expected:,.1f} were expected",
            f"a score of {strongest.evidence:.1f}{f' over {alarms} alarms' * (alarms > 1)}, where 1 is the threshold",
            f"{', '.join(methods[:-1])} and {methods[-1]} agree" if methods[1:] else f"only {methods[0]} alarms",
        ]
    if summary.latest.backlog:
        grounds.append(f"the alarm of {summary.latest.period} {summary.latest.backlog}")
    return Rating(SEVERITIES[level], strongest.evidence, cases - expected, grounds)
