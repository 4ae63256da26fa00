"""Cut the history of one series into seasons, and choose those that thresholds can be learnt from.

A history is an array of weekly counts that ends with the week before `now`. A season is a range of period numbers.
"""

from itertools import compress

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.model.calendar import Calendar

WEEKS_A_YEAR = 365.2425 / 7
SEASON_WEEKS = 33  # This is the length of the northern influenza season, from week 40 to week 20.

_FEW_CASES = 50  # A year with fewer cases says less about when the season is.
_LONGEST_GAP = 8  # A season with more missing weeks in a row may have lost its peak.
# A season had no epidemic if it rose by less than this share of what a typical season rises. The second share is for a
# season whose peak stayed under three times its own lower quartile.
_LEAST_RISE, _LEAST_RISE_IF_FLAT = 0.03, 0.15


def seasons_around_peak(history: Floats, now: int) -> list[range]:
    """Return seasons that are centred on the time of year at which the cases come, and so lie between quiet times.

    Each year has the same say, however large its epidemic was. The list is in order of time. It starts before the
    history does, and its last two seasons end after `now`.
    """
    years = max(1, len(history) // 52)
    counts = np.nan_to_num(history[-52 * years :]).reshape(years, -1)
    angles = 2 * np.pi / WEEKS_A_YEAR * np.arange(now - counts.size, now).reshape(years, -1)
    direction = ((counts * np.exp(1j * angles)).sum(axis=1) / counts.sum(axis=1).clip(_FEW_CASES)).sum()
    end = np.angle(direction) / (2 * np.pi) * WEEKS_A_YEAR + (SEASON_WEEKS + 1) / 2
    latest = np.floor((now - end) / WEEKS_A_YEAR)
    ends = np.rint(end + WEEKS_A_YEAR * (latest + np.arange(-years, 4))).astype(int).tolist()
    return [range(each - SEASON_WEEKS, each) for each in ends]


def seasons_of_weeks(first: int, last: int, years: int, now: int, calendar: Calendar) -> list[range]:
    """Return the seasons from week number `first` to week number `last`, from so many years ago until after `now`."""
    this_year = calendar.week(now).year

    def period(year: int, number: int) -> int:
        return calendar.period_holding(calendar.week_start(year, number))

    return [
        range(period(year, first), period(year + (last < first), last) + 1)
        for year in range(this_year - years - 1, this_year + 3)
    ]


def counts_in(weeks: range, history: Floats, now: int) -> Floats:
    """Return the counts of these weeks, with NaN for those that lie outside the history."""
    index = np.arange(weeks.start, weeks.stop) - (now - len(history))
    return np.where((index >= 0) & (index < len(history)), history.take(index, mode="clip"), np.nan)


def is_recorded(season: Floats) -> bool:
    """Tell whether a season has counts in half of its weeks, and no long gap."""
    known = np.flatnonzero(~np.isnan(season))
    return 2 * len(known) >= len(season) and np.diff([-1, *known, len(season)]).max() <= _LONGEST_GAP + 1


def with_epidemic(seasons: list[Floats]) -> list[Floats]:
    """Return the seasons without those in which the epidemic stayed away, as that of influenza did in 2020/21.

    Such a season would lower the threshold of medium intensity, and raise that of very high intensity out of reach.
    """
    known = [np.sort(season[~np.isnan(season)]) for season in seasons]
    peaks, quartiles = np.transpose([(counts[-3:].mean(), counts[len(counts) // 4]) for counts in known])
    rises, shares = peaks - quartiles, np.where(peaks < 3 * (quartiles + 1), _LEAST_RISE_IF_FLAT, _LEAST_RISE)
    return list(compress(seasons, rises >= shares * np.quantile(rises, 2 / 3)))
