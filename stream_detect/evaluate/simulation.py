"""Simulate weekly series with known outbreaks, after Noufaily and others (2013), Statist. Med. 32, 1206–1222.

Weeks are numbered from 1, so week `w` is row `w − 1` of an array. Every array has one column a series.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.negative_binomial import upper_quantile

Shape = Literal["sharp", "slow"]

WEEKS, FIRST_MONITORED = 624, 576
SIZES = tuple(range(1, 11))

_PAST_OUTBREAKS, _PAST_SIZES, _PAST_STARTS = 4, (2, 3, 5, 10), (313, FIRST_MONITORED - 1)
_LAST_START = 620
# Each shape has the cases for each standard deviation of size, and the median weeks from the start to a case.
_SHAPES = {"sharp": (1, 1.0), "slow": (2, 5.0)}
_LAG_SPREAD = 0.5


class Scenario(NamedTuple):
    """One kind of simulated series. Its count in week t has the mean μ, and the variance dispersion·μ.

    log μ = level + trend·t + Σ over j ≤ harmonics of (cosine·cos + sine·sin)(2πjt/52).
    """

    level: float
    trend: float
    cosine: float
    sine: float
    dispersion: float
    harmonics: int

    def mean(self) -> Floats:
        weeks = np.arange(1, WEEKS + 1)
        angles = 2 * np.pi * np.outer(weeks, np.arange(1, self.harmonics + 1)) / 52
        season = (self.cosine * np.cos(angles) + self.sine * np.sin(angles)).sum(axis=1)
        return np.asarray(np.exp(self.level + self.trend * weeks + season))


SCENARIOS = tuple(
    Scenario(level, slope, cosine, sine, dispersion, harmonics)
    for level, trend, cosine, sine, dispersion in (
        (0.1, 0.0025, 0.6, 0.6, 1.5),
        (-2.0, 0.005, 0.1, 0.3, 2.0),
        (1.5, 0.003, 0.2, -0.4, 1.0),
        (0.5, 0.002, 0.5, 0.5, 5.0),
        (2.5, 0.001, 1.0, 0.1, 3.0),
        (3.75, 0.001, 0.1, -0.1, 1.1),
        (5.0, 0.0001, 0.05, 0.01, 1.2),
    )
    for slope in (0.0, trend)
    for harmonics in (0, 1, 2)
)


@dataclass(frozen=True)
class Simulation:
    """The simulated series. Each has four past outbreaks, and one that starts in the monitored weeks.

    Attributes:
        scenario: The index into `SCENARIOS` of each series.
        background: The cases that belong to no outbreak.
        past: The cases of the past outbreaks.
        outbreak: The cases of the monitored outbreak.
        start: The row in which the monitored outbreak starts.
        size: Its expected cases, in standard deviations of the count at its start.
    """

    scenario: Ints
    mean: Floats
    dispersion: Floats
    background: Ints
    past: Ints
    outbreak: Ints
    start: Ints
    size: Ints

    @property
    def counts(self) -> Ints:
        return self.background + self.past + self.outbreak


def simulate(replicates: int = 100, seed: int = 0, shape: Shape = "sharp", autocorrelation: float = 0.0) -> Simulation:
    """Simulate `replicates` series of each scenario. `autocorrelation` is that of consecutive weeks' backgrounds.

    >>> simulate(replicates=2).counts.shape
    (624, 84)
    """
    random = np.random.default_rng(seed)
    scenario = np.repeat(np.arange(len(SCENARIOS)), replicates)
    mean = np.column_stack([each.mean() for each in SCENARIOS])[:, scenario]
    dispersion = np.array([each.dispersion for each in SCENARIOS])[scenario]
    background = _background(random, mean, dispersion, autocorrelation)
    deviation, series = np.sqrt(dispersion * mean), np.arange(len(scenario))

    past = np.zeros_like(background)
    for _ in range(_PAST_OUTBREAKS):
        start = random.integers(*_PAST_STARTS, len(series), endpoint=True) - 1
        size = random.choice(_PAST_SIZES, len(series))
        past += outbreak_cases(random, start, size * deviation[start, series], WEEKS, shape)
    start = random.integers(FIRST_MONITORED, _LAST_START, len(series), endpoint=True) - 1
    size = random.permuted(np.resize(SIZES, len(series)))
    outbreak = outbreak_cases(random, start, size * deviation[start, series], WEEKS, shape)
    return Simulation(scenario, mean, dispersion, background, past, outbreak, start, size)


def outbreak_cases(
    random: np.random.Generator, start: Ints, size: Floats, periods: int, shape: Shape, periods_a_week: int = 1
) -> Ints:
    """Draw the cases of one outbreak for each column, with one row for each of the `periods`.

    A Poisson number of cases with log-normal lags is the same as an independent Poisson count in each period.

    Args:
        start: The row in which each outbreak starts.
        size: The mean number of cases of a sharp outbreak. A slow one has twice as many.
    """
    multiple, median = _SHAPES[shape]
    with np.errstate(divide="ignore"):
        share = np.diff(ndtr(np.log(np.arange(periods + 1) / (median * periods_a_week)) / _LAG_SPREAD))
    lag = np.arange(periods)[:, None] - start
    return random.poisson(np.where(lag >= 0, share[lag.clip(0)], 0.0) * (multiple * size))


def _background(random: np.random.Generator, mean: Floats, dispersion: Floats, autocorrelation: float) -> Ints:
    """Draw negative binomial counts as quantiles of a normal AR(1) series, so each week keeps its distribution."""
    counts, normal = np.empty(mean.shape, dtype=np.int64), random.standard_normal(len(dispersion))
    for row, expected in enumerate(mean):
        normal = autocorrelation * normal + np.sqrt(1 - autocorrelation**2) * random.standard_normal(len(dispersion))
        counts[row] = upper_quantile(ndtr(-normal), expected, dispersion)
    return counts
