"""The detector of `method = "mem"`, which marks the weeks of a season and their intensity."""

import numpy as np

from stream_detect.methods.base import Forecast, History, State
from stream_detect.methods.mem.method import DefaultMemOptions, MemForecast
from stream_detect.methods.mem.seasonality import have_epidemic_season
from stream_detect.methods.mem.shares import at_usual_denominators
from stream_detect.model.assessment import OK, Assessments
from stream_detect.model.series import TOTAL
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.detector import Detector
from stream_detect.monitor.level_changes import LevelChanges

_WEEKS_BETWEEN_CHECKS = 4
_CHOSEN, _CHECKED = "chosen totals", "number of totals checked"
_OVER = "the count is above upper, but the season is over"


class SeasonDetector(Detector):
    """Runs the Moving Epidemic Method, and gives each alarm a reason that names its intensity.

    A detector that the settings list watches every series of its conditions. The default one watches only the overall
    totals that have an epidemic season. It looks for them every few weeks, and never drops one that it has chosen.
    """

    def __init__(
        self, options: DetectorSettings, settings: ResolvedSettings, count_matrix: CountMatrix, levels: LevelChanges
    ) -> None:
        super().__init__(options, settings, count_matrix, levels)
        self._totals_to_check = _Totals(options, settings, count_matrix, levels) if options.runs_where_needed else None
        self._chosen: list[int] = []  # These are columns of `_totals_to_check`, in the order of their choice.
        self._checked = 0
        self._last_forecast: Forecast | None = None

    @property
    def state(self) -> State:
        """The method's state, together with the default detector's choice of series."""
        choice = {_CHOSEN: np.array(self._chosen, dtype=np.int64), _CHECKED: np.array(self._checked)}
        return self.method.state | (choice if self._totals_to_check else {})

    @state.setter
    def state(self, state: State) -> None:
        self.method.state = {name: array for name, array in state.items() if name not in (_CHOSEN, _CHECKED)}
        if _CHOSEN in state:
            self._chosen, self._checked = state[_CHOSEN].tolist(), int(state[_CHECKED])

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        if self._totals_to_check:
            self._choose(self._totals_to_check, period)
            if not self._chosen:
                return None
        block = super().assess(period, current)
        if block and isinstance(forecast := self._last_forecast, MemForecast):
            for index in block.alarm_indices():
                text = forecast.describe(index, int(block.figures["statistic"][index]))
                block.reason[index] = "; ".join(filter(None, [text, block.reason[index]]))
            above = (block.figures["count"] > block.figures["upper"]) & (block.figures["score"] > 0)
            block.reason[above & (block.status == OK)] = _OVER
        return block

    def _choose(self, totals: "_Totals", period: int) -> None:
        """Choose the totals that have an epidemic season. A new total is checked at once, and the others when due."""
        first = self._checked if period % (_WEEKS_BETWEEN_CHECKS * self.span) else 0
        self._checked = len(totals.rows())
        if columns := sorted(set(range(first, self._checked)).difference(self._chosen)):
            history = totals.history(period)
            history = at_usual_denominators(history) if self.options.watches_share else history
            found = have_epidemic_season(history, np.array(columns))
            self._chosen += np.array(columns)[found].tolist()

    def _forecast(self, history: History) -> Forecast:
        self._last_forecast = super()._forecast(history)
        return self._last_forecast

    def _take_in_new_series(self) -> None:
        if self._totals_to_check:
            rows = self._totals_to_check.rows()
            self._watch([rows[column] for column in self._chosen[len(self._series) :]])
        else:
            super()._take_in_new_series()


class _Totals(Detector):
    """Gives the history of the overall totals among which the default detector of seasons chooses."""

    def rows(self) -> list[int]:
        """Return the row of each total in the count matrix, in the order of the history's columns."""
        self._take_in_new_series()
        return self._rows.tolist()

    def _take_in_new_series(self) -> None:
        options, series_index = self.options, self._count_matrix.series_index
        assert isinstance(options, DefaultMemOptions)
        new, self._series_considered = series_index.watched[self._series_considered :], len(series_index.watched)
        rows = [
            row
            for row in new
            if (key := series_index.keys[row]).region == TOTAL
            and set(key.strata) <= {TOTAL}
            and (options.conditions is None or key.condition in options.conditions)
            and key.condition not in options.left_to_others
        ]
        self._watch(rows)
