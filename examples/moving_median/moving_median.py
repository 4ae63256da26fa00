"""An example method for Stream Detect. Copy this folder to start one of your own."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods import DetectorSettings, Forecast, History, Method


class MovingMedian(Method):
    """Alarm when a count is far above the median of the periods before it."""

    class Options(DetectorSettings, tag="moving_median"):
        window: Annotated[int, Meta(ge=3, le=520, description="The number of periods in the baseline.")] = 12
        deviations: Annotated[float, Meta(gt=0, description="The threshold, in standard deviations.")] = 4.0

    def forecast(self, history: History) -> Forecast:
        window = self.options.window
        counts = history.latest(window)  # It has a row for each period and a column for each series.
        reason = history.too_short(window)
        usable = np.isfinite(counts).sum(axis=0) > window / 2
        reason[~usable & (history.held >= window)] = "half or more of the baseline is missing"

        median = np.full(len(history.series), np.nan)
        median[usable] = np.nanmedian(counts[:, usable], axis=0)
        deviation = np.sqrt(np.maximum(median, 1))  # A Poisson count's variance equals its mean.
        return Forecast(expected=median, upper=median + self.options.deviations * deviation, reason=reason)
