"""Farrington, Andrews, Beale and Catchpole (1996), J. R. Statist. Soc. A 159, 547–563.

A quasi-Poisson regression on the same weeks of earlier years gives the expected count. Past outbreaks are weighted
down, a trend is kept only if it is clear, and the threshold allows for the skew of small counts.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from scipy.special import ndtr, ndtri, stdtrit

from stream_detect.methods.anchors import Align, HalfWindow, Years, anchor_weeks, windows
from stream_detect.methods.compiled import kernel
from stream_detect.methods.interface import Floats, Forecast, History, Method, Observed, Verdict, has_reason
from stream_detect.model.settings import DetectorSettings

# As the expected count goes to zero, so does the threshold, and scores lose all meaning.
LEAST_EXPECTED = 0.02
LEAST_WEEKS = 3
POWERS = {"2/3": 2 / 3, "1/2": 1 / 2, "none": 1.0}


class FarringtonOptions(DetectorSettings, frozen=True, kw_only=True, tag="farrington"):
    """The Farrington algorithm of 1996."""

    years: Years = 5
    half_window: HalfWindow = 3
    alpha: Annotated[float, Meta(gt=0, lt=0.5, description="The one-sided false-alarm probability.")] = 0.005
    power: Annotated[Literal["2/3", "1/2", "none"], Meta(description="The correction for skew.")] = "2/3"
    reweight: Annotated[bool, Meta(description="Weight past outbreaks down.")] = True
    trend: Annotated[bool, Meta(description="Allow a linear trend.")] = True
    align: Align = "date"

    def __post_init__(self) -> None:
        if self.years * (2 * self.half_window + 1) < LEAST_WEEKS:
            raise ValueError(f"half_window: 0 with years = {self.years} leaves fewer than {LEAST_WEEKS} baseline weeks")


@dataclass(frozen=True)
class FarringtonForecast(Forecast):
    spread: Floats  # the standard deviation of (count / expected) ** power


class Farrington(Method[FarringtonOptions, FarringtonForecast]):
    Options = FarringtonOptions

    def forecast(self, history: History) -> FarringtonForecast:
        options, size = self.options, len(history.series)
        expected, inflation = np.full(size, np.nan), np.full(size, np.nan)
        if history.calendar.period != "week":
            return FarringtonForecast(expected, expected, np.full(size, "needs weekly periods", object), expected)

        weeks = windows(
            anchor_weeks(history.calendar, history.period, options.years, options.align), options.half_window
        )
        reason = history.too_short(history.period - int(weeks[0]))
        ready = np.flatnonzero(~has_reason(reason))
        least = max(LEAST_WEEKS, (len(weeks) + 1) // 2)
        if ready.size:
            expected[ready], inflation[ready] = _fit_all(
                history.counts(weeks, ready),
                (weeks - history.period).astype(np.float64),
                stdtrit(np.arange(len(weeks)), 0.975).astype(np.float64),
                least,
                options.trend and options.years >= 3,
                options.reweight,
            )
            reason[ready[np.isnan(expected[ready])]] = (
                f"needs counts in {least} of its {len(weeks)} baseline weeks; too many are missing"
            )

        power = POWERS[options.power]
        expected = np.maximum(expected, LEAST_EXPECTED)
        spread = power * np.sqrt(inflation / expected)
        upper = expected * (1 - ndtri(options.alpha) * spread) ** (1 / power)
        return FarringtonForecast(expected, upper, reason, spread)

    def assess(self, forecast: FarringtonForecast, observed: Observed) -> Verdict:
        count, expected = observed.count, forecast.expected
        score = np.where(observed.may_alarm, (count - expected) / (forecast.upper - expected), 0.0)
        p_value = ndtr((1 - (count / expected) ** POWERS[self.options.power]) / forecast.spread)
        return Verdict(alarm=score > 1, score=score, p_value=p_value)


# In the kernels, as in the paper: y counts, t weeks from now (so negative), w weights, mu fitted means, phi the
# dispersion, h leverages, and tau the prediction variance over the mean. The model is log mu = a + b·t.
#
# R's `glm` stops when the deviance settles, and then takes leverages and variances from the means of the step before.
# On sparse series that moves a threshold by up to 1e-4, so the kernels start, step and stop in the same way.
_START, _TOLERANCE, _STEPS = 0.1, 1e-8, 25


@kernel
def _fit_all(
    counts: Floats, weeks: Floats, critical_t: Floats, least: int, trend: bool, reweight: bool
) -> tuple[Floats, Floats]:
    """The expected count and tau of each column; NaN with fewer than `least` counts."""
    rows, size = counts.shape
    expected, tau = np.full(size, np.nan), np.full(size, np.nan)
    y, t, scratch = np.empty(rows), np.empty(rows), np.empty((4, rows))
    for series in range(size):
        n, cases, largest = 0, 0.0, 0.0
        for row in range(rows):
            count = counts[row, series]
            if not math.isnan(count):
                y[n], t[n] = count, weeks[row]
                scratch[0, n] = math.log(count + _START)
                cases += count
                largest = max(largest, count)
                n += 1
        if n < least:
            continue
        if cases == 0:
            expected[series], tau[series] = 0.0, 1.0
            continue
        # With every case in the first or the last week, the slope has no finite estimate.
        if trend and y[0] < cases and y[n - 1] < cases:
            level, inflation, t_value = _fit(y[:n], t[:n], scratch, True, reweight)
            if t_value > critical_t[n - 2] and level <= largest:
                expected[series], tau[series] = level, inflation
                continue
        expected[series], tau[series], _ = _fit(y[:n], t[:n], scratch, False, reweight)
    return expected, tau


@kernel
def _fit(y: Floats, t: Floats, scratch: Floats, trend: bool, reweight: bool) -> tuple[float, float, float]:
    """The prediction, tau and the slope's absolute t-value. The first row of `scratch` holds log(y + _START)."""
    n = len(y)
    log_start, w, mu, before = scratch[0, :n], scratch[1, :n], scratch[2, :n], scratch[3, :n]
    w[:] = 1.0
    a = b = phi = raw_phi = mass = centre = precision = 0.0
    for stage in range(2 if reweight else 1):
        if stage == 1:
            for i in range(n):
                if y[i] > mu[i]:
                    h = before[i] * (1 / mass + (t[i] - centre) ** 2 * precision)
                    squared = 2.25 * mu[i] * ((y[i] / mu[i]) ** (2 / 3) - 1) ** 2 / (phi * (1 - h))
                    if squared > 1:
                        w[i] = 1 / squared
            w *= n / w.sum()
        a, b, mass, centre, precision = _regress(y, t, w, log_start, mu, before, trend)
        pearson = 0.0
        for i in range(n):
            pearson += w[i] * before[i] * (y[i] / mu[i] - 1) ** 2
        raw_phi = pearson / (n - (2 if trend else 1))
        phi = max(1.0, raw_phi)
    # A flat baseline fits perfectly, and would turn rounding error in the slope into a clear trend.
    t_value = abs(b) / math.sqrt(precision * max(raw_phi, 1e-12)) if trend else 0.0
    level = math.exp(a)
    return level, phi * (1 + level * (1 / mass + centre**2 * precision)), t_value


@kernel
def _regress(
    y: Floats, t: Floats, w: Floats, log_start: Floats, mu: Floats, before: Floats, trend: bool
) -> tuple[float, float, float, float, float]:
    """Reweighted least squares. Leaves the fitted means in `mu`, and those of the step before in `before`.

    Returns a and b (NaN if they do not settle), then Σ w·before, the mean of t under it, and the variance of b
    at phi = 1.
    """
    cases = timed = saturated = deviance = s0 = s1 = s2 = r0 = r1 = 0.0
    for i in range(len(y)):
        mu[i] = y[i] + _START
        cases += w[i] * y[i]
        timed += w[i] * y[i] * t[i]
        saturated += w[i] * y[i] * (math.log(y[i]) - 1) if y[i] > 0 else 0.0
        deviance += w[i] * (mu[i] - y[i] * log_start[i])
        s0, s1, s2 = s0 + w[i] * mu[i], s1 + w[i] * mu[i] * t[i], s2 + w[i] * mu[i] * t[i] ** 2
        response = w[i] * (mu[i] * log_start[i] - _START)
        r0, r1 = r0 + response, r1 + response * t[i]
    deviance = 2 * (saturated + deviance)
    a = b = 0.0
    for _ in range(_STEPS):
        mass, centre = s0, s1 / s0
        precision = 1 / (s2 - s1 * centre) if trend else 0.0
        step = (r1 - r0 * centre) * precision
        a, b = a + r0 / s0 - step * centre, b + step
        ratio = math.exp(b)
        s0 = s1 = s2 = 0.0
        for i in range(len(y)):
            before[i] = mu[i]
            mu[i] = mu[i - 1] * ratio if i > 0 and t[i] - t[i - 1] == 1 else math.exp(a + b * t[i])
            s0, s1, s2 = s0 + w[i] * mu[i], s1 + w[i] * mu[i] * t[i], s2 + w[i] * mu[i] * t[i] ** 2
        r0, r1 = cases - s0, timed - s1
        earlier, deviance = deviance, 2 * (saturated + s0 - a * cases - b * timed)
        # The second term is the rounding error of the sums, which matters with counts in the millions.
        if abs(deviance - earlier) < _TOLERANCE * (abs(deviance) + 0.1) + 1e-14 * abs(saturated):
            return a, b, mass, centre, precision
    return np.nan, np.nan, np.nan, np.nan, np.nan
