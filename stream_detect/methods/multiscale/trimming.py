"""Remove the weeks that are so unlike the rest of a baseline that weighting would not find them.

A fit judges each week against the dispersion. But a long, large outbreak of a rare disease sets that dispersion itself,
and so does the start of reporting after years of zeros. Either would keep the threshold far too high for years.
"""

import math

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

_YEAR, _HALF_YEAR, _LATEST = 52, 26, 12  # These are numbers of weeks.
_STEP_FACTOR, _PEAK_FACTOR = 10, 3  # A new level or a lone peak must be this many times the rest of the series.


@kernel
def trim(counts: Floats, min_counts: int) -> None:
    """In each column, set to NaN the weeks before a tenfold rise that lasted, and those of one very large outbreak.

    A column that had `min_counts` counts keeps at least that many.
    """
    series = np.empty(len(counts))
    for column in range(counts.shape[1]):
        for week in range(len(series)):
            series[week] = counts[week, column]
        start = _new_start(series, min_counts)
        peak, highest = _lone_outbreak(series[start:])
        for week in range(start):
            counts[week, column] = np.nan
        if peak >= 0:
            for week in range(start + max(0, peak - _HALF_YEAR), min(len(series), start + peak + _HALF_YEAR + 1)):
                if series[week] > highest:
                    counts[week, column] = np.nan


@inner_kernel
def _new_start(series: Floats, min_counts: int) -> int:
    """Return the week in which the series rose tenfold after a year or more and then stayed up, or 0 if it did not."""
    weeks, cases = 0, 0.0
    for count in series:
        if not math.isnan(count):
            weeks += 1
            cases += count
    # The likeliest change is where the running total is furthest behind a steady one.
    mean = cases / max(weeks, 1)
    start = seen = weeks_before = 0
    total = cases_before = furthest = 0.0
    for week in range(len(series)):
        if seen * mean - total > furthest:
            start, weeks_before, cases_before, furthest = week, seen, total, seen * mean - total
        if not math.isnan(series[week]):
            seen += 1
            total += series[week]
    if weeks_before < _YEAR or weeks - weeks_before < min_counts:
        return 0
    level = (cases - cases_before) / (weeks - weeks_before)
    stepped = level >= _STEP_FACTOR * cases_before / weeks_before
    return start if stepped and _mostly_up(series[start:], level) and _mostly_up(series[-_LATEST:], level) else 0


@inner_kernel
def _mostly_up(series: Floats, level: float) -> bool:
    """Return whether at least half of the known counts reach half of `level`."""
    votes = 0
    for count in series:
        votes += int(count >= level / 2) - int(count < level / 2)
    return votes >= 0


@inner_kernel
def _lone_outbreak(series: Floats) -> tuple[int, float]:
    """Look for a peak that is far above every week more than half a year away from it.

    Return the week of that peak, or −1 if there is none, and the highest count among those distant weeks. They must
    make up a year and a half, so that a seasonal peak is compared with another season's.
    """
    peak, top = 0, 0.0
    for week in range(len(series)):
        if series[week] > top:
            peak, top = week, series[week]
    weeks, highest = 0, 0.0
    for part in (series[: max(0, peak - _HALF_YEAR)], series[peak + _HALF_YEAR + 1 :]):
        for count in part:
            if not math.isnan(count):
                weeks += 1
                highest = max(highest, count)
    return peak if weeks >= _YEAR + _HALF_YEAR and top > _PEAK_FACTOR * (highest + 1) else -1, highest
