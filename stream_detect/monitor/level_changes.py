"""Find lasting changes in the level of each series, so that baselines can follow them."""

from stream_detect.methods.base import History, Ints, State
from stream_detect.model.assessment import Assessments
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix
from stream_detect.monitor.rolling_weeks import MethodPeriods


class LevelChanges:
    """Each close calls `advance`, then `adjust` for each detector's history, and last `annotate` for its results."""

    name = "level changes"

    def __init__(self, settings: ResolvedSettings, count_matrix: CountMatrix) -> None:
        self.state: State = {}

    def advance(self, period: int) -> None:
        """Look for changes in all periods before this one that have not been looked at yet."""

    def adjust(self, history: History, rows: Ints, steps: MethodPeriods) -> History:
        """Return the history with the levels of its series, which have these rows in the count matrix."""
        return history

    def annotate(self, block: Assessments) -> Assessments:
        """Return the block with `level_changes` and `earlier_levels` filled in."""
        return block
