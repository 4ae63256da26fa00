"""The return-level plot: how rarely a count should come, by the same season of earlier years."""

from collections.abc import Callable

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.return_period.method import ReturnPeriodOptions
from stream_detect.methods.return_period.return_levels import return_level
from stream_detect.methods.season.reference_weeks import least_weeks
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.web.schemas import Level, ReturnLevels

_WEEKS = (2, 3, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)


def return_levels(
    condition: str, period: int, counts: Callable[[Ints], Floats], settings: ResolvedSettings
) -> ReturnLevels:
    """With the options of the condition's `return_period` detector, or else with that method's defaults."""
    calendar = settings.calendar
    if calendar.period != "week":
        return ReturnLevels("needs weekly periods")
    configured = (each for each in settings.detector if isinstance(each, ReturnPeriodOptions))
    options = next((each for each in configured if condition in (each.conditions or [condition])), None)
    options = options or ReturnPeriodOptions()
    weeks = options.windows(calendar, period)
    sample = counts(weeks)
    for first, last in options.exclude:
        sample[(calendar.period_holding(first) <= weeks) & (weeks <= calendar.period_holding(last))] = np.nan
    sample = np.sort(sample[~np.isnan(sample)])
    if len(sample) < (least := least_weeks(weeks)):
        return ReturnLevels(f"needs counts in {least} weeks of this season in earlier years, has {len(sample)}")
    spans = [*(span for span in _WEEKS if span < options.max_period), options.max_period]
    levels = [Level(span, *return_level(sample, span, options.alpha_max, options.beta_max)) for span in spans]
    return ReturnLevels(None, sample.tolist(), levels)
