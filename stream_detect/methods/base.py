"""What a method is given and what it returns. Every array has one column, or one element, a series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.monitor import DetectorSettings

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Reasons = NDArray[np.object_]  # text, or None where there is nothing to say
State = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class History:
    """All that was known before `period`.

    `counts(periods, columns)` and `population(periods, columns)` return a new array with one row a period and one
    column for each given index into `series`. NaN marks a value that is missing or older than the series' history.
    `counts` is for baselines, so it is NaN in the periods of `exclude` too; `reported` has those counts as well.
    From one period to the next, `series` only grows at its end. The functions may be called from several threads.
    """

    calendar: Calendar
    period: int
    series: Sequence[SeriesKey]
    held: Ints  # the number of periods of history
    counts: Callable[[Ints, Ints], Floats]
    reported: Callable[[Ints, Ints], Floats]
    population: Callable[[Ints, Ints], Floats]
    regions: Mapping[str, Region]

    def too_short(self, needed: int) -> Reasons:
        """The reason for each series that holds fewer periods than needed."""
        reason = no_reasons(len(self.series))
        for held in np.unique(self.held[self.held < needed]):
            reason[self.held == held] = f"needs {needed} {self.calendar.period}s of history, holds {held}"
        return reason


@dataclass(frozen=True)
class Forecast:
    """What history alone says about the period. A series with a reason cannot be assessed."""

    expected: Floats
    upper: Floats
    reason: Reasons


@dataclass(frozen=True)
class Observed:
    """The period's own counts."""

    count: Floats  # NaN where missing
    incomplete: Flags  # part of the count is missing, so it is only a lower bound
    recent_cases: Floats  # in the periods of `min_cases`, this one included
    may_alarm: Flags  # `min_cases` is met


@dataclass(frozen=True)
class Decision:
    """The outcome for each series. A figure that the method lacks is None."""

    alarm: Flags
    score: Floats | None = None
    statistic: Floats | None = None
    p_value: Floats | None = None
    q_value: Floats | None = None


OptionsT = TypeVar("OptionsT", bound=DetectorSettings)
ForecastT = TypeVar("ForecastT", bound=Forecast)


class Method(ABC, Generic[OptionsT, ForecastT]):
    """A detector. For each period in turn it is asked to `forecast` and then to `assess`.

    All that it carries from one period to the next lives in `state`, as plain numeric arrays, which are saved in
    Redis at each close.
    """

    Options: ClassVar[type[DetectorSettings]]
    weekly_only: ClassVar[bool] = False  # on days, such a method is given rolling seven-day totals as its weeks

    def __init__(self, options: OptionsT) -> None:
        self.options = options
        self.state: State = {}

    @property
    def settled_by_upper(self) -> bool:
        """Whether a running count above `upper` is sure to alarm at the close, `min_cases` aside.

        That is, whatever the other series do, and however far the count still grows.
        """
        return True

    @property
    def reassessed(self) -> int:
        """At how many later closes a week is assessed again. If any, `reassess_weeks` takes the place of `assess`.

        Such a method is `weekly_only`, and has a `variance_ratio` and an option `alpha`.
        """
        return 0

    def variance_ratio(self, forecast: ForecastT) -> Floats:
        """The variance of the period's count over its mean."""
        raise NotImplementedError

    @abstractmethod
    def forecast(self, history: History) -> ForecastT:
        """The expected counts and the thresholds."""

    @abstractmethod
    def assess(self, forecast: ForecastT, observed: Observed) -> Decision:
        """Compare the counts with the forecast, and advance the state by one period."""

    def kept(self, name: str, shape: tuple[int, ...], initial: float) -> Floats:
        """An array of the state, to change in place. Its last axis is grown to take in new series."""
        array = self.state.get(name, np.empty((*shape[:-1], 0)))
        new = np.full((*shape[:-1], shape[-1] - array.shape[-1]), initial, dtype=np.float64)
        self.state[name] = array = np.concatenate([array, new], axis=-1) if new.size else array
        return array


def changed(options: DetectorSettings, names: Sequence[str]) -> list[str]:
    """Those of the named options that differ from their defaults."""
    return [
        field.name
        for field in structs.fields(options)
        if field.name in names and getattr(options, field.name) != field.default
    ]


def refuse_ignored_options(options: DetectorSettings, names: Sequence[str], when: str) -> None:
    """Raise ValueError if one of the named options was changed, as it would be ignored."""
    for name in changed(options, names):
        raise ValueError(f"{name}: has no effect {when}")


def no_reasons(size: int) -> Reasons:
    return np.full(size, None, dtype=object)


def has_reason(reason: Reasons) -> Flags:
    return reason.astype(bool)
