"""Tell quickly whether the latest weeks of a series are unlike those a year before. Only then is it searched in full.

The symbols are those of `search`.
"""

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
    unknown = np.isnan(counts if people is None else counts + people)
    people = np.ones((WEEKS_SCREENED, 1)) if people is None else people
    if unknown.any():
        counts, people = np.where(unknown, 0.0, counts), np.where(unknown, 0.0, people)
    (before, cases), (exposure_before, exposure) = _latest_totals(counts), _latest_totals(people)
    one, other = cases * exposure_before, before * exposure
    beyond_noise = (one - other) ** 2 > _MARGIN * _DEVIATIONS**2 * (cases + before) * exposure * exposure_before
    large = np.maximum(one, other) > _MARGIN * _LEAST_FACTOR * np.minimum(one, other)
    return np.asarray((beyond_noise & large | (exposure_before == 0) & (exposure > 0)).any(axis=0))


def _latest_totals(table: Floats) -> Floats:
    """Return for each of two years the totals of its last weeks, with one row for each length of the search."""
    years = table.reshape(2, YEAR, -1)
    short = years[:, -UNDER_WAY_WEEKS:].sum(axis=1)
    half = short + years[:, -LASTING_WEEKS:-UNDER_WAY_WEEKS].sum(axis=1)
    return np.stack([short, half, half + years[:, :-LASTING_WEEKS].sum(axis=1)], axis=1)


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
