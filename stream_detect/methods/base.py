"""The base class of every method, and the records that a method is given and returns.

A method works on many series at once. Every array has one element, or one column, for each series, in the order of
`History.series`.
"""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from stream_detect.model.assessment import AlarmKind
from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.monitor import DetectorSettings

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Reasons = NDArray[np.object_]  # Each element says why a series cannot be assessed, or is None if it can.
State = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class LevelSteps:
    """The lasting changes of level that a baseline allows for. This is not part of the public interface.

    Attributes:
        column: The series of each step, as an index into `History.series`.
        since: The first period at the new level.
        learnt: The period from which baselines allow for the step.
        factor: The new level divided by the one before it.
        week: The number of periods in a week.
    """

    column: Ints
    since: Ints
    learnt: Ints
    factor: Floats
    week: int = 1


NO_STEPS = LevelSteps(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class History:
    """Everything that was known before the period that is being assessed. `Method.forecast` is given one.

    `counts`, `reported` and `population` are functions of two integer arrays, `(periods, columns)`. Each returns a new
    array with one row for each period and one column for each index into `series`. NaN marks a value that is missing,
    or older than the series' history. The functions may be called from several threads.

    Attributes:
        calendar: Turns the number of a period into its dates. `calendar.period` is "week" or "day".
        period: The number of the period that is being assessed. The one before it is `period - 1`.
        series: The `condition`, `region` and `strata` of each series, with `*` for a total. From one period to the
            next, new series are added at the end, and none is moved or removed.
        held: The number of periods of history that each series has.
        counts: Returns the counts for a baseline, which are NaN in the periods that the detector's `exclude` names.
        reported: Returns the same counts, those of the excluded periods included.
        population: Returns the population, which is also known for `period` itself. If the detector watches the
            share, it returns the denominator instead.
        regions: The `name`, `population` and `neighbours` of each region in the regions file, by its code.
        level_steps: Returns the steps for the options of a method that `follows_levels`. This is not part of the public
            interface.

    >>> history = History.from_counts([[3, 0], [5, 1], [4, np.nan]])
    >>> history.counts(np.array([history.period - 1]), np.array([0]))
    array([[4.]])
    >>> history.latest(2)
    array([[ 5.,  1.],
           [ 4., nan]])
    >>> history.too_short(8)[0]
    'needs 8 weeks of history, holds 3'
    """

    calendar: Calendar
    period: int
    series: Sequence[SeriesKey]
    held: Ints
    counts: Callable[[Ints, Ints], Floats]
    reported: Callable[[Ints, Ints], Floats]
    population: Callable[[Ints, Ints], Floats]
    regions: Mapping[str, Region]
    level_steps: Callable[[DetectorSettings], LevelSteps] = lambda _: NO_STEPS

    @classmethod
    def from_counts(cls, counts: Floats | Sequence[Sequence[float]]) -> "History":
        """Make a weekly history for trying a method out. It starts in 2010-W01, and has no population.

        Args:
            counts: One row for each week, oldest first, and one column for each series.
        """
        calendar, table = Calendar(), np.asarray(counts, dtype=np.float64)
        (weeks, size), first = table.shape, calendar.period_holding(dt.date(2010, 1, 4))

        def read(periods: Ints, columns: Ints) -> Floats:
            if (periods >= first + weeks).any():
                raise IndexError("the counts of this period and later ones are not known yet")
            return np.where(periods[:, None] < first, np.nan, table[np.ix_((periods - first).clip(0), columns)])

        def unknown(periods: Ints, columns: Ints) -> Floats:
            return np.full((len(periods), len(columns)), np.nan)

        series = tuple(SeriesKey("cases", str(column)) for column in range(size))
        return cls(calendar, first + weeks, series, np.full(size, weeks), read, read, unknown, {})

    def latest(self, periods: int) -> Floats:
        """Return the `counts` of all series in the last so many periods, oldest first."""
        return self.counts(np.arange(self.period - periods, self.period), np.arange(len(self.series)))

    def too_short(self, needed: int) -> Reasons:
        """Return a new `Forecast.reason`, which marks each series that has fewer than `needed` periods of history."""
        reason = no_reasons(len(self.series))
        for held in set(self.held[self.held < needed].tolist()):
            reason[self.held == held] = f"needs {needed} {self.calendar.period}s of history, holds {held}"
        return reason


@dataclass(frozen=True)
class Forecast:
    """What the history alone says about the period. `Method.forecast` returns one.

    To pass more arrays on to `Method.assess`, add them as fields of a subclass that is also a frozen dataclass.

    Attributes:
        expected: The count that is expected if there is no outbreak.
        upper: The threshold: a count above it is an alarm. It is NaN if the method has no threshold on the count.
        reason: An array of objects. A text says why the series cannot be assessed, and None says that it can.
            Start from `History.too_short`. A series with a reason is `not_assessed`, whatever its other figures are.

    >>> history = History.from_counts([[3, 0], [5, np.nan]])
    >>> mean, reason = history.latest(2).mean(axis=0), history.too_short(2)
    >>> reason[np.isnan(mean)] = "a count is missing"
    >>> Forecast(expected=mean, upper=2 * mean, reason=reason).reason.tolist()
    [None, 'a count is missing']
    """

    expected: Floats
    upper: Floats
    reason: Reasons


@dataclass(frozen=True)
class Observed:
    """The counts of the period that is being assessed. `Method.assess` is given one.

    Attributes:
        count: The number of cases, or NaN where the count is missing.
        incomplete: True where a part of the count is missing. Such a count can show a rise, but cannot rule one out.
        recent_cases: The cases in the periods that the detector's `min_cases` looks at, this one included.
        may_alarm: True where `min_cases` is met. A method must raise no alarm elsewhere, unless it pools several
            series and their `recent_cases` together meet it.

    >>> count = np.array([9.0, 3.0])
    >>> observed = Observed(count, incomplete=np.array([False, False]), recent_cases=count, may_alarm=count >= 5)
    >>> (observed.count > 2) & observed.may_alarm
    array([ True, False])
    """

    count: Floats
    incomplete: Flags
    recent_cases: Floats
    may_alarm: Flags


@dataclass(frozen=True)
class Decision:
    """Which series are in alarm, and on what evidence. `Method.assess` returns one.

    Leave out any figure that the method does not have.

    Attributes:
        alarm: True for each series that is in alarm.
        score: The strength of the evidence, scaled to be 1 at the threshold, and 0 where `min_cases` is not met.
            It ranks the alarms, and counts towards an episode's severity.
        statistic: The method's own test statistic.
        p_value: The probability of evidence as strong as this if there is no outbreak.
        q_value: The p-value after adjustment for the false-discovery rate.

    >>> z = np.array([4.5, 0.6])
    >>> Decision(alarm=z > 3, score=z / 3, statistic=z).score
    array([1.5, 0.2])
    """

    alarm: Flags
    score: Floats | None = None
    statistic: Floats | None = None
    p_value: Floats | None = None
    q_value: Floats | None = None


OptionsT = TypeVar("OptionsT", bound=DetectorSettings)
ForecastT = TypeVar("ForecastT", bound=Forecast)


class Method(ABC, Generic[OptionsT, ForecastT]):
    """The base class of every outbreak detection method. A subclass needs `Options` and `forecast`.

    For each period in turn, the method is asked to `forecast` from the history, and then to `assess` the period's
    counts. A worker can stop at any time and another can take over, so whatever the method carries from one period to
    the next must be in `state`. If the method raises an exception, its series are `not_assessed` in that period, its
    state is put back, and the other detectors go on.

    Args:
        options: The validated `[[detector]]` table, as an instance of `Options`.

    Attributes:
        Options: A subclass of `DetectorSettings` with the method's own options. Its `tag` is the method's name.
        weekly_only: Set it to True if the method needs weekly counts. A daily monitor then gives it rolling seven-day
            totals as its weeks, and keeps a separate state for each day of the week.
        state: Plain numeric arrays by name, which a worker saves in Redis at each close. The arrays are replaced by
            copies between periods, so look them up each time, and keep no other reference to them.

    >>> class Doubling(Method):
    ...     class Options(DetectorSettings, tag="doubling"):
    ...         factor: float = 2.0
    ...
    ...     def forecast(self, history):
    ...         last = history.latest(1)[0]
    ...         return Forecast(expected=last, upper=self.options.factor * last, reason=history.too_short(1))
    >>> method, count = Doubling(Doubling.Options()), np.array([25.0, 12.0])
    >>> forecast = method.forecast(History.from_counts([[10, 10]]))
    >>> decision = method.assess(forecast, Observed(count, np.array([False, False]), count, count >= 5))
    >>> decision.alarm.tolist(), decision.score.round(2).tolist()
    ([True, False], [1.5, 0.2])
    """

    Options: ClassVar[type[DetectorSettings]]
    weekly_only: ClassVar[bool] = False
    alarm_kind: ClassVar[AlarmKind] = "outbreak"  # This is not part of the public interface.

    def __init__(self, options: OptionsT) -> None:
        self.options = options
        self.state: State = {}

    @abstractmethod
    def forecast(self, history: History) -> ForecastT:
        """Return the expected count and the threshold of each series.

        This may store a fitted baseline in `state`, but a second call with the same history must change nothing.
        """

    def assess(self, forecast: ForecastT, observed: Observed) -> Decision:
        """Decide which series are in alarm, and advance `state` by one period.

        By default, a count above `forecast.upper` is an alarm. The score is then 0 at the expected count and 1 at the
        threshold. Override this for a method that has another rule, or that remembers earlier periods.
        """
        unit = np.maximum(forecast.upper - forecast.expected, 0.5)
        score = np.where(observed.may_alarm, 1 + (observed.count - forecast.upper) / unit, 0.0)
        return Decision(alarm=(observed.count > forecast.upper) & observed.may_alarm, score=score)

    def state_array(self, name: str, shape: tuple[int, ...], initial: float) -> Floats:
        """Return an array of `state` to change in place, after making it or growing it to take in new series.

        Args:
            name: Its key in `state`.
            shape: The shape that it must have now. The last axis has one element for each series.
            initial: The value that a new series starts with.
        """
        if (array := self.state.get(name)) is None:
            array = np.empty((*shape[:-1], 0))
        elif array.shape == shape:
            return array
        new = np.full((*shape[:-1], shape[-1] - array.shape[-1]), initial, dtype=np.float64)
        self.state[name] = array = np.concatenate([array, new], axis=-1)
        return array

    @classmethod
    def follows_levels(cls, options: OptionsT) -> bool:
        """Return whether the baseline allows for `History.level_steps`. This is not part of the public interface."""
        return False

    @property
    def raises_early_alarms(self) -> bool:
        """Whether the method can raise early alarms, before the period closes.

        Return False unless a running count above `upper` is sure to be an alarm at the close, whatever the other
        series do and however far the count still grows. `min_cases` is allowed for separately.
        """
        return True

    @property
    def reassessed(self) -> int:
        """The number of later closes at which each week is assessed again. This is not part of the public interface.

        If it is not 0, `reassess_weeks` takes the place of `assess`. The method must then be `weekly_only`, implement
        `variance_ratio`, and have an option `alpha`.
        """
        return 0

    def variance_ratio(self, forecast: ForecastT) -> Floats:
        """Return the variance of the period's count divided by its mean. This is not part of the public interface."""
        raise NotImplementedError


def changed_options(options: DetectorSettings, names: Sequence[str]) -> list[str]:
    """Return those of the named options that differ from their defaults."""
    return [
        field.name
        for field in structs.fields(options)
        if field.name in names and getattr(options, field.name) != field.default
    ]


def refuse_ignored_options(options: DetectorSettings, names: Sequence[str], when: str) -> None:
    """Raise ValueError if one of the named options was set although it would be ignored. `when` ends the message."""
    if ignored := changed_options(options, names):
        raise ValueError(f"{ignored[0]}: has no effect {when}")


def no_reasons(size: int) -> Reasons:
    """Return a `Forecast.reason` which says that every series can be assessed."""
    return np.empty(size, dtype=object)  # NumPy fills an array of objects with None.


def has_reason(reason: Reasons) -> Flags:
    """Return True for each series that has a reason not to be assessed."""
    if reason.tolist().count(None) == len(reason):  # This is the usual case, and is far quicker to see.
        return np.zeros(len(reason), dtype=bool)
    return reason.astype(bool)
