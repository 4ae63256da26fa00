"""Run `multiscale` for a caller that reads only the alarms, and whether each series could be assessed.

Most series of a country have too few cases in a week to alarm, whatever their baselines are. The method carries nothing
from one week to the next, so those baselines need not be fitted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Decision, Forecast, History, Ints, LevelSteps, Observed, no_reasons
from stream_detect.methods.multiscale.method import Multiscale
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.monitor.detectors.results import Outcome

FEWEST_SERIES = 50  # With fewer series than this, choosing among them takes longer than fitting all of them.


def decide_alarms_only(method: Multiscale, history: History, observed: Observed) -> Outcome:
    """Return the same alarms and reasons as a full run. A series that is not fitted has no figures."""
    needed = (observed.may_alarm & (observed.count > 0)) | ~method.surely_has_a_baseline(history)
    columns, size = np.flatnonzero(needed), len(needed)
    forecast = method.forecast(_of_columns(history, columns))
    decision = method.assess(forecast, Observed(**{name: each[columns] for name, each in vars(observed).items()}))

    def spread(values: NDArray[Any], elsewhere: float) -> NDArray[Any]:
        whole = np.full(size, elsewhere, dtype=values.dtype)
        whole[columns] = values
        return whole

    (reason := no_reasons(size))[columns] = forecast.reason
    figures: dict[str, Any] = {
        name: spread(values, np.nan)
        for name, values in vars(decision).items()
        if name != "alarm" and values is not None
    }
    return Outcome(
        Forecast(spread(forecast.expected, np.nan), spread(forecast.upper, np.inf), reason),
        Decision(spread(decision.alarm, False), **figures),
        {},
        [],
    )


def _of_columns(history: History, columns: Ints) -> History:
    """Return the history of some of the series, whose columns are in rising order."""

    def level_steps(options: DetectorSettings) -> LevelSteps:
        steps, new_column = history.level_steps(options), np.full(len(history.series), -1)
        new_column[columns] = np.arange(len(columns))
        kept = np.flatnonzero((column := new_column[steps.column]) >= 0)
        return LevelSteps(column[kept], steps.since[kept], steps.learnt[kept], steps.factor[kept], steps.week)

    return replace(
        history,
        series=[history.series[column] for column in columns.tolist()],
        held=history.held[columns],
        counts=lambda periods, chosen: history.counts(periods, columns[chosen]),
        reported=lambda periods, chosen: history.reported(periods, columns[chosen]),
        population=lambda periods, chosen: history.population(periods, columns[chosen]),
        level_steps=level_steps,
    )
