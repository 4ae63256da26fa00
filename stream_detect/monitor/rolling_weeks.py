"""A weekly method on days. It is run as seven monitors, one for the weeks that end on each day of the week."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from msgspec import structs

from stream_detect.methods.base import Ints, Method
from stream_detect.model.calendar import Calendar


@dataclass(frozen=True)
class MethodPeriods:
    """The periods that a method sees at the close of `period`: the monitor's own, or weeks that end with that day."""

    period: int
    span: int  # of one step, in the monitor's periods
    calendar: Calendar  # that numbers the steps
    now: int  # the step that ends with `period`

    @classmethod
    def at(cls, period: int, span: int, calendar: Calendar) -> "MethodPeriods":
        if span == 1:
            return cls(period, span, calendar, period)
        weekly = structs.replace(calendar, period="week", holidays=None, more_holidays=())
        # Seven days take the number of the week that holds most of them, and so its place in the year.
        return cls(period, span, weekly, weekly.period_of(period - span // 2))

    def last_periods(self, steps: Ints) -> Ints:
        return self.period + self.span * (steps - self.now)


@contextmanager
def state_of_weekday(method: Method[Any, Any], steps: MethodPeriods) -> Iterator[None]:
    """Let the method see only the state that it left a step ago."""
    if steps.span == 1:
        yield
        return
    prefix, whole = f"weekday {steps.period % steps.span}: ", method.state
    own = {name.removeprefix(prefix): array for name, array in whole.items() if name.startswith(prefix)}
    method.state = own or type(method)(method.options).state
    try:
        yield
    finally:
        others = {name: array for name, array in whole.items() if not name.startswith(prefix)}
        method.state = others | {prefix + name: array for name, array in method.state.items()}
