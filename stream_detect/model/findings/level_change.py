"""A lasting change in the level of a series, as the engine reports it to the episodes."""

from typing import NamedTuple

from stream_detect.model.series import SeriesKey


class LevelChange(NamedTuple):
    """A series whose counts have stayed above or below their earlier level for months.

    Attributes:
        since: The first period at the changed level.
        through: The last period whose count shows the change.
        cases: The cases from `since` through `through`.
        expected: The cases that the earlier level would have given in those periods.
        learnt: Whether the baselines take the changed level as normal from this close on. That is reported at one close
            only. Before it, a rise is reported at every close at which it has lasted for at least 8 weeks.
        returns: Whether the change undoes a step of the last five years. A rise does so if it stays within the normal
            level from which the series fell, and a fall if it ends at the level from which the series rose.
    """

    series: SeriesKey
    since: int
    through: int
    cases: int
    expected: float
    learnt: bool
    returns: bool = False
