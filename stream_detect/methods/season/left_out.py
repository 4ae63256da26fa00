"""Choose the alarms whose counts stay out of a refit.

An outbreak must not raise the baseline, so its periods are left out. But if every alarm were left out, a lasting rise
would never be learnt, and the series would alarm for ever.
"""

import numpy as np

from stream_detect.methods.base import Ints, LevelSteps
from stream_detect.model.calendar import Calendar

# A run of alarms counts as a lasting rise after this many weeks, which gives the search for steps the first chance.
_LASTING_WEEKS, _LONGEST_GAP_WEEKS = 30, 4
_SERIES_APART = 1 << 32  # This is more than the number of any period.


def still_left_out(alarms: Ints, steps: LevelSteps, calendar: Calendar) -> Ints:
    """Return the alarms that belong neither to a step that has been learnt, nor to a run of many months.

    Each row of `alarms` is a period and a series.
    """
    if not len(alarms):
        return alarms
    alarms, week = alarms[np.lexsort(alarms.T)], 7 // calendar.period_days
    times = alarms[:, 1] * _SERIES_APART + alarms[:, 0]
    # Each step adds 1 at its first alarm, and takes it away after its last.
    edges = np.zeros(len(times) + 1, dtype=np.int64)
    for periods, change in ((steps.since, 1), (steps.learnt, -1)):
        np.add.at(edges, np.searchsorted(times, steps.column * _SERIES_APART + periods), change)
    outside_steps = edges.cumsum()[:-1] == 0
    alarms, times = alarms[outside_steps], times[outside_steps]
    run = np.cumsum(np.diff(times, prepend=times[:1]) > _LONGEST_GAP_WEEKS * week)
    lengths = times[np.searchsorted(run, run, "right") - 1] - times[np.searchsorted(run, run)] + 1
    return np.asarray(alarms[lengths < _LASTING_WEEKS * week])
