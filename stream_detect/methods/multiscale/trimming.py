"""Remove the weeks that are so unlike the rest of a baseline that weighting would not find them.

A fit judges each week against the dispersion. But a long, large outbreak of a rare disease sets that dispersion itself,
and so does the start of reporting after years of zeros. Either would keep the threshold far too high for years.
"""

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import kernel, lanes_kernel
from stream_detect.methods.numerics.lanes import WIDTH, Lanes, Mask, any_lane, filled, read, where, write

_YEAR, _HALF_YEAR, _LATEST = 52, 26, 12  # These are numbers of weeks.
_STEP_FACTOR, _PEAK_FACTOR = 10, 3  # A new level or a lone peak must be this many times the rest of the series.


def trim(counts: Floats, min_counts: int) -> None:
    """In each column, set to NaN the weeks before a tenfold rise that lasted, and those of one very large outbreak.

    A column that had `min_counts` counts keeps at least that many. `counts` must be in C order.
    """
    whole = counts.shape[1] - counts.shape[1] % WIDTH
    _trim_columns(counts, whole, min_counts)
    if rest := counts.shape[1] - whole:
        padded = np.zeros((len(counts), WIDTH))
        padded[:, :rest] = counts[:, whole:]
        _trim_columns(padded, WIDTH, min_counts)
        counts[:, whole:] = padded[:, :rest]


@kernel
def _trim_columns(counts: Floats, columns: int, min_counts: int) -> None:
    for at in range(0, columns, WIDTH):
        _remove_old_level(counts, at, min_counts)
        _remove_lone_outbreak(counts, at)


@lanes_kernel
def _remove_old_level(counts: Floats, at: int, min_counts: int) -> None:
    """Remove the weeks before that in which a series rose tenfold after a year or more, if it then stayed up."""
    weeks = cases = filled(0.0)
    for week in range(len(counts)):
        count = read(counts, week, at)
        weeks, cases = weeks + where(count == count, 1.0, 0.0), cases + where(count == count, count, 0.0)
    # The likeliest change is where the running total is furthest behind a steady one.
    mean = cases / max(weeks, 1.0)
    start = seen = weeks_before = total = cases_before = furthest = filled(0.0)
    for week in range(len(counts)):
        count, behind = read(counts, week, at), seen * mean - total
        further, furthest = behind > furthest, max(furthest, behind)
        start, weeks_before = where(further, week, start), where(further, seen, weeks_before)
        cases_before = where(further, total, cases_before)
        seen, total = seen + where(count == count, 1.0, 0.0), total + where(count == count, count, 0.0)
    level = (cases - cases_before) / (weeks - weeks_before)
    stepped = (weeks_before >= _YEAR) & (weeks - weeks_before >= min_counts)
    stepped &= level >= _STEP_FACTOR * cases_before / weeks_before
    stepped &= _mostly_up(counts[-_LATEST:], at, filled(0.0), level)
    if any_lane(stepped):
        stepped &= _mostly_up(counts, at, start, level)
        for week in range(len(counts)):
            write(counts, week, at, where(stepped & (start > week), np.nan, read(counts, week, at)))


@lanes_kernel
def _mostly_up(counts: Floats, at: int, start: Lanes, level: Lanes) -> Mask:
    """Return whether at least half of the known counts from `start` on reach half of `level`."""
    votes = filled(0.0)
    for week in range(len(counts)):
        count = where(start > week, np.nan, read(counts, week, at))
        votes += where(count >= level / 2, 1.0, where(count < level / 2, -1.0, 0.0))
    return votes >= 0


@lanes_kernel
def _remove_lone_outbreak(counts: Floats, at: int) -> None:
    """Look for a peak that is far above every week more than half a year away from it, and remove what is above those.

    The distant weeks must make up a year and a half, so that a seasonal peak is compared with another season's.
    """
    peak = top = weeks = highest = filled(0.0)
    for week in range(len(counts)):
        count = read(counts, week, at)
        peak, top = where(count > top, week, peak), max(top, count)
    for week in range(len(counts) if any_lane(top > _PEAK_FACTOR) else 0):
        count = where(abs(peak - week) > _HALF_YEAR, read(counts, week, at), np.nan)
        weeks, highest = weeks + where(count == count, 1.0, 0.0), max(highest, count)
    lone = (weeks >= _YEAR + _HALF_YEAR) & (top > _PEAK_FACTOR * (highest + 1))
    for week in range(len(counts) if any_lane(lone) else 0):
        count = read(counts, week, at)
        write(counts, week, at, where(lone & (count > highest), np.nan, count))
