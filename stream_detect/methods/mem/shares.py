"""Let `mem` watch a share, by scaling each week's count to the usual denominator of its series."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stream_detect.methods.base import Floats, History, Ints


def usual_denominators(history: History, columns: Ints) -> Floats:
    """Return each series' mean denominator in the last year. It is NaN if there was none."""
    known = history.population(np.arange(history.period - 52, history.period), columns)
    weeks = np.count_nonzero(known > 0, axis=0)
    return np.asarray(np.nansum(known, axis=0) / np.where(weeks > 0, weeks, np.nan))


def at_usual_denominators(history: History) -> History:
    """Return the history with the counts that its shares would have given if the denominators had been as usual."""

    def scaled(counts: Callable[[Ints, Ints], Floats]) -> Callable[[Ints, Ints], Floats]:
        return lambda periods, columns: (
            counts(periods, columns) / history.population(periods, columns) * usual_denominators(history, columns)
        )

    return replace(history, counts=scaled(history.counts), reported=scaled(history.reported))
