"""Weeks so unlike the rest of a baseline that no weighting would find them.

A fit judges a week against the dispersion. A long, large outbreak of a rare disease sets that dispersion itself, and so
does the start of reporting after years of zeros. Either would keep the threshold far too high for years.
"""

import math

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

_YEAR, _REACH, _LATEST = 52, 26, 12  # weeks
_STEP, _PEAK = 10, 3  # times the rest


@kernel
def trim(counts: Floats, least: int) -> None:
    """Set those weeks to NaN, in each column. A column that had `least` counts keeps as many."""
    series = np.empty(len(counts))
    for column in range(counts.shape[1]):
        for week in range(len(series)):
            series[week] = counts[week, column]
        start = _new_start(series, least)
        peak, highest = _lone_outbreak(series[start:])
        for week in range(start):
            counts[week, column] = np.nan
        if peak >= 0:
            for week in range(start + max(0, peak - _REACH), min(len(series), start + peak + _REACH + 1)):
                if series[week] > highest:
                    counts[week, column] = np.nan


@inner_kernel
def _new_start(series: Floats, least: int) -> int:
    """The week in which the series rose tenfold, after a year or more, and has stayed up since; or else 0."""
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
    if weeks_before < _YEAR or weeks - weeks_before < least:
        return 0
    level = (cases - cases_before) / (weeks - weeks_before)
    stepped = level >= _STEP * cases_before / weeks_before
    return start if stepped and _mostly_up(series[start:], level) and _mostly_up(series[-_LATEST:], level) else 0


@inner_kernel
def _mostly_up(series: Floats, level: float) -> bool:
    votes = 0
    for count in series:
        votes += int(count >= level / 2) - int(count < level / 2)
    return votes >= 0


@inner_kernel
def _lone_outbreak(series: Floats) -> tuple[int, float]:
    """The highest week, if it towers over all that are half a year away, or else −1; and the highest of those.

    They must make up a year and a half, so that a season's peak has its like among them.
    """
    peak, top = 0, 0.0
    for week in range(len(series)):
        if series[week] > top:
            peak, top = week, series[week]
    weeks, highest = 0, 0.0
    for part in (series[: max(0, peak - _REACH)], series[peak + _REACH + 1 :]):
        for count in part:
            if not math.isnan(count):
                weeks += 1
                highest = max(highest, count)
    return peak if weeks >= _YEAR + _REACH and top > _PEAK * (highest + 1) else -1, highest
