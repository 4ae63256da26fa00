"""Every episode of a replay, in which nobody acts and no alarm is early."""

from collections.abc import Sequence

from stream_detect.model.assessment import Assessments
from stream_detect.model.ranking import Ranking
from stream_detect.model.setup import Setup
from stream_detect.monitor.episodes.book import Book
from stream_detect.monitor.episodes.dossier import Dossier
from stream_detect.monitor.episodes.signals import gather
from stream_detect.monitor.ranking import rank


class Chronicle:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._book = Book(setup)
        self._last: tuple[Sequence[Assessments], int] = [], 0

    def add(self, blocks: Sequence[Assessments], period: int) -> None:
        """All detectors' assessments of the next period."""
        self._book.close(gather(blocks, period, self._setup))
        self._last = blocks, period

    @property
    def dossiers(self) -> list[Dossier]:
        return standing(list(self._book.changed.values()))

    @property
    def ranking(self) -> Ranking:
        return rank(*self._last, self._setup.strata)


def standing(dossiers: Sequence[Dossier]) -> list[Dossier]:
    """By the period in which they opened. One that was merged into another counts only if it had paged."""
    kept = (dossier for dossier in dossiers if dossier.paged or not dossier.merged_into)
    return sorted(kept, key=lambda dossier: (dossier.course.first, dossier.condition, dossier.id))
