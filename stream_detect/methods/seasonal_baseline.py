"""A negative binomial baseline with a trend, a season and a population term, fitted once and then cached.

log μ = β₀ + β₁t + Σₖ (γₖ sin + δₖ cos)(2πk · fraction of the year) + population term
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from stream_detect.methods.count_regression import fit_counts
from stream_detect.methods.interface import Floats, History, Ints
from stream_detect.model.calendar import Calendar

# A trend that takes the expected count to this multiple of the largest training count, within this many periods,
# was fitted to an outbreak at the end of the training data. It would hide the rest of that outbreak.
RUNAWAY_FACTOR, RUNAWAY_PERIODS = 3, 13
_CHUNK = 4096  # series fitted at a time, which bounds memory
_TREND = 1  # the trend's column in the design

# The rows of a fit. The coefficients follow them: intercept, trend, harmonics, population.
FITTED_AT, DISPERSION, POPULATION_MEAN, POPULATION_SCALE, COEFFICIENTS = range(5)

_year_fraction = lru_cache(maxsize=8192)(Calendar.year_fraction)


@dataclass(frozen=True)
class SeasonalBaseline:
    """The model. A *fit* is an array with `rows` rows and one column a series, all NaN where there is none."""

    train_periods: int
    harmonics: int
    trend: bool
    population: Literal["none", "offset", "covariate"]

    @property
    def rows(self) -> int:
        return COEFFICIENTS + 3 + 2 * self.harmonics

    @property
    def least_periods(self) -> int:
        return (self.train_periods + 1) // 2

    def fit(self, history: History, columns: Ints, left_out: Ints) -> Floats:
        """Fit the given series (in rising order) on the periods before this one.

        `left_out` has one (period, series) row for each count to leave out.
        """
        periods = np.arange(history.period - self.train_periods, history.period)
        fits = []
        for begin in range(0, len(columns), _CHUNK):
            chunk = columns[begin : begin + _CHUNK]
            counts = history.counts(periods, chunk)
            period, series = left_out[np.isin(left_out[:, 1], chunk) & (left_out[:, 0] >= periods[0])].T
            counts[period - periods[0], np.searchsorted(chunk, series)] = np.nan
            people = np.ones_like(counts) if self.population == "none" else history.population(periods, chunk)
            counts[~(people > 0)] = np.nan
            fits.append(self._fit_chunk(history, periods, counts, people))
        return np.concatenate(fits, axis=1)

    def expected(self, fit: Floats, history: History) -> Floats:
        """The expected count of every series in the history's period."""
        people = np.ones(fit.shape[1])
        if self.population != "none":
            people = history.population(np.array([history.period]), np.arange(fit.shape[1]))[0]
        return self._predict(fit, history.calendar, history.period, np.where(people > 0, people, np.nan))

    def _predict(self, fit: Floats, calendar: Calendar, period: int, people: Floats) -> Floats:
        beta = fit[COEFFICIENTS:]
        eta = beta[0] + beta[_TREND] * (period - fit[FITTED_AT]) / self.train_periods
        for coefficient, wave in zip(beta[2:-1], self._season(calendar, np.array([period]))[0], strict=True):
            eta += coefficient * wave
        if self.population == "offset":
            eta += np.log(people / fit[POPULATION_MEAN])
        else:
            eta += beta[-1] * (people - fit[POPULATION_MEAN]) / fit[POPULATION_SCALE]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(eta))

    def _season(self, calendar: Calendar, periods: Ints) -> Floats:
        fractions = [_year_fraction(calendar, period) for period in periods.tolist()]
        angles = 2 * np.pi * np.outer(fractions, np.arange(1, self.harmonics + 1))
        return np.hstack([np.sin(angles), np.cos(angles)])

    def _fit_chunk(self, history: History, periods: Ints, counts: Floats, people: Floats) -> Floats:
        """Give each series the fullest model that its counts can bear: all terms, no trend, or a constant rate."""
        used = ~np.isnan(counts)
        fit = np.full((self.rows, counts.shape[1]), np.nan)
        pending = used.sum(axis=0) >= self.least_periods
        most, least = np.where(used, people, 1).max(axis=0), np.where(used, people, np.inf).min(axis=0)
        varies = most > least
        fit[FITTED_AT] = history.period
        fit[POPULATION_MEAN] = np.where(varies, (most + least) / 2, most)
        fit[POPULATION_SCALE] = np.where(varies, most - least, 1.0)
        people = np.where(used, people, fit[POPULATION_MEAN])
        covariate = (people - fit[POPULATION_MEAN]) / fit[POPULATION_SCALE]
        offset = np.log(people / fit[POPULATION_MEAN]) if self.population == "offset" else np.zeros_like(counts)
        time = (periods - history.period) / self.train_periods
        design = np.column_stack([np.ones(len(periods)), time, self._season(history.calendar, periods)])
        with_cases, largest = (counts > 0).sum(axis=0), np.where(used, counts, 0).max(axis=0)

        season, population = list(range(2, design.shape[1])), [design.shape[1]]
        models = [([0, _TREND, *season], self.trend), ([0, *season], bool(season)), ([0], True)]
        for terms in (terms for terms, allowed in models if allowed):
            # A population that never changes is already part of the intercept.
            with_covariate = varies & (self.population == "covariate")
            for chosen, able in ((terms + population, with_covariate), (terms, np.True_)):
                # Two periods with cases for each coefficient keep a sparse series from a wild fit.
                index = np.flatnonzero(pending & able & (with_cases >= 2 * len(chosen) - 1))
                if index.size:
                    fit[COEFFICIENTS:, index], fit[DISPERSION, index] = fit_counts(
                        *(counts.take(index, axis=1), design, covariate.take(index, axis=1)),
                        *(offset.take(index, axis=1), np.array(chosen, dtype=np.int64), True),
                    )
                    ahead = self._predict(
                        fit[:, index], history.calendar, history.period + RUNAWAY_PERIODS, people[-1, index]
                    )
                    pending[index] = ~(ahead <= RUNAWAY_FACTOR * largest[index])

        # No case at all: expect half of one in a training period's length.
        never_seen = pending & (with_cases == 0)
        fit[DISPERSION, never_seen] = fit[COEFFICIENTS:, never_seen] = 0.0
        fit[COEFFICIENTS, never_seen] = np.log(0.5 / used[:, never_seen].sum(axis=0))
        fit[:, np.isnan(fit[DISPERSION]) | (pending & ~never_seen)] = np.nan
        return fit
