"""Write the bulletin of a replay of files."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from stream_detect.model.assessment import NOT_ASSESSED, STATUSES, Assessments
from stream_detect.model.errors import InputWarning
from stream_detect.monitor.coverage import coverage_warnings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.replay import Replay
from stream_detect.web.bulletin.content import BulletinContent
from stream_detect.web.schemas import MapOutlines, MethodOutcome, Situation
from stream_detect.web.views.episodes import EPISODES_SHOWN, by_urgency, codes, sentences
from stream_detect.web.views.monitor import MonitorViews
from stream_detect.web.views.outlines import map_outlines


class Bulletin:
    """This collects the results of a replay. Call `add` after each close, and `html` at the end.

    If it is given `episodes`, `add` passes each period on to them.
    """

    def __init__(self, replay: Replay, episodes: ReplayedEpisodes | None = None) -> None:
        self._replay = replay
        self._episodes = episodes or ReplayedEpisodes(replay.settings)
        self._settings = replay.settings
        self._views = MonitorViews(replay.settings, replay.engine, replay.series_sources)
        self._last_assessments: Sequence[Assessments] = ()

    def add(self, blocks: Sequence[Assessments], period: int) -> None:
        """Add all detectors' assessments of the period that has just closed."""
        self._episodes.add(blocks, period)
        self._views.assessment_history.add(blocks)
        self._views.last, self._last_assessments = period, blocks

    def html(self, title: str, suppress_below: int | None = None, outlines: MapOutlines | None = None) -> str:
        """Return the whole file.

        Args:
            title: The heading of the summary.
            suppress_below: If it is given, the file holds only the summary, and no count under this number.
            outlines: The map to draw. By default, it is that of the replay's settings.
        """
        views, settings, records = self._views, self._settings, self._episodes.records
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # The replay has already warned.
            for bucket in () if views.entry_index.size else self._replay.buckets():
                views.entry_index.add(bucket)
        known = codes(views.rows, settings)
        situation = self._situation(records, known.conditions)
        content = BulletinContent(
            settings, situation, records, known, outlines or map_outlines(settings), suppress_below
        )
        content.add_views(views)
        return content.html(title)

    def _situation(self, records: Sequence[EpisodeRecord], conditions: Sequence[str]) -> Situation:
        calendar, last = self._settings.calendar, self._views.last
        episodes = by_urgency((record for record in records if record.resolved is None), calendar)
        listed = [each.label for each in self._settings.detector if not each.runs_where_needed]
        ran = [block.method for block in self._last_assessments]
        return Situation(
            period=calendar.label(last),
            date=calendar.first_date(last),
            episodes=episodes[:EPISODES_SHOWN],
            episode_count=len(episodes),
            closed_count=sum(episode.status == "closed" for episode in episodes),
            early_alarms=[],
            ranking=self._episodes.ranking.top,
            methods=[self._outcome(name) for name in dict.fromkeys([*listed, *ran])],
            dropped_sources=self._replay.engine.volumes.dropped,
            problems=sentences(coverage_warnings(self._settings, conditions)),
        )

    def _outcome(self, method: str) -> MethodOutcome:
        """Count the statuses at the last close, over all detectors with this name."""
        counts, reasons = np.zeros(len(STATUSES), dtype=np.int64), Counter[str]()
        for block in (block for block in self._last_assessments if block.method == method):
            counts += np.bincount(block.status, minlength=len(STATUSES))
            reasons.update(block.reason[block.status == NOT_ASSESSED].tolist())
        ok, alarm, not_assessed = counts.tolist()
        return MethodOutcome(method, ok, alarm, not_assessed, reasons.most_common(1)[0][0] if reasons else None)
