"""Run a weekly method in a daily monitor.

Each day, the method is given the totals of the seven days that end on that weekday as its weeks. That makes seven
separate weekly runs, one for each weekday, and each run has a state of its own.
"""

from dataclasses import dataclass

from msgspec import structs

from stream_detect.methods.base import Ints, State
from stream_detect.model.calendar import Calendar


@dataclass(frozen=True)
class MethodPeriods:
    """The periods that a method sees at one close: the monitor's own, or weeks that end on the day that closes.

    Attributes:
        period: The monitor's period that closes.
        span: The number of the monitor's periods in one of the method's periods, which is 1 or 7.
        calendar: The calendar that numbers the method's periods.
        now: The method's period that ends with `period`.
    """

    period: int
    span: int
    calendar: Calendar
    now: int

    @classmethod
    def at(cls, period: int, span: int, calendar: Calendar) -> "MethodPeriods":
        """Return the method's periods at the close of `period`, given the monitor's calendar."""
        if span == 1:
            return cls(period, span, calendar, period)
        weekly = structs.replace(calendar, period="week", holidays=None, more_holidays=())
        # Seven days take the number of the week that holds most of them, and so its place in the year.
        return cls(period, span, weekly, weekly.period_of(period - span // 2))

    def last_periods(self, method_periods: Ints) -> Ints:
        """Return the monitor's period with which each of the method's periods ends."""
        return self.period + self.span * (method_periods - self.now)

    def own_state(self, whole: State) -> State:
        """Return the part of the detector's state that the method left one of its periods ago."""
        prefix = self._state_prefix
        return {name.removeprefix(prefix): array for name, array in whole.items() if name.startswith(prefix)}

    def with_own_state(self, whole: State, own: State) -> State:
        """Return the detector's state with that part replaced."""
        prefix = self._state_prefix
        others = {name: array for name, array in whole.items() if not name.startswith(prefix)}
        return others | {prefix + name: array for name, array in own.items()}

    @property
    def _state_prefix(self) -> str:
        return "" if self.span == 1 else f"weekday {self.period % self.span}: "
