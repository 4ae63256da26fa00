"""Apply the verdicts of a file to a replay, at the closes at which the monitor had them."""

from collections.abc import Mapping, Sequence
from copy import copy

from stream_detect.model.episode import MAX_ACTIONS, Action
from stream_detect.model.errors import quote, warn
from stream_detect.model.responses.verdicts import DatedVerdict, VerdictHistory, all_excess
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.tracker import apply_action
from stream_detect.monitor.episodes.verdicts import VerdictTracker, surviving_episode
from stream_detect.monitor.replay import Replay

_GIVEN_BY = "the verdicts file"


class ReplayedVerdicts:
    """Keeps the file's excess out of the replay's baselines, and gives the replay's episodes their verdicts.

    The excess comes from the file for as long as the file is complete, so the assessments are the monitor's even if the
    episodes differ, as they do after a mute. From then on, a confirmed episode gains excess as it would in a monitor.
    """

    def __init__(self, histories: Sequence[VerdictHistory], replay: Replay) -> None:
        self._replay = replay
        self._given = [copy(history) for history in histories]
        self._tracker = VerdictTracker(self._given)
        self._waiting = [(history, verdict) for history in self._given for verdict in history.verdicts]
        self._waiting.sort(key=lambda pair: (pair[1].first_close, pair[1].at))
        self._unmatched: set[str] = set()
        self._confirmed_excess = replay.engine.count_matrix.confirmed_excess
        self._confirmed_excess.replace(all_excess(self._given))

    def follow_close(self, records: Mapping[str, EpisodeRecord], period: int) -> None:
        """Apply the verdicts that came before the next close. `records` holds all episodes so far, by id."""
        self._tracker.follow_close(records, period)
        waiting, self._waiting = self._waiting, []
        for history, verdict in waiting:
            # A verdict on an early alarm waits for the close that opens its episode in the replay.
            if verdict.first_close > period + 1 or verdict.period > period:
                self._waiting.append((history, verdict))
            elif record := _find_episode(history.episode, verdict, records):
                self._apply(history, verdict, record, period)
            elif verdict.kind != "merged":
                self._unmatched.add(history.episode)
        if self._tracker.changed:
            self._confirmed_excess.replace(all_excess(self._tracker.histories.values()))
            self._tracker.changed.clear()
        if period == self._replay.last:
            self._warn_of_mismatches()

    def _apply(self, history: VerdictHistory, verdict: DatedVerdict, record: EpisodeRecord, period: int) -> None:
        histories = self._tracker.histories
        if record.id not in histories and histories.get(history.episode) is history:
            histories[record.id] = histories.pop(history.episode)
        if verdict.kind == "merged":
            return
        if len(record.actions) < MAX_ACTIONS and (record.verdict or verdict.kind != "reopened"):
            apply_action(record, Action(verdict.kind, _GIVEN_BY, verdict.at), period, self._replay.settings.calendar)
        if period > history.complete_through:  # The file does not say what this verdict does to the excess.
            self._tracker.add_verdict(record, verdict.kind, verdict.at, period + 1)

    def _warn_of_mismatches(self) -> None:
        if self._unmatched:
            warn(
                f"no episode of this replay matches the verdicts on {len(self._unmatched):,} of the file's episodes, "
                f"such as {quote(min(self._unmatched))}. Any excess that the file lists for them still applies."
            )
        due = {each.series for each in all_excess(self._given) if each.period <= self._replay.last}
        if unknown := due.difference(self._replay.engine.count_matrix.series_index.keys):
            warn(
                f"the reports lack {len(unknown):,} of the series whose excess the verdicts file lists, such as "
                f"{quote(', '.join(min(unknown).codes))}. That excess has no effect."
            )


def _find_episode(name: str, verdict: DatedVerdict, records: Mapping[str, EpisodeRecord]) -> EpisodeRecord | None:
    """Return the episode that holds the verdict's alarm, or else the one with the same id.

    An episode is named after its first alarm, so it can have another id in a monitor that raised early alarms.
    """
    condition, region, strata = verdict.series
    for record in records.values():
        members = record.summary.members if record.condition == condition else ()
        if any((each.region, each.strata) == (region, strata) and verdict.period in each.periods for each in members):
            return surviving_episode(record, records)
    return surviving_episode(records[name], records) if name in records else None
