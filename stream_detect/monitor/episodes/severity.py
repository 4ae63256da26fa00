"""Rate how much an episode matters. The severity decides whether it pages.

The strength of the evidence gives a first severity. The rarity of that evidence then sets a ceiling, so that a
condition whose counts are always uneven does not flood the person on call. Seasons, fixed rules and new levels are
rated by what they are. docs/episodes.md gives the same rules, and says how often chance reaches each severity.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from stream_detect.model.assessment import INTENSITIES
from stream_detect.model.episode import SEVERITIES, Severity
from stream_detect.model.findings.local_rise import LocalRise
from stream_detect.model.series import TOTAL
from stream_detect.monitor.episodes.summary import AlarmSummary, LevelNote

_LOW, _MEDIUM, _HIGH, _CRITICAL = range(4)
EVIDENCE_STEPS = (1.75, 2.5, 3.5)  # Each step that the evidence reaches earns a point.
# Each step earns a point if the cases meet one of its pairs: that many above the expected count, and that many times
# the expected count. The pair (4, 10.0) is for a rare disease.
_EXCESS_STEPS = (((10, 1.2), (4, 10.0)), ((30, 2.0),))
_POINTS_NEEDED = (2, 3, 5)  # An episode needs these points to be medium, high and critical.
# Where nearly nothing is expected, one household makes a high score, so a high severity also needs this excess.
_LEAST_EXCESS_TO_BE_HIGH = 4.0
_STRONG_RISE = (4.2, 6.0)  # A local rise with this statistic and this excess is high, whatever its points.
# A rise with this statistic, this excess and this many times the expected count has no ceiling.
_OVERWHELMING_RISE = (10.0, 30.0, 3.0)
# Evidence may be medium, high and critical if it comes at most this many times as often as `pages_a_year`.
_TIMES_ALLOWED = (4.0, 1.0, 0.25)
# Chance may use up only this share of them, so that a quiet condition does not fill `pages_a_year` with noise.
_SHARE_FOR_CHANCE = 1 / 3


class Rating(NamedTuple):
    """An episode's severity, the two figures that it mainly rests on, and its grounds in words.

    The `notes` are those of the grounds that the figures in a message do not already give.
    """

    severity: Severity
    evidence: float
    excess: float
    grounds: list[str]
    notes: list[str]


def ceiling_of(rise: LocalRise, pages_a_year: float) -> Severity:
    """Return the highest severity that a rise as frequent as this one may have."""
    statistic, excess, times = _OVERWHELMING_RISE
    if rise.statistic >= statistic and rise.cases >= max(rise.expected + excess, times * rise.expected):
        return SEVERITIES[_CRITICAL]
    times_a_year = max(rise.rarity.times_a_year, rise.rarity.by_chance / _SHARE_FOR_CHANCE)
    return SEVERITIES[sum(times_a_year <= allowed * pages_a_year for allowed in _TIMES_ALLOWED)]


def rate_severity(summary: AlarmSummary) -> Rating:
    """Rate an episode by its alarms. An alarm that rests on a backlog earns no points."""
    members = (member for member in summary.members if member.role == "evidence")
    strongest = max(members, key=lambda member: member.evidence)
    trusted = [each for each in summary.distinct_cases if not each.backlog]
    cases, expected = sum(each.cases for each in trusted), sum(each.expected for each in trusted)
    is_whole, grounds = TOTAL in summary.place, []
    if trusted and summary.peak.expected is not None:
        grounds.append(f"{cases:,} case{'s' * (cases != 1)} where {expected:,.1f} were expected")
    if summary.intensity:
        level = _LOW if not is_whole else _CRITICAL if summary.intensity == len(INTENSITIES) else _HIGH
    elif summary.agreeing and not (summary.rule and summary.peak.expected is None):
        level = _level_of_evidence(summary, strongest.evidence, cases, expected)
        (*others, last), alarms = summary.agreeing, len(strongest.periods)
        over_alarms = f" over {alarms} alarms" if alarms > 1 else ""
        grounds.append(f"a score of {strongest.evidence:.1f}{over_alarms}, where 1 is the threshold")
        grounds.append(f"{', '.join(others)} and {last} agree" if others else f"only {last} alarms")
    else:  # There is no statistical evidence, but only a backlog, a rule or a new level.
        level = _MEDIUM if summary.level and is_whole else _LOW
    if summary.cluster:
        grounds.append(f"a cluster of {summary.cluster.description}")
    if summary.latest.backlog:
        grounds.append(f"the alarm of {summary.latest.period} {summary.latest.backlog}")
    severity, notes = SEVERITIES[max(level, _HIGH) if summary.rule else level], list(_notes(summary))
    return Rating(severity, strongest.evidence, cases - expected, [*notes, *grounds], notes)


def _level_of_evidence(summary: AlarmSummary, evidence: float, cases: int, expected: float) -> int:
    excess_points = sum(
        any(cases >= max(expected + above, times * expected) for above, times in step) for step in _EXCESS_STEPS
    )
    points = bisect_right(EVIDENCE_STEPS, evidence) + excess_points + (len(summary.agreeing) > 1)
    level = bisect_right(_POINTS_NEEDED, points)
    if (rise := summary.rise) and rise.reaches(_STRONG_RISE[0]) and rise.cases - rise.expected >= _STRONG_RISE[1]:
        level = max(level, _HIGH)
    if cases - expected < _LEAST_EXCESS_TO_BE_HIGH or summary.returning:
        level = min(level, _MEDIUM)
    return min(level, SEVERITIES.index(summary.ceiling or "critical"))


def _notes(summary: AlarmSummary) -> Iterator[str]:
    if summary.rule:
        yield f"it {summary.rule}"
    if summary.intensity:
        yield f"the season has begun, and has reached {INTENSITIES[summary.intensity - 1]} intensity"
    elif summary.level:
        yield _describe_level(summary.level)
    elif summary.returning:
        yield "the counts are returning to a level of recent years"
    elif summary.rise and TOTAL not in summary.place and not summary.rule:
        yield summary.rise.rarity.description
    if summary.latest.late and not summary.rule:
        yield f"cases of {summary.latest.period} came late, after it had closed"


def _describe_level(level: LevelNote) -> str:
    counts = f"since {level.since} the counts have been {level.factor:.2g} times their earlier level"
    if not level.learnt:
        return (
            f"{counts}, and after {level.weeks} weeks the baselines are absorbing this rise as normal, "
            "unless it is confirmed as an outbreak"
        )
    back = ", as they were in earlier years" if level.returns else ""
    return f"{counts}{back}, and the baselines now take this as normal"
