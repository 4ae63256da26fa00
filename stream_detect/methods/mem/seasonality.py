"""Decide from its past whether a series has an epidemic season, like influenza, or only a mild seasonal swing.

The baselines of the other methods foresee a swing that is smooth and the same in each year. They cannot foresee an
epidemic, which is sharp, or differs from year to year in its size and its timing.
"""

import numpy as np

from stream_detect.methods.base import Flags, Floats, History, Ints
from stream_detect.methods.mem.method import LEAST_SEASONS
from stream_detect.methods.mem.past_seasons import SEASON_WEEKS, counts_in, is_recorded, seasons_around_peak

_YEARS = 7
# A series has an epidemic season if most of its years meet the first three limits, and also one of the others.
_LEAST_PEAK = 15  # This is in cases a week.
_LEAST_RISE = 3  # The peak is this many times the year's lower quartile.
_MOST_WEEKS_OFF = 6  # The peak comes within this many weeks of its usual time.
_LEAST_DIFFERENCE = 3  # The year differs from the one before by this many times the variance of the weekly noise.
_LEAST_SHARE = 0.8  # Its 13 busiest weeks in a row hold this share of its cases.
_LEAST_MISFIT = 1.25  # The usual year differs from a smooth curve by this many times that variance.


def have_epidemic_season(history: History, columns: Ints) -> Flags:
    """Return True for each of these weekly series that has had an epidemic at about the same time in most years."""
    result, now = np.full(len(columns), False), history.period
    ready = np.flatnonzero(history.held[columns] >= 52 + SEASON_WEEKS)
    if ready.size:
        counts = history.counts(np.arange(now - 52 * _YEARS, now), columns[ready])
        for index in np.flatnonzero((counts >= _LEAST_PEAK).sum(axis=0) >= 2 * LEAST_SEASONS):
            result[ready[index]] = _has_epidemic_season(counts[:, index], now)
    return result


def _has_epidemic_season(counts: Floats, now: int) -> bool:
    seasons = [weeks for weeks in seasons_around_peak(counts, now) if weeks.stop <= now]
    seasons = [weeks for weeks in seasons if is_recorded(counts_in(weeks, counts, now))]
    if len(seasons) < LEAST_SEASONS:
        return False
    # Each year has its season in the middle. Running medians keep a short outbreak from counting as an epidemic.
    weeks, known = np.arange(now - len(counts), now), ~np.isnan(counts)
    middles = np.array([(each.start + each.stop) // 2 for each in seasons])
    years = np.interp(middles[:, None] + np.arange(-26, 26), weeks[known], counts[known])
    smooth, quartile = _running_median(years, 3), np.sort(years)[:, 13]
    peak = smooth.max(axis=1)
    if not _mostly((peak >= _LEAST_PEAK) & (peak >= _LEAST_RISE * (quartile + 1))):
        return False
    if not _mostly(abs(smooth.argmax(axis=1) - 26) <= _MOST_WEEKS_OFF):
        return False

    # On the scale of square roots, the noise of a count does not depend on its mean. It is 1/4 for Poisson counts.
    noise = np.maximum((np.diff(np.sqrt(years), 2) ** 2).mean(axis=1) / 6, 0.25)
    difference = (np.diff(np.sqrt(_running_median(years, 5)), axis=0) ** 2).mean(axis=1)
    running, usual_year = years.cumsum(axis=1), np.median(smooth, axis=0)
    return (
        _mostly(difference >= _LEAST_DIFFERENCE * (noise[1:] + noise[:-1]))
        or _mostly((running[:, 13:] - running[:, :-13]).max(axis=1) >= _LEAST_SHARE * running[:, -1].clip(1))
        or _mostly(((np.sqrt(usual_year) - np.sqrt(_smooth_curve(usual_year))) ** 2).mean() >= _LEAST_MISFIT * noise)
    )


def _smooth_curve(year: Floats) -> Floats:
    """Fit two harmonics to the logarithm of a year's counts, with the weights of a Poisson regression."""
    angles = 2 * np.pi * np.outer(np.arange(52), [1, 2]) / 52
    terms, counts = np.column_stack([np.ones(52), np.cos(angles), np.sin(angles)]), year + 0.5
    weights = np.sqrt(counts)
    return np.asarray(np.exp(terms @ np.linalg.lstsq(terms * weights[:, None], np.log(counts) * weights)[0]))


def _running_median(years: Floats, weeks: int) -> Floats:
    """Return the median of an odd number of weeks around each week of each year. The first and last weeks repeat."""
    around = np.arange(years.shape[1])[:, None] + np.arange(weeks) - weeks // 2
    return np.sort(years.take(around, axis=1, mode="clip"))[..., weeks // 2]


def _mostly(years: Flags) -> bool:
    return bool(years.mean() > 0.5)
