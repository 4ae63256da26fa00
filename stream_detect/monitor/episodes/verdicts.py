"""Date people's verdicts, and keep the excess that stays out of baselines in step with the confirmed episodes."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Mapping

from stream_detect.model.responses.verdicts import CasesByPeriod, DatedVerdict, VerdictHistory, VerdictKind
from stream_detect.model.series import SeriesKey
from stream_detect.monitor.episodes.record import EpisodeRecord


class VerdictTracker:
    """Updates the verdict histories as episodes get verdicts, grow and merge. A worker and a replay both use it.

    A verdict that is only in an episode's record, as earlier releases stored it, has no history and so no effect.

    Attributes:
        histories: The history of each episode that has one, by the episode's id.
        changed: The histories that have changed since the tracker was made, by id. The caller stores these.
    """

    def __init__(self, histories: Iterable[VerdictHistory] = ()) -> None:
        self.histories = {history.episode: history for history in histories}
        self.changed: dict[str, VerdictHistory] = {}

    def add_verdict(self, record: EpisodeRecord, kind: VerdictKind, at: dt.datetime, first_close: int) -> None:
        """Record a verdict that has just been applied to the episode. It takes effect at `first_close`."""
        history = self._add(record, kind, at, first_close)
        history.complete_through = 0
        history.set_excess(_whole_excess(record) if kind == "outbreak" else {}, first_close)

    def follow_merges(self, records: Mapping[str, EpisodeRecord], first_close: int) -> None:
        """Hand the excess of each merged episode to the one that goes on, where a person can still take it back.

        `records` holds the episodes that have changed, by id.
        """
        for record, history in self._with_history(records, first_close):
            if record.merged_into and (cases := history.excess_at(first_close)):
                survivor = surviving_episode(record, records)
                verdicts = history.verdicts + (own.verdicts if (own := self.histories.get(survivor.id)) else [])
                heir = self._add(survivor, "merged", max(each.at for each in verdicts), first_close)
                heir.set_excess(Counter(heir.excess_at(first_close)) | Counter(cases), first_close)
                history.set_excess({}, first_close)
                self.changed[history.episode] = history

    def follow_close(self, records: Mapping[str, EpisodeRecord], period: int) -> None:
        """Bring the excess up to date after a close. `records` holds the episodes that have changed, by id.

        An episode that a merge has left without its verdict keeps the excess that was confirmed, but gains no more.
        """
        self.follow_merges(records, period + 1)
        for record, history in self._with_history(records, period + 1):
            grows = history.confirmed_at(period + 1) and record.verdict == "outbreak"
            may_change = not record.merged_into and (grows or record.kind != "outbreak")
            if may_change and history.set_excess(_whole_excess(record), period + 1):
                self.changed[history.episode] = history

    def _with_history(
        self, records: Mapping[str, EpisodeRecord], first_close: int
    ) -> list[tuple[EpisodeRecord, VerdictHistory]]:
        """Return the episodes that have a history, unless it came from a file that already covers this close."""
        pairs = ((records[name], self.histories[name]) for name in sorted(self.histories.keys() & records.keys()))
        return [(record, history) for record, history in pairs if first_close > history.complete_through + 1]

    def _add(self, record: EpisodeRecord, kind: VerdictKind, at: dt.datetime, first_close: int) -> VerdictHistory:
        history = self.histories.setdefault(record.id, VerdictHistory(record.id, record.condition))
        # An early alarm may yet be withdrawn, so the verdict names an alarm of a closed period if there is one.
        member = max((record.confirmed or record.summary).members, key=lambda member: member.evidence)
        series = SeriesKey(record.condition, member.region, member.strata)
        verdict = DatedVerdict(kind, at, first_close, series, member.periods[0])
        history.verdicts = [*(each for each in history.verdicts if each.first_close <= first_close), verdict]
        self.changed[history.episode] = history
        return history


def surviving_episode(record: EpisodeRecord, records: Mapping[str, EpisodeRecord]) -> EpisodeRecord:
    """Return the episode that holds this one's alarms after all merges."""
    while record.merged_into:
        record = records[record.merged_into]
    return record


def _whole_excess(record: EpisodeRecord) -> CasesByPeriod:
    """Return an outbreak's excess in whole cases. A season or a new level belongs in the baselines, and has none."""
    excess: Counter[tuple[SeriesKey, int]] = Counter()
    # Each series carries its remainder on to its next period. Else a third of a case a day would round to nothing.
    remainders: dict[SeriesKey, float] = {}
    for series, period, cases in sorted(record.excess_cases() if record.kind == "outbreak" else ()):
        due = max(cases, 0.0) + remainders.get(series, 0.0)
        excess[series, period] += round(due)
        remainders[series] = due - round(due)
    return +excess
