"""Apply a fixed rule to a bucket: find the windows that its new cases complete, whether they came in time or late."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, History, Ints, Observed, has_reason, no_reasons
from stream_detect.methods.rule import Rule
from stream_detect.model.assessment import ALARM, NOT_ASSESSED, OK, Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.results import add_gap_reasons, figures_of, plural
from stream_detect.monitor.late.arrivals import late_entries

_MOST_WEEKS_LATE = 52


class Window(NamedTuple):
    """The periods in which a series meets a rule.

    Attributes:
        last: The latest of these periods, which has a case. It is before the block's period if that has none.
        span: The number of periods from the window's first case to its last.
        late: The number of its `cases` that came at this close, after their own period had closed.
    """

    last: int
    span: int
    cases: int
    late: int


@dataclass(frozen=True)
class RuleAssessments(Assessments):
    """A rule's assessments. `windows` has the window of each alarm, by the index of its series."""

    windows: Mapping[int, Window] = field(default_factory=dict)


def assess_rule(
    rule: Rule, history: History, rows: Ints, count_matrix: CountMatrix, current: PeriodCounts
) -> RuleAssessments:
    """Return the rule's assessments of the series of `history`, which have these rows in the count matrix.

    An alarm always belongs to the period that closes, even if its cases came late. So it has an id of its own when
    their period has alarmed before, and it can be raised early.
    """
    now, options = history.period, rule.options

    def known(periods: Ints, columns: Ints) -> Floats:
        """Unlike a baseline, a rule counts the known part of an incomplete count, and the cases that have just come."""
        if not len(periods):
            return np.zeros((0, len(columns)))
        return count_matrix.by_period(periods, rows[columns], current)[0].clip(0)

    count, missing = current.count[rows], current.missing[rows]
    forecast = rule.forecast(replace(history, reported=known))
    decision = rule.assess(forecast, Observed(count, current.incomplete[rows], count, np.full(len(rows), True)))
    late, chains, periods = _new_cases(history, rows, count_matrix, current)

    # A window is tried only where it gains a case: at the period that closes, and at each period with late cases.
    gains = {(column, now) for column in np.flatnonzero(decision.alarm).tolist()}
    gains |= {(column, period) for period, cases in late.items() for column in np.flatnonzero(cases > 0).tolist()}
    met: dict[tuple[int, int], Window] = {}
    if gains:
        first, columns = min(period for _, period in gains) + 1 - options.periods, sorted({each for each, _ in gains})
        table = dict(zip(columns, known(np.arange(first, now + 1), np.array(columns)).T, strict=True))
        for column, period in gains:
            for start, last, cases in _windows_holding(table[column], period - first, options.periods):
                came = [each[column] for when, each in late.items() if start <= when - first <= last]
                # A correction that only moves a case within the window brings nothing new.
                if cases >= options.cases and sum(came) + count[column] * (first + last == now) > 0:
                    met[column, period] = Window(first + last, last + 1 - start, cases, max(0, int(sum(came))))
                    break

    # A new case alarms in its own region only, or with `across_regions` in the smallest area that meets the rule.
    windows: dict[int, Window] = {}
    reach = None if options.across_regions else 1
    for chain, period in zip(chains, periods, strict=True) if met else ():
        if found := [column for column in chain[:reach] if (column, period) in met]:
            windows[found[0]] = max(met[found[0], period], windows.get(found[0], Window(0, 0, 0, 0)))

    status, reason = np.full(len(rows), OK, dtype=np.int8), no_reasons(len(rows))
    shown = np.where(missing, np.nan, count)
    add_gap_reasons(reason, shown, current.incomplete[rows] & ~missing, current.silent)
    status[has_reason(reason)] = NOT_ASSESSED
    status[list(windows)] = ALARM
    figures = figures_of(shown, forecast, decision, status != NOT_ASSESSED)
    # The period's own count has no threshold where it does not decide, as in a total or with a late case.
    figures["upper"][decision.alarm != (status == ALARM)] = np.nan
    for column, window in windows.items():
        figures["statistic"][column], figures["score"][column] = window.cases, window.cases / options.cases
        reason[column] = "; ".join(filter(None, [_describe(rule, window, history.calendar), reason[column]]))
    figures["score"][(status == OK) & (figures["score"] >= 1)] = 0
    return RuleAssessments(options.label, now, history.series, figures, status, reason, kind="rule", windows=windows)


def _new_cases(
    history: History, rows: Ints, count_matrix: CountMatrix, current: PeriodCounts
) -> tuple[dict[int, Floats], list[list[int]], list[int]]:
    """Return each column's late cases by period, and then the columns and the period of each entry with new cases.

    An entry's columns are those of its region and of the totals above it, the smallest first.
    """
    entries, now = current.entries, history.period
    column_of = np.full(len(current.count), -1)
    column_of[rows] = np.arange(len(rows))
    new = (entries.period == now) & (entries.count > 0)
    columns, periods, late = column_of[entries.rows[new]], entries.period[new], {}
    if came := late_entries(entries, count_matrix, history.calendar):
        oldest = now - _MOST_WEEKS_LATE * 7 // history.calendar.period_days
        chosen = ~came.is_history & (came.period >= oldest) & (column_of[came.rows] >= 0).any(axis=1)
        for period in np.unique(came.period[chosen]).tolist():
            late[period] = came.by_period(range(period, period + 1), rows, chosen)[0]
        chosen &= came.cases > 0
        columns, periods = np.vstack([columns, column_of[came.rows[chosen]]]), np.append(periods, came.period[chosen])
    watched = (columns >= 0).any(axis=1)
    return (
        late,
        [[each for each in chain if each >= 0] for chain in columns[watched].tolist()],
        periods[watched].tolist(),
    )


def _windows_holding(counts: Floats, position: int, length: int) -> Iterator[tuple[int, int, int]]:
    """Yield each window around a position, latest first, as its first and last position with a case and its cases."""
    with_cases: Sequence[int] = np.flatnonzero(counts).tolist()
    for last in reversed([each for each in with_cases if position <= each < position + length]):
        start = next(each for each in with_cases if each > last - length)
        yield start, last, int(counts[start : last + 1].sum())


def _describe(rule: Rule, window: Window, calendar: Calendar) -> str:
    stated = f"{plural(rule.options.cases, 'case')} in {plural(rule.options.periods, calendar.period)}"
    first, last = calendar.label(window.last + 1 - window.span), calendar.label(window.last)
    when = f"in {last}" if window.span == 1 else f"from {first} to {last}"
    late = f", of which {window.late:,} came late" if window.late else ""
    return f"meets the rule of {stated}: {plural(window.cases, 'case')} {when}{late}"
