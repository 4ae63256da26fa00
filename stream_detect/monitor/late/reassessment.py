"""Run a detector that has the option `reassess`, which tests each recent week against the share that is usually in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stream_detect.methods.base import Floats, Forecast, History, Ints, Method, Observed
from stream_detect.methods.delay.reassessment import learn_delays, reassess_weeks
from stream_detect.model.assessment import ALARM, Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.detectors.results import INCOMPLETE, ROLLING, Outcome, figures_of, prefix_reason
from stream_detect.monitor.detectors.rolling_weeks import MethodPeriods


def reassess(
    method: Method[Any, Any],
    history: History,
    steps: MethodPeriods,
    calendar: Calendar,
    forecast: Forecast,
    *,
    weeks: list[Observed],
    known: Callable[[Ints, Ints], Floats],
    totals: Ints,
) -> Outcome:
    """Assess the new week and the weeks before it, allowing for reporting delay.

    Args:
        calendar: The monitor's own calendar.
        weeks: The counts so far of the new week, and then of each week that is assessed again, the latest first.
        known: Returns the cases of some weeks and columns that were known at each lag.
        totals: For each series, the index of its condition's overall total.
    """
    lags = len(weeks) - 1
    results, earlier = reassess_weeks(method, forecast, learn_delays(history, known, lags, totals), weeks), []
    close = f"reassessed at the close of {calendar.label(steps.period)}"
    for lag in range(lags, 0, -1):
        week, result = weeks[lag], results[lag]
        if (alarms := np.flatnonzero(result.decision.alarm)).size:
            figures = figures_of(week.count, result.forecast, result.decision, result.decision.alarm)
            reason = np.array([f"{close}: {_usually_known(share)}" for share in result.share[alarms]], dtype=object)
            prefix_reason(reason, week.incomplete[alarms], INCOMPLETE)
            prefix_reason(reason, np.full(len(alarms), steps.span > 1), ROLLING)
            series, status = [history.series[each] for each in alarms.tolist()], np.full(len(alarms), ALARM, np.int8)
            figures = {name: values[alarms] for name, values in figures.items()}
            name, period = method.options.label, steps.period - lag * steps.span
            earlier.append(Assessments(name, period, series, figures, status, reason, span=steps.span, late=True))
    latest = results[0]
    caveats = {index: _usually_known(latest.share[index]) for index in np.flatnonzero(latest.decision.alarm).tolist()}
    return Outcome(latest.forecast, latest.decision, caveats, earlier)


def _usually_known(share: float) -> str:
    return f"expected and upper are for the {share:.0%} of cases that are usually known by now"
