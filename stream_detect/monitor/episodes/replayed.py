"""Find the episodes of a whole replay, in which no alarm is early, and the only actions are verdicts from a file."""

from collections.abc import Sequence

from stream_detect.model.assessment import Assessments
from stream_detect.model.findings.ranking import Ranking
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.replayed_verdicts import ReplayedVerdicts
from stream_detect.monitor.episodes.signals import gather_signals
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from stream_detect.monitor.ranking import rank


class ReplayedEpisodes:
    """Collects the episodes of a replay. Call `add` for each closed period, and then read `records`.

    With `verdicts`, each period must be added before the next one closes, because its excess may stay out of that one.
    """

    def __init__(self, settings: ResolvedSettings, verdicts: ReplayedVerdicts | None = None) -> None:
        self._settings = settings
        self._verdicts = verdicts
        self._tracker = EpisodeTracker(settings, has_events=False)
        self._last: tuple[Sequence[Assessments], int] = [], 0

    def add(self, blocks: Sequence[Assessments], period: int) -> None:
        """Take in all detectors' assessments of the next period."""
        self._tracker.add_closed_period(gather_signals(blocks, period, self._settings))
        if self._verdicts:
            self._verdicts.follow_close(self._tracker.changed, period)
        self._last = blocks, period

    @property
    def records(self) -> list[EpisodeRecord]:
        """The episodes so far, in the order in which they opened."""
        return listed_episodes(list(self._tracker.changed.values()))

    @property
    def ranking(self) -> Ranking:
        """The series that stood out in the last period."""
        return rank(*self._last, self._settings.strata)


def listed_episodes(records: Sequence[EpisodeRecord]) -> list[EpisodeRecord]:
    """Return the episodes to list, by the period in which they opened. A merged one is listed only if it had paged."""
    kept = (record for record in records if record.paged or not record.merged_into)
    return sorted(kept, key=lambda record: (record.summary.first, record.condition, record.id))
