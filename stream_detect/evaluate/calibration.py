"""Work out what a CUSUM's threshold costs in false alarms and in delay, by Markov chain and by simulation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from stream_detect.evaluate.inspection import Inspection
from stream_detect.methods.base import Floats
from stream_detect.methods.cusum.likelihood_ratio import GlrState, log_likelihood_ratio
from stream_detect.methods.cusum.method import Cusum
from stream_detect.methods.cusum.run_length import MIN_THRESHOLD, RunLengthChain
from stream_detect.methods.season.baseline import DISPERSION
from stream_detect.model.errors import InputError, warn

_SIMULATED_YEARS, _LONG_RUN_SHARE, _LEAST_ALARMS = 10, 0.2, 10
_CLEARLY_OVERDISPERSED = 1.2


class RunLength(NamedTuple):
    """Describes the time from a chart at 0 to its first alarm. A figure that cannot be worked out is None.

    Attributes:
        probability: The probability of an alarm within the horizon.
        average: The average run length in periods, including the period of the alarm.
    """

    probability: float | None
    average: float | None


@dataclass(frozen=True)
class CusumChart:
    """A CUSUM and the distribution of the counts that it will see.

    Attributes:
        horizon: The expected count in each period of the horizon.
        year: The expected counts of one year, which are repeated for ever to find an average run length.
        dispersion: The a in the variance μ + aμ². It is 0 for Poisson counts.
        shift: The factor of the rise that the chart looks for, or "estimate" for the generalised likelihood ratio
            (GLR).
        window: The GLR chart's option of this name.
    """

    horizon: Floats
    year: Floats
    dispersion: float
    shift: float | Literal["estimate"]
    window: int = 0

    def table(self, thresholds: Sequence[float], rise: float, runs: int, seed: int) -> list[dict[str, float | None]]:
        """Return one row for each threshold, with each figure by Markov chain and then from `runs` simulations."""
        rows: list[dict[str, float | None]] = [{"threshold": threshold} for threshold in thresholds]
        for factor, *names in (
            (1.0, "false_alarm_probability", "run_length"),
            (rise, "detection_probability", "delay"),
        ):
            chained, simulated = self.by_chain(thresholds, factor), self.by_simulation(thresholds, factor, runs, seed)
            for row, *figures in zip(rows, chained, simulated, strict=True):
                for name, exact, estimate in zip(names, *figures, strict=True):
                    row |= {name: exact, f"{name}_simulated": estimate}
        return rows

    def by_chain(self, thresholds: Sequence[float], rise: float) -> list[RunLength]:
        """Return the run lengths while the mean is `rise` times the expected count. The GLR chart has no chain."""
        if self.shift == "estimate":
            return [RunLength(None, None)] * len(thresholds)
        horizon, year = (
            RunLengthChain.of(means, self.dispersion, self.shift, rise) for means in (self.horizon, self.year)
        )
        return [RunLength(horizon.alarm_probability(value), year.average_run_length(value)) for value in thresholds]

    def by_simulation(self, thresholds: Sequence[float], rise: float, runs: int, seed: int) -> list[RunLength]:
        """Return the same figures as `by_chain`, from simulated runs.

        The average is the periods watched divided by the alarms raised, which allows for runs that were cut short.
        """
        peaks, long_runs = self._simulated_peaks(rise, runs, seed, max(thresholds)), math.ceil(runs * _LONG_RUN_SHARE)
        random, quiet = np.random.default_rng([seed, 1]), np.ones((len(thresholds), long_runs), dtype=bool)
        watched, limits = np.zeros(len(thresholds)), np.array(thresholds)[:, None]
        years = np.tile(self.year, _SIMULATED_YEARS)
        for statistics in self._simulate(years, rise, long_runs, random, max(thresholds)):
            watched += quiet.sum(axis=1)
            quiet &= statistics < limits
            if not quiet.any():
                break
        return [
            RunLength(float(np.mean(peaks >= threshold)), periods / alarms if alarms >= _LEAST_ALARMS else None)
            for threshold, periods, alarms in zip(thresholds, watched.tolist(), (~quiet).sum(1).tolist(), strict=True)
        ]

    def threshold_for(self, probability: float, runs: int, seed: int) -> float:
        """Return the lowest threshold at which a false alarm within the horizon has at most this probability."""
        if self.shift != "estimate":
            return RunLengthChain.of(self.horizon, self.dispersion, self.shift).threshold_for(probability)
        if probability * runs < _LEAST_ALARMS:
            least = math.ceil(_LEAST_ALARMS / probability)
            raise InputError(f"--simulations: {runs} are too few for a probability of {probability:g}; use {least}")
        peak = np.quantile(self._simulated_peaks(1.0, runs, seed, np.inf), 1 - probability, method="higher")
        return max(float(peak) * (1 + 1e-9), MIN_THRESHOLD)

    def _simulated_peaks(self, rise: float, runs: int, seed: int, ceiling: float) -> Floats:
        random = np.random.default_rng([seed, 0])
        return reduce(np.maximum, self._simulate(self.horizon, rise, runs, random, ceiling), np.zeros(runs))

    def _simulate(
        self, expected_counts: Floats, rise: float, runs: int, random: np.random.Generator, ceiling: float
    ) -> Iterator[Floats]:
        """Draw a count for each run in one period after another, and yield the runs' statistics.

        A run that has passed `ceiling` no longer matters, so its GLR history, which is costly to keep, is dropped.
        """
        statistics, trails = np.zeros(runs), GlrState.empty(runs)
        for expected in expected_counts:
            means = np.full(runs, expected)
            noise = random.gamma(1 / self.dispersion, self.dispersion, runs) if self.dispersion else 1.0
            counts = random.poisson(rise * means * noise).astype(np.float64)
            if self.shift == "estimate":
                trails, statistics = trails.advance(counts, means, np.full(runs, self.dispersion), self.window)
                trails = trails.restarted(statistics >= ceiling)
            else:
                per_case, allowance = log_likelihood_ratio(means[:1], self.dispersion, self.shift)
                statistics = np.maximum(0, statistics + per_case * counts - allowance)
            yield statistics


def cusum_chart(inspection: Inspection, horizon: int) -> CusumChart:
    """Return the inspected detector's chart for `horizon` periods, starting with the inspected one."""
    method, history = inspection.detector.method, inspection.history
    assert isinstance(method, Cusum)
    if not inspection.training:
        period = history.calendar.label(history.period)
        raise InputError(f"{method.options.label} has no baseline for this series in {period}: {inspection.reason}")
    fit, year = method.state["fit"][:, inspection.columns], 365 // history.calendar.period_days
    means = method.baseline.ahead(fit, history, inspection.columns, max(horizon, year))[:, 0]
    if not (means < 1e12).all():
        raise InputError(f"{method.options.label} has no usable expected counts for the next {len(means)} periods")
    dispersion = float(fit[DISPERSION, 0])
    if method.options.family == "poisson":
        if (ratio := 1 + dispersion * means.mean()) > _CLEARLY_OVERDISPERSED:
            warn(
                f"these figures are for Poisson counts, but this series' variance is {ratio:.1f} times its mean, so "
                'false alarms will be more frequent. Set family = "negative_binomial".'
            )
        dispersion = 0.0
    return CusumChart(means[:horizon], means[:year], dispersion, method.options.shift, method.options.window)
