"""Allow for late cases in `multiscale`, whose threshold depends on the counts of the last few weeks."""

from dataclasses import replace
from typing import Any

import numpy as np

from stream_detect.methods.base import Decision, Floats, History, Ints, Observed
from stream_detect.methods.multiscale.method import Multiscale, MultiscaleForecast
from stream_detect.methods.multiscale.window_sums import WINDOWS
from stream_detect.monitor.detectors.results import Outcome, plural
from stream_detect.monitor.detectors.rolling_weeks import MethodPeriods
from stream_detect.monitor.late.arrivals import LateEntries


def threshold_for_late_cases(forecast: MultiscaleForecast) -> Floats:
    """Return a threshold that still holds when the weeks before have gained cases too.

    Where weeks are correlated, low counts lower the next threshold, and so do counts that are only incomplete. So the
    result is never under the threshold of the week alone.
    """
    return np.maximum(forecast.upper, forecast.alone)


def with_late_sums(
    method: Multiscale,
    first: Outcome,
    observed: Observed,
    late: LateEntries,
    rows: Ints,
    steps: MethodPeriods,
    history: History,
) -> Outcome:
    """Return the outcome with the further alarms that the sums raise once they include the late cases.

    No alarm is taken away, so the close still confirms every early alarm. Only the few series that have late cases and
    a count above the expected one are fitted a second time, because no other can gain an alarm. The `reported`
    counts of `history` must include the late cases.
    """
    high = (observed.count > first.forecast.expected) & observed.may_alarm & ~first.decision.alarm
    if not high.any():
        return first
    summed = range(steps.period + 1 - WINDOWS[-1] * steps.span, steps.period + 1 - steps.span)
    came, loaded = (late.by_period(summed, rows, each).sum(axis=0) for each in (~late.is_history, late.is_history))
    if not (tried := high & (came > 0) & (loaded == 0)).any():
        return first
    forecast = method.forecast(replace(history, held=np.where(tried, history.held, 0)))
    decision = method.assess(forecast, observed)
    new = decision.alarm & tried
    merged: dict[str, Any] = {
        name: None if values is None else np.where(new, getattr(decision, name), values)
        for name, values in vars(first.decision).items()
    }
    caveats = {
        index: f"the weeks before it gained {plural(int(came[index]), 'case')} that came late"
        for index in np.flatnonzero(new).tolist()
    }
    upper = np.where(new, forecast.upper, first.forecast.upper)
    return Outcome(replace(first.forecast, upper=upper), Decision(**merged), caveats, [])
