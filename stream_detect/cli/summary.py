"""The closing lines of a replay, which keep "could not run" from looking like "no outbreak"."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from stream_detect.model.assessment import ALARM, NOT_ASSESSED, Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.series import UNKNOWN

_DROPS_NAMED = 5


@dataclass
class _Outcome:
    first: int
    last: int
    assessed: int = 0
    alarms: int = 0
    not_assessed: int = 0
    latest_reason: str = ""


@dataclass
class Summary:
    calendar: Calendar
    _outcomes: dict[str, _Outcome] = field(default_factory=dict)
    _drops: list[FeedEvent] = field(default_factory=list)

    def add_feed_events(self, events: Iterable[FeedEvent]) -> None:
        self._drops += [event for event in events if event.change == "dropped"]

    def add(self, block: Assessments) -> None:
        outcome = self._outcomes.setdefault(block.method, _Outcome(block.period, block.period))
        skipped = block.reason[block.status == NOT_ASSESSED].tolist()
        outcome.last = block.period
        outcome.assessed += len(block.status) - len(skipped)
        outcome.alarms += sum(int(np.count_nonzero(each.status == ALARM)) for each in (block, *block.earlier))
        outcome.not_assessed += len(skipped)
        if skipped:
            outcome.latest_reason = f"in {self.calendar.label(block.period)}: {Counter(skipped).most_common(1)[0][0]}"

    def lines(self) -> list[str]:
        lines = []
        for method, outcome in self._outcomes.items():
            span = f"{method}, {self.calendar.label(outcome.first)} to {self.calendar.label(outcome.last)}"
            alarms = f"{outcome.alarms:,} alarm{'s' * (outcome.alarms != 1)} in {outcome.assessed:,} assessments"
            skipped = f"{outcome.not_assessed:,} not assessed (last {outcome.latest_reason})"
            if not outcome.assessed:
                lines.append(f"warning: {span}: could not run: {skipped}")
            else:
                lines.append(f"{span}: {alarms}" + (f"; {skipped}" if outcome.not_assessed else ""))
        too_short = all(not each.assessed and "of history" in each.latest_reason for each in self._outcomes.values())
        if lines and too_short and "ears" not in self._outcomes:
            lines.append('A [[detector]] with method = "ears" needs only 9 periods of history by default.')
        return (lines or ["warning: no detector had a series to assess"]) + self._drop_lines()

    def _drop_lines(self) -> list[str]:
        lines = [
            f"data quality: {'the feed' if drop.source == UNKNOWN else f'source {drop.source}'} dropped from "
            f"{drop.since} on: {drop.count:,} cases in {drop.period}, where {drop.expected:,.0f} are usual"
            for drop in self._drops[-_DROPS_NAMED:]
        ]
        earlier = len(self._drops) - len(lines)
        return lines + [f"data quality: {earlier:,} earlier drop{'s' * (earlier != 1)}"] * (earlier > 0)
