"""The seasonal regression of `cusum` and `spatial_cusum`, which is fitted now and then and kept in between.

Counts are negative binomial, with this mean:

    log μ = β₀ + β₁t + Σₖ (γₖ sin + δₖ cos)(2πk · fraction of the year) + population term + log level

The level is 1 now. In earlier periods it allows for the steps that the series has taken since.
On a daily calendar, μ is also multiplied by the factors of `day_effects`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from stream_detect.methods.base import NO_STEPS, Flags, Floats, History, Ints, LevelSteps
from stream_detect.methods.baselines import known_population, needs_counts
from stream_detect.methods.levels.earlier_periods import relative_levels
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.numerics.count_regression import fit_counts
from stream_detect.methods.season import day_effects
from stream_detect.methods.season.left_out import still_left_out
from stream_detect.model.calendar import Calendar
from stream_detect.model.public_holidays import ORDINARY
from stream_detect.model.settings.monitor import DetectorSettings

# A trend that takes the expected count to this multiple of the largest training count, within this many periods,
# was fitted to an outbreak at the end of the training data. It would hide the rest of that outbreak.
RUNAWAY_FACTOR, RUNAWAY_PERIODS = 3, 13
_DAYS_FOR_A_TREND = 548  # In less than a year and a half, the fall from one winter's peak looks like a trend.
_TREND = 1  # This is the trend's column in the design matrix.

# These are the first rows of a fit. The coefficients start at COEFFICIENTS, in the order intercept, trend, harmonics
# and population. On a daily calendar, the factors of `day_effects` follow them.
FITTED_AT, DISPERSION, POPULATION_MEAN, POPULATION_SCALE, COEFFICIENTS = range(5)

NO_ALARMS = np.empty((0, 2), dtype=np.int64)


@lru_cache(maxsize=8)
def _year_fraction(calendar: Calendar) -> Callable[[int], float]:
    """Return the calendar's `year_fraction` with a cache, because each fit asks for the same years again."""
    return cache(calendar.year_fraction)


@dataclass(frozen=True)
class SeasonalBaseline:
    """The regression's settings, with the functions that fit it and predict from it.

    The method keeps the *fit* in its state. That is an array with `rows` rows and one column for each series, and the
    column is all NaN for a series that has not been fitted.

    On a daily calendar, `train_periods` days are enough to start. If `max_days` is set, the baseline then grows to that
    many. If `follower` is set, the baseline allows for the steps of the detector that has those options.
    With `by_denominator`, the population is a denominator, which has a pattern of weekdays of its own.
    """

    train_periods: int
    harmonics: int
    trend: bool
    population: Literal["none", "offset", "covariate"]
    max_days: int | None = None
    follower: DetectorSettings | None = None
    by_denominator: bool = False

    def periods_read(self, calendar: Calendar) -> int:
        """Return how many periods back a fit reads."""
        return self.max_days if self.max_days and calendar.period == "day" else self.train_periods

    @property
    def coefficients(self) -> slice:
        """The rows of a fit that hold the coefficients."""
        return slice(COEFFICIENTS, COEFFICIENTS + 3 + 2 * self.harmonics)

    @property
    def day_factors(self) -> slice:
        """The rows of a fit that hold the factors of `day_effects`. A weekly fit has none."""
        return slice(self.coefficients.stop, None)

    def rows(self, calendar: Calendar) -> int:
        return int(self.coefficients.stop) + len(day_effects.NAMES) * (calendar.period == "day")

    @property
    def min_counts(self) -> int:
        """The number of training periods that must have a count."""
        return (self.train_periods + 1) // 2

    def too_few_counts(self, options: DetectorSettings, calendar: Calendar) -> str:
        """Return the reason to give for a series that could not be fitted."""
        return needs_counts(options, self.min_counts, f"{self.periods_read(calendar)} training {calendar.period}s")

    def refit(self, fit: Floats, history: History, columns: Ints, left_out: Ints = NO_ALARMS) -> None:
        """Fit the series in `columns`, which must be in rising order, and write the results into `fit`.

        A series whose fit fails, as it may after a long run of alarms, keeps its earlier one.
        """
        fit_chunk = self._fit_days if history.calendar.period == "day" else self._fit_chunk

        def work(chunk: Ints) -> None:
            fresh = fit_chunk(history, *self._sample_and_levels(history, chunk, left_out))
            fit[:, chunk] = np.where(np.isnan(fresh[FITTED_AT]), fit[:, chunk], fresh)

        in_chunks(work, columns, in_a_millisecond=100)

    def sample(self, history: History, columns: Ints, left_out: Ints = NO_ALARMS) -> tuple[Ints, Floats, Floats]:
        """Return the training periods, with their counts and populations.

        Each row of `left_out` is the period and the series of an alarm. Its count is treated as missing, unless the
        alarm turned out to be a part of a lasting rise.
        """
        return self._sample_and_levels(history, columns, left_out)[:3]

    def _sample_and_levels(
        self, history: History, columns: Ints, left_out: Ints
    ) -> tuple[Ints, Floats, Floats, Floats | None]:
        periods = np.arange(history.period - self.periods_read(history.calendar), history.period)
        counts, steps = history.counts(periods, columns), self.steps(history)
        is_chosen = np.zeros(len(history.series), dtype=bool)
        is_chosen[columns] = True
        alarms = left_out.compress(is_chosen[left_out[:, 1]] & (left_out[:, 0] >= periods[0]), axis=0)
        period, series = still_left_out(alarms, steps, history.calendar).T
        counts[period - periods[0], np.searchsorted(columns, series)] = np.nan
        people, levels = self.people(history, periods, columns), relative_levels(steps, periods, columns)
        if self.population != "none":
            counts[np.isnan(people)] = np.nan
        if levels is not None:
            counts[np.isnan(levels)] = np.nan
        return periods, counts, people, levels

    def steps(self, history: History) -> LevelSteps:
        """Return the steps that the baseline allows for."""
        return NO_STEPS if self.follower is None else history.level_steps(self.follower)

    def levels(self, history: History, periods: Ints, columns: Ints) -> Floats:
        """Return the level of each period relative to the present one. It is NaN in the weeks around a step."""
        levels = relative_levels(self.steps(history), periods, columns)
        return np.ones((len(periods), 1)) if levels is None else levels

    def with_alarms(self, left_out: Ints, period: int, calendar: Calendar, alarm: Flags) -> Ints:
        """Return `left_out` with this period's alarms added, and without those that no later fit will read."""
        recent = left_out.compress(left_out[:, 0] > period - self.periods_read(calendar), axis=0)
        if not (series := alarm.nonzero()[0]).size:
            return recent
        return np.vstack([recent, np.column_stack([np.full_like(series, period), series])])

    def people(self, history: History, periods: Ints, columns: Ints) -> Floats:
        """Return the population of each period. It is 1 if the model uses none, and NaN if it is needed but unknown."""
        if self.population == "none":
            return np.ones((len(periods), len(columns)))
        return known_population(history, periods, columns)

    def predict(self, fit: Floats, calendar: Calendar, periods: Ints, people: Floats) -> Floats:
        """Return the expected counts, with one row for each period. `people` may have a single row for all periods."""
        expected = self._smooth(fit, calendar, periods, people)
        if calendar.period == "day":
            expected *= day_effects.factors_on(calendar, periods, fit[self.day_factors])
        return expected

    def _smooth(self, fit: Floats, calendar: Calendar, periods: Ints, people: Floats) -> Floats:
        """Return the expected counts without the factors for weekdays and holidays."""
        beta = fit[self.coefficients]
        eta = beta[0] + beta[_TREND] * (periods[:, None] - fit[FITTED_AT]) / self.train_periods
        for coefficient, wave in zip(beta[2:-1], self.season(calendar, periods).T, strict=True):
            eta += coefficient * wave[:, None]
        if self.population == "offset":
            eta += np.log(people / fit[POPULATION_MEAN])
        elif self.population == "covariate":
            eta += beta[-1] * (people - fit[POPULATION_MEAN]) / fit[POPULATION_SCALE]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(eta))

    def ahead(self, fit: Floats, history: History, columns: Ints, length: int = 1) -> Floats:
        """Return the expected counts of `length` periods from the present one on, if the population stays as it is."""
        periods = history.period + np.arange(length)
        return self.predict(fit, history.calendar, periods, self.people(history, periods[:1], columns))

    def season(self, calendar: Calendar, periods: Ints) -> Floats:
        """Return the seasonal terms, with one row for each period. The sines come first, and then the cosines."""
        fractions = np.fromiter(map(_year_fraction(calendar), periods.tolist()), np.float64, len(periods))
        angles = 2 * np.pi * (fractions[:, None] * np.arange(1, self.harmonics + 1))
        return np.concatenate([np.sin(angles), np.cos(angles)], axis=1)

    def _fit_days(self, history: History, days: Ints, counts: Floats, people: Floats, levels: Floats | None) -> Floats:
        """Fit daily counts. The regression sees only the ordinary days, with their weekdays' factors as an offset."""
        kind = day_effects.kinds(history.calendar, days)
        ordinary = np.where(kind[:, None] == ORDINARY, counts, np.nan)
        volume = people / (np.nansum(people, axis=0) / len(days)).clip(1e-9) if self.by_denominator else 1
        weekdays = day_effects.weekday_factors(days, ordinary / volume)
        by_day, level = weekdays[days % day_effects.WEEKDAYS], 1.0 if levels is None else levels
        fit = self._fit_chunk(history, days, ordinary, people, level * by_day)
        smooth = level * self._smooth(fit, history.calendar, days, people)
        holidays = day_effects.holiday_factors(kind, counts, smooth, by_day)
        return np.vstack([fit, np.where(np.isnan(fit[FITTED_AT]), np.nan, np.vstack([weekdays, holidays]))])

    def _fit_chunk(
        self, history: History, periods: Ints, counts: Floats, people: Floats, exposure: Floats | None
    ) -> Floats:
        """Give each series the fullest model that its counts support: all terms, no trend, or a constant rate."""
        used = ~np.isnan(counts)
        fit = np.full((self.coefficients.stop, counts.shape[1]), np.nan)
        pending = (known := _number_true(used)) >= self.min_counts
        fit[FITTED_AT], fit[POPULATION_MEAN], fit[POPULATION_SCALE] = history.period, 1.0, 1.0
        varies, covariate = np.full(len(pending), False), None
        if self.population != "none":
            highest, lowest = np.where(used, people, 1).max(axis=0), np.where(used, people, np.inf).min(axis=0)
            varies = highest > lowest
            fit[POPULATION_MEAN] = np.where(varies, (highest + lowest) / 2, highest)
            fit[POPULATION_SCALE] = np.where(varies, highest - lowest, 1.0)
            people = np.where(used, people, fit[POPULATION_MEAN])
            covariate = (people - fit[POPULATION_MEAN]) / fit[POPULATION_SCALE]
        if self.population == "offset":
            exposure = people / fit[POPULATION_MEAN] * (1.0 if exposure is None else exposure)
        time = (periods - history.period) / self.train_periods
        design = np.column_stack([np.ones(len(periods)), time, self.season(history.calendar, periods)])
        with_cases, largest = _number_true(counts > 0), np.fmax.reduce(counts, axis=0, initial=0)

        soon = np.array([history.period + RUNAWAY_PERIODS])
        season, population = list(range(2, design.shape[1])), [design.shape[1]]
        sloped = np.full(len(pending), self.trend)
        if season and len(periods) > self.train_periods:  # Only a daily baseline grows beyond `train_periods`.
            sloped &= used[:-_DAYS_FOR_A_TREND].any(axis=0)
        for terms, allowed in (([0, _TREND, *season], sloped), ([0, *season], bool(season)), ([0], True)):
            # A population that never changes is already part of the intercept.
            with_covariate = varies & (self.population == "covariate")
            for chosen, eligible in ((terms + population, with_covariate), (terms, np.True_)):
                # Two periods with cases for each coefficient keep a sparse series from a wild fit.
                index = np.flatnonzero(pending & allowed & eligible & (with_cases >= 2 * len(chosen) - 1))
                if index.size:
                    found = fit_counts(counts, design, chosen, index, covariate, exposure)
                    fit[COEFFICIENTS:, index], fit[DISPERSION, index] = found
                    ahead = self._smooth(fit[:, index], history.calendar, soon, people[-1, index])[0]
                    pending[index] = ~(ahead <= RUNAWAY_FACTOR * largest[index])

        # A series with no case at all is expected to have half a case over the length of its training periods.
        never_seen = pending & (with_cases == 0)
        fit[DISPERSION, never_seen] = fit[COEFFICIENTS:, never_seen] = 0.0
        fit[COEFFICIENTS, never_seen] = np.log(0.5 / known[never_seen])
        fit[:, np.isnan(fit[DISPERSION]) | (pending & ~never_seen)] = np.nan
        return fit


def _number_true(flags: Flags) -> Ints:
    """Return the number of periods that are True in each column. Small integers are quicker to add up."""
    return np.asarray(flags.view(np.uint8).sum(axis=0, dtype=np.uint16), dtype=np.int64)
