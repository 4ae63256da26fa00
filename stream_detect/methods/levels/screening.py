"""Tell quickly whether the latest weeks of a series are unlike those a year before. Only then is it searched in full.

The symbols are those of `search`.
"""

import math

import numpy as np

from stream_detect.methods.base import Flags, Floats
from stream_detect.methods.levels.spans import LASTING_WEEKS, UNDER_WAY_WEEKS, WEEKS_READ, YEAR
from stream_detect.methods.numerics.compiled import inner_kernel

WEEKS_SCREENED = 2 * YEAR

_DEVIATIONS, _LEAST_FACTOR = 3.0, 1.2  # The two years must differ by both of these.
_MARGIN = 0.99  # This keeps rounding from ruling out a series that `differs_from_last_year` would let through.


def may_differ_from_last_year(counts: Floats, people: Floats | None) -> Flags:
    """Return False for each series of which `differs_from_last_year` is sure to be False, for any length of the search.

    This takes phi to be 1, which is the least that it can be, and so it needs only the last `WEEKS_SCREENED`. It holds
    only for a series that has no step in those weeks.

    Args:
        counts: One row for each of those weeks and one column for each series. NaN marks a missing count.
        people: The population in the same shape, if the counts are taken per head.

    >>> may_differ_from_last_year(np.repeat([[5.0, 5.0], [5.0, 10.0]], 52, axis=0), None).tolist()
    [False, True]
    """
    size, exposure = counts.shape[1], np.empty((0, 0)) if people is None else np.ascontiguousarray(people)
    _screen(np.ascontiguousarray(counts), exposure, np.zeros((4, size)), result := np.zeros(size, dtype=bool))
    return result


@inner_kernel
def _screen(counts: Floats, people: Floats, totals: Floats, result: Flags) -> None:
    """Go back through both years, and compare their totals at each length of the search.

    The rows of `totals` are the cases of the earlier and the later year, and then their exposures.
    """
    for length in range(1, YEAR + 1):
        for year in range(2):
            week, cases, exposure = (year + 1) * YEAR - length, totals[year], totals[2 + year]
            for series in range(len(result)):
                y, e = counts[week, series], people[week, series] if len(people) else 1.0
                is_known = not math.isnan(y + e)
                cases[series] += y if is_known else 0.0
                exposure[series] += e if is_known else 0.0
        for series in range(len(result) if length in (UNDER_WAY_WEEKS, LASTING_WEEKS, YEAR) else 0):
            y_before, y, e_before, e = totals[0, series], totals[1, series], totals[2, series], totals[3, series]
            one, other = y * e_before, y_before * e
            beyond_noise = (one - other) ** 2 > _MARGIN * _DEVIATIONS**2 * (y + y_before) * e * e_before
            large = max(one, other) > _MARGIN * _LEAST_FACTOR * min(one, other)
            result[series] |= beyond_noise & large | (e_before == 0) & (e > 0)


@inner_kernel
def accumulate(y: Floats, e: Floats, sums: Floats) -> None:
    """Write the running totals of y, of e, and of the squared differences and the sums of neighbouring known weeks."""
    for week in range(len(y) - 1):
        pair = y[week] + y[week + 1] if (e[week] != 0) & (e[week + 1] != 0) else 0.0
        square = min((y[week + 1] - y[week]) ** 2, 30 * pair)  # One outlier counts for little.
        sums[2, week + 2], sums[3, week + 2] = square, pair
    cases = exposure = squares = pairs = sums[2, 1] = sums[3, 1] = 0.0
    for week in range(len(y)):
        cases, exposure = cases + y[week], exposure + e[week]
        squares, pairs = squares + sums[2, week + 1], pairs + sums[3, week + 1]
        sums[0, week + 1], sums[1, week + 1], sums[2, week + 1], sums[3, week + 1] = cases, exposure, squares, pairs


@inner_kernel
def week_to_week_phi(sums: Floats, begin: int, end: int) -> float:
    """Estimate phi from the differences between neighbouring weeks, on which a season or a step has little effect."""
    first = min(max(begin, 0) + 1, end)
    return float(max((sums[2, end] - sums[2, first] + 1) / (sums[3, end] - sums[3, first] + 1), 1.0))


@inner_kernel
def differs_from_last_year(sums: Floats, now: int, length: int) -> bool:
    """Return whether the `length` weeks before `now` are unlike those a year before."""
    start = max(now - length, 0)
    cases, exposure = sums[0, now] - sums[0, start], sums[1, now] - sums[1, start]
    for end in range(now - YEAR, max(now - WEEKS_READ + length, 0), -YEAR):  # A missing year is passed over.
        begin = max(end - length, 0)
        before, exposure_before = sums[0, end] - sums[0, begin], sums[1, end] - sums[1, begin]
        if exposure > 0 and exposure_before > 0:
            share, phi = exposure / (exposure + exposure_before), week_to_week_phi(sums, start - 2 * YEAR, start)
            one, other = cases * (1 - share), before * share
            beyond_noise = (one - other) ** 2 > _DEVIATIONS**2 * phi * (cases + before) * share * (1 - share)
            return bool(beyond_noise and max(one, other) > _LEAST_FACTOR * min(one, other))
    return False
