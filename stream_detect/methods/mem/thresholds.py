"""The thresholds of the Moving Epidemic Method, as Vega and others (2013, 2015) define them."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from stream_detect.methods.base import Floats

_POOLED_WEEKS = 30  # Each threshold rests on about this many weeks, which all seasons share equally.
_EPIDEMIC_Z = float(ndtri(0.95))
_INTENSITY_Z = ndtri([0.4, 0.9, 0.975])


class Thresholds(NamedTuple):
    """What the past seasons of one series give, in cases a week.

    Attributes:
        usual: The mean count in the weeks of a season that lie outside its epidemic.
        epidemic: A season starts when the count is above this.
        end: A season ends when the count is no longer above this.
        medium: The intensity is medium above this count. `high` and `very_high` mean the same for their intensities.
    """

    usual: float
    epidemic: float
    end: float
    medium: float
    high: float
    very_high: float


def epidemic_weeks(season: Floats, slope: float) -> slice:
    """Return the weeks of the season's epidemic. A missing count is taken to lie on the line between its neighbours.

    For each length, the run of weeks with the largest share of the season's cases is found. The epidemic is the
    shortest of these runs to which one more week adds less than `slope` percentage points, on the smoothed curve.

    >>> epidemic_weeks(np.array([1, 1, 2, 1, 40, 90, 120, 80, 30, 2, 1, 1, 1.0]), 2.8)
    slice(4, 10, None)
    """
    size, known = len(season), np.flatnonzero(~np.isnan(season))
    running = np.append(0, np.interp(np.arange(size), known, season[known], left=0, right=0).cumsum())
    if running[-1] <= 0:
        return slice(0, 0)
    firsts, lengths = np.arange(size), np.arange(size + 1)[:, None]
    cases = np.where(firsts + lengths <= size, running[(firsts + lengths).clip(max=size)] - running[firsts], -1)
    gains = np.diff(_smoother(size + 1) @ (100 * cases.max(axis=1) / running[-1]))
    small = np.flatnonzero(gains < slope)
    length = max(1, int(small[0])) if small.size else size
    first = int(cases[length].argmax())
    return slice(first, first + length)


def learn_thresholds(seasons: Sequence[Floats], slope: float) -> Thresholds:
    """Return the thresholds that these seasons give. Each season is an array of weekly counts, with NaN if missing."""
    most = max(1, round(_POOLED_WEEKS / len(seasons)))
    timed = [(season, epidemic_weeks(season, slope)) for season in seasons]
    before = [season[: weeks.start] for season, weeks in timed]
    after = [season[weeks.stop :] for season, weeks in timed]
    within = [season[weeks] for season, weeks in timed]

    def highest(parts: Sequence[Floats]) -> Floats:
        return np.concatenate([np.sort(part[~np.isnan(part)])[-most:] for part in parts])

    def upper_limit(parts: Sequence[Floats]) -> float:
        # The epidemics of a series with no real season can fill its seasons, and leave no weeks on one side.
        values = next((each for each in (highest(parts), highest([*before, *after])) if len(each) > 1), None)
        values = highest(seasons) if values is None else values
        return float(values.mean() + _EPIDEMIC_Z * values.std(ddof=1))

    peaks = np.log(highest(within).clip(1))
    intensity = np.exp(peaks.mean() + _INTENSITY_Z * peaks.std(ddof=1)) if len(peaks) > 1 else np.zeros(3)
    outside = np.concatenate([*before, *after])
    usual = np.nanmean(outside if np.isfinite(outside).any() else np.concatenate(seasons))
    return Thresholds(float(usual), upper_limit(before), upper_limit(after), *intensity.tolist())


@cache
def _smoother(size: int) -> Floats:
    """Return the matrix of a local linear regression with normal weights, whose standard deviation is one week."""
    distance = np.arange(size) - np.arange(size)[:, None]
    weights = np.exp(-(distance**2) / 2)
    first, second = ((weights * distance**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights *= second - first * distance
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
