"""Work out the return-level plot, which shows how rare a count is for its season, judged by earlier years."""

from collections.abc import Callable

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.return_period.method import ReturnPeriodOptions
from stream_detect.methods.return_period.return_levels import return_level
from stream_detect.methods.season.reference_weeks import min_counts_of
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.web.schemas import ReturnLevelPoint, ReturnLevels
from stream_detect.web.views.episodes import detectors_watching

_RETURN_PERIOD_WEEKS = (2, 3, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)


def return_levels(
    condition: str, period: int, counts: Callable[[Ints], Floats], settings: ResolvedSettings
) -> ReturnLevels:
    """Return the levels for a period, with the options of the condition's `return_period` detector or their defaults.

    `counts` returns the series' counts in the given periods, with NaN where one is missing.
    """
    calendar = settings.calendar
    if calendar.period != "week":
        return ReturnLevels("needs weekly periods")
    configured = (each for each in detectors_watching(condition, settings) if isinstance(each, ReturnPeriodOptions))
    options = next(configured, ReturnPeriodOptions())
    weeks = options.windows(calendar, period)
    sample = counts(weeks)
    for first, last in options.exclude:
        sample[(calendar.period_holding(first) <= weeks) & (weeks <= calendar.period_holding(last))] = np.nan
    sample = np.sort(sample[~np.isnan(sample)])
    if len(sample) < (least := min_counts_of(weeks)):
        return ReturnLevels(f"needs counts in {least} weeks of this season in earlier years, has {len(sample)}")
    return_periods = [*(each for each in _RETURN_PERIOD_WEEKS if each < options.max_period), options.max_period]
    levels = [
        ReturnLevelPoint(each, *return_level(sample, each, options.alpha_max, options.beta_max))
        for each in return_periods
    ]
    return ReturnLevels(None, sample.tolist(), levels)
