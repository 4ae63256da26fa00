"""A negative binomial baseline with a trend, a season and a population term, fitted once and then cached.

log μ = β₀ + β₁t + Σₖ (γₖ sin + δₖ cos)(2πk · fraction of the year) + population term

On days, μ is also multiplied by the factors of `day_effects`.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from stream_detect.methods.base import Flags, Floats, History, Ints
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.numerics.count_regression import fit_counts
from stream_detect.methods.season import day_effects
from stream_detect.model.calendar import Calendar
from stream_detect.model.public_holidays import ORDINARY

# A trend that takes the expected count to this multiple of the largest training count, within this many periods,
# was fitted to an outbreak at the end of the training data. It would hide the rest of that outbreak.
RUNAWAY_FACTOR, RUNAWAY_PERIODS = 3, 13
_DAYS_FOR_A_TREND = 548  # in less than a year and a half, the fall from one winter's peak looks like a trend
_TREND = 1  # the trend's column in the design

# The rows of a fit. The coefficients follow them: intercept, trend, harmonics, population.
# On days, the factors of `day_effects` come last.
FITTED_AT, DISPERSION, POPULATION_MEAN, POPULATION_SCALE, COEFFICIENTS = range(5)

NO_ALARMS = np.empty((0, 2), dtype=np.int64)

_year_fraction = lru_cache(maxsize=8192)(Calendar.year_fraction)


@dataclass(frozen=True)
class SeasonalBaseline:
    """The model. A *fit* is an array with `rows` rows and one column a series, all NaN where there is none."""

    train_periods: int
    harmonics: int
    trend: bool
    population: Literal["none", "offset", "covariate"]
    most_days: int | None = None  # on days, train on up to so many; `train_periods` are enough to start with

    def reach(self, calendar: Calendar) -> int:
        """How many periods back a fit reads."""
        return self.most_days if self.most_days and calendar.period == "day" else self.train_periods

    @property
    def coefficients(self) -> slice:
        return slice(COEFFICIENTS, COEFFICIENTS + 3 + 2 * self.harmonics)

    @property
    def day_factors(self) -> slice:
        return slice(self.coefficients.stop, None)

    def rows(self, calendar: Calendar) -> int:
        return int(self.coefficients.stop) + len(day_effects.NAMES) * (calendar.period == "day")

    @property
    def least_periods(self) -> int:
        return (self.train_periods + 1) // 2

    def fit(self, history: History, columns: Ints, left_out: Ints = NO_ALARMS) -> Floats:
        """Fit the given series (in rising order) on the periods before this one."""
        fit = np.empty((self.rows(history.calendar), len(columns)))
        fit_chunk = self._fit_days if history.calendar.period == "day" else self._fit_chunk

        def work(places: Ints) -> None:
            fit[:, places] = fit_chunk(history, *self.sample(history, columns[places], left_out))

        in_chunks(work, np.arange(len(columns)), worth_a_thread=100)
        return fit

    def sample(self, history: History, columns: Ints, left_out: Ints = NO_ALARMS) -> tuple[Ints, Floats, Floats]:
        """The training periods, counts and populations. `left_out` has a (period, series) for each count to skip."""
        periods = np.arange(history.period - self.reach(history.calendar), history.period)
        counts = history.counts(periods, columns)
        period, series = left_out[np.isin(left_out[:, 1], columns) & (left_out[:, 0] >= periods[0])].T
        counts[period - periods[0], np.searchsorted(columns, series)] = np.nan
        people = self.people(history, periods, columns)
        counts[np.isnan(people)] = np.nan
        return periods, counts, people

    def with_alarms(self, left_out: Ints, period: int, calendar: Calendar, alarm: Flags) -> Ints:
        """What to leave out of later fits, once the period has been assessed."""
        series, recent = np.flatnonzero(alarm), left_out[left_out[:, 0] > period - self.reach(calendar)]
        return np.vstack([recent, np.column_stack([np.full_like(series, period), series])])

    def people(self, history: History, periods: Ints, columns: Ints) -> Floats:
        """One row a period: NaN where the model needs a population and there is none."""
        if self.population == "none":
            return np.ones((len(periods), len(columns)))
        people = history.population(periods, columns)
        return np.where(people > 0, people, np.nan)

    def predict(self, fit: Floats, calendar: Calendar, periods: Ints, people: Floats) -> Floats:
        """The expected counts, one row a period. `people` has one row a period, or one for all."""
        expected = self._smooth(fit, calendar, periods, people)
        if calendar.period == "day":
            expected *= day_effects.factors_on(calendar, periods, fit[self.day_factors])
        return expected

    def _smooth(self, fit: Floats, calendar: Calendar, periods: Ints, people: Floats) -> Floats:
        beta = fit[self.coefficients]
        eta = beta[0] + beta[_TREND] * (periods[:, None] - fit[FITTED_AT]) / self.train_periods
        for coefficient, wave in zip(beta[2:-1], self.season(calendar, periods).T, strict=True):
            eta += coefficient * wave[:, None]
        if self.population == "offset":
            eta += np.log(people / fit[POPULATION_MEAN])
        else:
            eta += beta[-1] * (people - fit[POPULATION_MEAN]) / fit[POPULATION_SCALE]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(eta))

    def ahead(self, fit: Floats, history: History, columns: Ints, length: int = 1) -> Floats:
        """The expected counts from the history's period on, if the population stays as it is."""
        periods = history.period + np.arange(length)
        return self.predict(fit, history.calendar, periods, self.people(history, periods[:1], columns))

    def season(self, calendar: Calendar, periods: Ints) -> Floats:
        """One row a period: the sines, then the cosines."""
        fractions = [_year_fraction(calendar, period) for period in periods.tolist()]
        angles = 2 * np.pi * np.outer(fractions, np.arange(1, self.harmonics + 1))
        return np.hstack([np.sin(angles), np.cos(angles)])

    def _fit_days(self, history: History, days: Ints, counts: Floats, people: Floats) -> Floats:
        """The regression sees the ordinary days, with their weekdays' factors as an offset."""
        kind = day_effects.kinds(history.calendar, days)
        ordinary = np.where(kind[:, None] == ORDINARY, counts, np.nan)
        weekdays = day_effects.weekday_factors(days, ordinary)
        by_day = weekdays[days % day_effects.WEEKDAYS]
        fit = self._fit_chunk(history, days, ordinary, people, np.log(by_day))
        holidays = day_effects.holiday_factors(kind, counts, self._smooth(fit, history.calendar, days, people), by_day)
        return np.vstack([fit, np.where(np.isnan(fit[FITTED_AT]), np.nan, np.vstack([weekdays, holidays]))])

    def _fit_chunk(
        self, history: History, periods: Ints, counts: Floats, people: Floats, log_factor: Floats | None = None
    ) -> Floats:
        """Give each series the fullest model that its counts can bear: all terms, no trend, or a constant rate."""
        used = ~np.isnan(counts)
        fit = np.full((self.coefficients.stop, counts.shape[1]), np.nan)
        pending = used.sum(axis=0) >= self.least_periods
        most, least = np.where(used, people, 1).max(axis=0), np.where(used, people, np.inf).min(axis=0)
        varies = most > least
        fit[FITTED_AT] = history.period
        fit[POPULATION_MEAN] = np.where(varies, (most + least) / 2, most)
        fit[POPULATION_SCALE] = np.where(varies, most - least, 1.0)
        people = np.where(used, people, fit[POPULATION_MEAN])
        covariate = (people - fit[POPULATION_MEAN]) / fit[POPULATION_SCALE]
        offset = np.log(people / fit[POPULATION_MEAN]) if self.population == "offset" else np.zeros_like(counts)
        if log_factor is not None:
            offset += log_factor
        time = (periods - history.period) / self.train_periods
        design = np.column_stack([np.ones(len(periods)), time, self.season(history.calendar, periods)])
        with_cases, largest = (counts > 0).sum(axis=0), np.where(used, counts, 0).max(axis=0)

        soon = np.array([history.period + RUNAWAY_PERIODS])
        season, population = list(range(2, design.shape[1])), [design.shape[1]]
        sloped = np.full(len(pending), self.trend)
        if season and len(periods) > self.train_periods:  # a baseline of days that may still be growing
            sloped &= used[:-_DAYS_FOR_A_TREND].any(axis=0)
        for terms, allowed in (([0, _TREND, *season], sloped), ([0, *season], bool(season)), ([0], True)):
            # A population that never changes is already part of the intercept.
            with_covariate = varies & (self.population == "covariate")
            for chosen, able in ((terms + population, with_covariate), (terms, np.True_)):
                # Two periods with cases for each coefficient keep a sparse series from a wild fit.
                index = np.flatnonzero(pending & allowed & able & (with_cases >= 2 * len(chosen) - 1))
                if index.size:
                    fit[COEFFICIENTS:, index], fit[DISPERSION, index] = fit_counts(
                        *(counts.take(index, axis=1), design, covariate.take(index, axis=1)),
                        *(offset.take(index, axis=1), np.array(chosen, dtype=np.int64)),
                    )
                    ahead = self._smooth(fit[:, index], history.calendar, soon, people[-1, index])[0]
                    pending[index] = ~(ahead <= RUNAWAY_FACTOR * largest[index])

        # No case at all: expect half of one in a training period's length.
        never_seen = pending & (with_cases == 0)
        fit[DISPERSION, never_seen] = fit[COEFFICIENTS:, never_seen] = 0.0
        fit[COEFFICIENTS, never_seen] = np.log(0.5 / used[:, never_seen].sum(axis=0))
        fit[:, np.isnan(fit[DISPERSION]) | (pending & ~never_seen)] = np.nan
        return fit
