"""Write the last lines of a replay, so that a detector that could not run does not look like "no outbreak"."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from stream_detect.model.assessment import NOT_ASSESSED, Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.series import UNKNOWN
from stream_detect.monitor.detectors.method_failure import METHOD_FAILED, is_failure
from stream_detect.monitor.detectors.results import plural
from stream_detect.monitor.episodes.record import EpisodeRecord

_DROPS_NAMED = _CONDITIONS_NAMED = 5
_YEARS_FOR_A_RATE = 0.2


@dataclass
class _DetectorTotals:
    first: int
    last: int
    assessed: int = 0
    alarms: int = 0
    not_assessed: int = 0
    latest_reason: str = ""
    left_out: str = ""


@dataclass
class ReplaySummary:
    """Counts what each detector did during a replay, and remembers when a source's reports dropped."""

    calendar: Calendar
    _totals: dict[str, _DetectorTotals] = field(default_factory=dict)
    _assessed: set[int] = field(default_factory=set)  # Some series was assessed in each of these periods.
    _drops: list[FeedEvent] = field(default_factory=list)

    def add_feed_events(self, events: Iterable[FeedEvent]) -> None:
        self._drops += [event for event in events if event.change == "dropped"]

    def add(self, block: Assessments) -> None:
        """Count one detector's assessments of one period."""
        totals = self._totals.setdefault(block.method, _DetectorTotals(block.period, block.period))
        skipped = block.reason[block.status == NOT_ASSESSED].tolist()
        totals.last = block.period
        totals.assessed += len(block.status) - len(skipped)
        totals.alarms += sum(len(each.alarm_indices()) for each in (block, *block.earlier))
        totals.not_assessed += len(skipped)
        if len(skipped) < len(block.status):
            self._assessed.add(block.period)
        if block.cases_left_out:
            cases = ", ".join(f"{number:,} of {condition}" for condition, number in block.cases_left_out.items())
            totals.left_out = f"in {self.calendar.label(block.period)}, these cases were left out of the scan: {cases}"
        # A failure of the method is the reason to show, even if later periods have others.
        if skipped and (is_failure(skipped[0]) or METHOD_FAILED not in totals.latest_reason):
            totals.latest_reason = f"in {self.calendar.label(block.period)}: {Counter(skipped).most_common(1)[0][0]}"

    def lines(self, episodes: Sequence[EpisodeRecord] | None = None) -> list[str]:
        """Return a line for each detector, any advice, the pages of the episodes, and the latest drops of a source."""
        lines = []
        for method, totals in self._totals.items():
            span = f"{method}, {self.calendar.label(totals.first)} to {self.calendar.label(totals.last)}"
            alarms = f"{totals.alarms:,} alarm{'s' * (totals.alarms != 1)} in {totals.assessed:,} assessments"
            skipped = f"{totals.not_assessed:,} not assessed (last {totals.latest_reason})"
            if not totals.assessed:
                lines.append(f"warning: {span}: could not run: {skipped}")
            else:
                lines.append(f"{span}: {alarms}" + (f"; {skipped}" if totals.not_assessed else ""))
            if totals.left_out:
                lines.append(f"warning: {method}: {totals.left_out}. They are in no region that it can scan.")
        too_short = all(not each.assessed and "of history" in each.latest_reason for each in self._totals.values())
        if lines and too_short and "ears" not in self._totals:
            lines.append('A [[detector]] with method = "ears" needs only 9 periods of history by default.')
        if episodes is not None and self._assessed:
            lines.append(self._pages_line(episodes))
        return (lines or ["warning: no detector had a series to assess"]) + self._drop_lines()

    def _pages_line(self, episodes: Sequence[EpisodeRecord]) -> str:
        """Say how often the whole monitor would have paged, since the pages of many conditions add up."""
        pages = Counter(sorted(each.condition for each in episodes if each.paged))
        line = f"{plural(len(episodes), 'episode')}, of which {pages.total():,} would have paged"
        if (years := len(self._assessed) * self.calendar.period_days / 365.25) < _YEARS_FOR_A_RATE:
            return line
        most = ", ".join(f"{name} {number / years:,.1f}" for name, number in pages.most_common(_CONDITIONS_NAMED))
        return f"{line}: {pages.total() / years:,.1f} pages a year in all" + (f" ({most})" if len(pages) > 1 else "")

    def _drop_lines(self) -> list[str]:
        lines = [
            f"data quality: {'the feed' if drop.source == UNKNOWN else f'source {drop.source}'} dropped from "
            f"{drop.since} on: {drop.count:,} cases in {drop.period}, where {drop.expected:,.0f} are usual"
            for drop in self._drops[-_DROPS_NAMED:]
        ]
        earlier = len(self._drops) - len(lines)
        if earlier:
            lines.append(f"data quality: {earlier:,} earlier drop{'s' * (earlier != 1)}")
        return lines
