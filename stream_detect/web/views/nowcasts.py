"""Estimate the final counts of a series' recent periods, for which reports are still coming in."""

import math

import numpy as np

from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.series_entries import SeriesEntries
from stream_detect.web.schemas import NowcastEstimate
from stream_detect.web.views.entry_index import IndexedEntries


def nowcast_estimates(
    entries: IndexedEntries, total: IndexedEntries | None, last: int, calendar: Calendar
) -> tuple[list[NowcastEstimate], str | None]:
    """Return the estimates, or else the reason why there are none. If no recent report was late, there is neither.

    Args:
        entries: The ledger entries of the series.
        total: The entries of the condition's total, which show the delays better. It is None for the total itself.
        last: The last closed period.
        calendar: The monitor's calendar.
    """
    widest = entries if total is None else total
    if not (late_buckets := widest["bucket"][widest["bucket"] > widest["period"]]).size:
        return [], None
    # This module is slow to import, and many feeds have no late reports.
    from stream_detect.monitor.nowcast import NO_DELAY, nowcast, periods_read

    if late_buckets.max() <= last - periods_read(calendar):
        return [], None
    result = nowcast(_series_entries(entries), last, calendar, None if total is None else _series_entries(total))
    columns = (result.periods, result.so_far, result.share, result.estimate, result.low, result.high)
    estimates = [
        NowcastEstimate(calendar.label(period), so_far, share, *(None if math.isnan(each) else each for each in final))
        for period, so_far, share, *final in zip(*(column.tolist() for column in columns), strict=True)
    ]
    return estimates, None if result.reason == NO_DELAY else result.reason


def _series_entries(entries: IndexedEntries) -> SeriesEntries:
    return SeriesEntries(*(entries[name].astype(np.int64) for name in ("bucket", "period", "count", "missing")))
