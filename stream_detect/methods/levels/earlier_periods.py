"""Work out from a series' steps what level it had in each earlier period, so that a baseline can allow for it."""

import numpy as np

from stream_detect.methods.base import Floats, Ints, LevelSteps
from stream_detect.methods.numerics.compiled import kernel


def relative_levels(steps: LevelSteps, periods: Ints, columns: Ints) -> Floats | None:
    """Return the level of each period relative to the present one, or None if none of these series has a step.

    Steps are dated to the week, so the level is NaN in the week before `since`, and in the 6 days from it on.
    The periods and the columns must be in rising order.

    >>> steps = LevelSteps(column=np.array([0]), since=np.array([12]), learnt=np.array([40]), factor=np.array([4.0]))
    >>> relative_levels(steps, np.arange(10, 14), np.array([0]))[:, 0].tolist()
    [0.25, nan, 1.0, 1.0]
    """
    if not steps.column.size or not columns.size:
        return None
    places = np.searchsorted(columns, steps.column).clip(max=len(columns) - 1)
    chosen = np.flatnonzero((columns[places] == steps.column) & (steps.since + steps.week > periods[0]))
    if not chosen.size:
        return None
    chosen = chosen[np.argsort(-steps.since[chosen], kind="stable")]
    rows = np.searchsorted(periods, steps.since[chosen] + np.array([[-steps.week], [0], [steps.week - 1]]))
    levels = np.empty((len(periods), len(columns)))
    _fill(levels, np.ones(len(columns)), places[chosen], steps.factor[chosen], *rows)
    return levels


@kernel
def _fill(levels: Floats, level: Floats, column: Ints, factor: Floats, first: Ints, since: Ints, end: Ints) -> None:
    """Go back through the periods, and undo each step on the way. The latest step is given first.

    A step has the row `since`, and the rows from `first` to before `end` are too near to it to have a level.
    """
    step = 0
    for row in range(len(levels) - 1, -1, -1):
        while step < len(since) and since[step] > row:
            level[column[step]] /= factor[step]
            step += 1
        for each in range(len(level)):
            levels[row, each] = level[each]
    for step in range(len(since)):
        for row in range(first[step], end[step]):
            levels[row, column[step]] = np.nan
