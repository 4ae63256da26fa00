"""The nowcast of a series, from the journal."""

import math

import numpy as np

from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.series_entries import SeriesEntries
from stream_detect.web.schemas import Estimate
from stream_detect.web.views.entry_index import Lines


def estimates(own: Lines, total: Lines | None, last: int, calendar: Calendar) -> tuple[list[Estimate], str | None]:
    """And the reason if there are none. Where no recent report was late, there is neither."""
    pool = own if total is None else total
    if not (late := pool["bucket"][pool["bucket"] > pool["period"]]).size:
        return [], None
    # It is slow to import, and many feeds have no delay.
    from stream_detect.monitor.nowcast import NO_DELAY, nowcast, periods_read

    if late.max() <= last - periods_read(calendar):
        return [], None
    result = nowcast(_entries(own), last, calendar, None if total is None else _entries(total))
    columns = (result.periods, result.so_far, result.share, result.estimate, result.low, result.high)
    found = [
        Estimate(calendar.label(period), so_far, share, *(None if math.isnan(each) else each for each in final))
        for period, so_far, share, *final in zip(*(column.tolist() for column in columns), strict=True)
    ]
    return found, None if result.reason == NO_DELAY else result.reason


def _entries(lines: Lines) -> SeriesEntries:
    return SeriesEntries(*(lines[name].astype(np.int64) for name in ("bucket", "period", "count", "missing")))
