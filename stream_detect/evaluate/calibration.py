"""What a CUSUM's threshold costs in false alarms and in delay, by Markov chain and by Monte Carlo."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from stream_detect.evaluate.inspection import Inspection
from stream_detect.methods.base import Floats
from stream_detect.methods.cusum.likelihood_ratio import GlrState, log_likelihood_ratio
from stream_detect.methods.cusum.method import Cusum
from stream_detect.methods.cusum.run_length import LEAST_THRESHOLD, RunLengthChain
from stream_detect.methods.season.baseline import DISPERSION
from stream_detect.model.errors import InputError, warn

_SIMULATED_YEARS, _LONG_RUN_SHARE, _LEAST_ALARMS = 10, 0.2, 10
_CLEARLY_OVERDISPERSED = 1.2


class RunLength(NamedTuple):
    """Figures of the time to the first alarm, from a chart at 0. None where they cannot be had."""

    probability: float | None  # of an alarm within the horizon
    average: float | None  # in periods, the alarm's own included


@dataclass(frozen=True)
class Chart:
    """A CUSUM and the counts that it will see. The averages repeat `year` for ever."""

    horizon: Floats  # the expected count in each period
    year: Floats
    dispersion: float
    shift: float | Literal["estimate"]
    window: int = 0

    def table(self, thresholds: Sequence[float], rise: float, runs: int, seed: int) -> list[dict[str, float | None]]:
        """One row a threshold, with each figure by Markov chain and then by simulation."""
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
        """While the mean is `rise` times the expected count. The GLR chart is no Markov chain."""
        if self.shift == "estimate":
            return [RunLength(None, None)] * len(thresholds)
        horizon, year = (
            RunLengthChain.of(means, self.dispersion, self.shift, rise) for means in (self.horizon, self.year)
        )
        return [RunLength(horizon.alarm_probability(value), year.average_run_length(value)) for value in thresholds]

    def by_simulation(self, thresholds: Sequence[float], rise: float, runs: int, seed: int) -> list[RunLength]:
        """The average is the periods watched over the alarms raised, which allows for runs that were cut short."""
        peaks, long_runs = self._peaks(rise, runs, seed, max(thresholds)), math.ceil(runs * _LONG_RUN_SHARE)
        random, quiet = np.random.default_rng([seed, 1]), np.ones((len(thresholds), long_runs), dtype=bool)
        watched, limits = np.zeros(len(thresholds)), np.array(thresholds)[:, None]
        charts = _Charts(self, long_runs, max(thresholds))
        for expected in np.tile(self.year, _SIMULATED_YEARS):
            if not quiet.any():
                break
            watched += quiet.sum(axis=1)
            quiet &= charts.advance(expected, rise, random) < limits
        return [
            RunLength(float(np.mean(peaks >= threshold)), periods / alarms if alarms >= _LEAST_ALARMS else None)
            for threshold, periods, alarms in zip(thresholds, watched.tolist(), (~quiet).sum(1).tolist(), strict=True)
        ]

    def threshold_for(self, probability: float, runs: int, seed: int) -> float:
        """The least at which a false alarm within the horizon is no more likely than that."""
        if self.shift != "estimate":
            return RunLengthChain.of(self.horizon, self.dispersion, self.shift).threshold_for(probability)
        if probability * runs < _LEAST_ALARMS:
            least = math.ceil(_LEAST_ALARMS / probability)
            raise InputError(f"--simulations: {runs} are too few for a probability of {probability:g}; use {least}")
        peak = np.quantile(self._peaks(1.0, runs, seed, np.inf), 1 - probability, method="higher")
        return max(float(peak) * (1 + 1e-9), LEAST_THRESHOLD)

    def _peaks(self, rise: float, runs: int, seed: int, ceiling: float) -> Floats:
        charts, random, peaks = _Charts(self, runs, ceiling), np.random.default_rng([seed, 0]), np.zeros(runs)
        for expected in self.horizon:
            peaks = np.maximum(peaks, charts.advance(expected, rise, random))
        return peaks


class _Charts:
    """Many runs of one chart. Past the ceiling a run no longer matters, so its trail, which is costly, is dropped."""

    def __init__(self, chart: Chart, runs: int, ceiling: float) -> None:
        self._chart = chart
        self._ceiling = ceiling
        self._statistic = np.zeros(runs)
        self._trails = GlrState.empty(runs)

    def advance(self, expected: float, rise: float, random: np.random.Generator) -> Floats:
        chart, means = self._chart, np.full(len(self._statistic), expected)
        noise = random.gamma(1 / chart.dispersion, chart.dispersion, len(means)) if chart.dispersion else 1.0
        counts = random.poisson(rise * means * noise).astype(np.float64)
        if chart.shift == "estimate":
            dispersion = np.full(len(means), chart.dispersion)
            trails, self._statistic = self._trails.advance(counts, means, dispersion, chart.window)
            self._trails = trails.restarted(self._statistic >= self._ceiling)
        else:
            per_case, allowance = log_likelihood_ratio(means[:1], chart.dispersion, chart.shift)
            self._statistic = np.maximum(0, self._statistic + per_case * counts - allowance)
        return self._statistic


def chart_of(seen: Inspection, horizon: int) -> Chart:
    """The detector's chart from the inspected period on."""
    method, history = seen.detector.method, seen.history
    assert isinstance(method, Cusum)
    if not seen.training:
        period = history.calendar.label(history.period)
        raise InputError(f"{method.options.label} has no baseline for this series in {period}: {seen.reason}")
    fit, year = method.state["fit"][:, seen.columns], 365 // history.calendar.period_days
    means = method.baseline.ahead(fit, history, seen.columns, max(horizon, year))[:, 0]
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
    return Chart(means[:horizon], means[:year], dispersion, method.options.shift, method.options.window)
