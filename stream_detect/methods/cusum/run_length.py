"""Work out how long a CUSUM chart runs before it alarms, so that a threshold can be chosen without simulation.

The statistic is modelled as a Markov chain on a grid (Brook and Evans, 1972), and the expected count may differ from
period to period. A step that ends between two points of the grid is shared between them. The chain therefore keeps the
chart's drift even where a step is shorter than the grid's spacing, as it is with sparse counts.
"""

import math
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.cusum.likelihood_ratio import log_likelihood_ratio
from stream_detect.methods.numerics.compiled import inner_kernel, kernel
from stream_detect.methods.numerics.negative_binomial import outcomes

FINE_GRID, QUICK_GRID = 500, 64
MIN_THRESHOLD = 1e-3
_MAX_CYCLES = 200


@dataclass(frozen=True)
class RunLengthChain:
    """The steps that a chart can take in each of several consecutive periods.

    `steps` and their probabilities, `masses`, hold all periods end to end. `ends` says where each period's part ends.
    """

    steps: Floats
    masses: Floats
    ends: Ints

    @classmethod
    def of(cls, expected: Floats, dispersion: float, shift: float, rise: float = 1.0) -> "RunLengthChain":
        """Build the chain of a chart that looks for `shift`, while the true mean is `rise` times `expected`."""
        counts, masses, ends = outcomes(rise * expected, 1 + dispersion * rise * expected)
        per_case, allowance = np.repeat(log_likelihood_ratio(expected, dispersion, shift), np.diff(ends, prepend=0), 1)
        return cls(per_case * counts - allowance, masses, ends)

    def alarm_probability(self, threshold: float, grid: int = FINE_GRID) -> float:
        """Return the probability that a chart which starts at 0 alarms within the chain's periods."""
        return float(self._alarms(threshold, _at_zero(grid)).sum())

    def average_run_length(self, threshold: float) -> float:
        """Return the mean number of periods up to and including the first alarm, if the periods repeat for ever."""
        distribution, total, running, before = _at_zero(FINE_GRID), 0.0, 1.0, np.nan
        for _ in range(_MAX_CYCLES):
            alarms = self._alarms(threshold, distribution)
            hazard, periods = alarms.sum(), (1 - alarms.cumsum() + alarms).sum()
            total, running = total + running * periods, running * distribution.sum()
            if running < 1e-12 or abs(hazard - before) < 1e-6 * hazard:
                break
            distribution, before = distribution / distribution.sum(), hazard
        # From here on, every cycle is like the last.
        return float(total + running * periods / hazard) if hazard else math.inf

    def threshold_for(self, probability: float, grid: int = FINE_GRID) -> float:
        """Return the lowest threshold, to within 0.2%, at which `alarm_probability` is at most `probability`."""

        def surplus(threshold: float) -> float:
            return math.log(max(self.alarm_probability(threshold, grid), 1e-300) / probability)

        # A likelihood ratio exceeds exp(h) with probability at most exp(−h), from each start.
        low, high = MIN_THRESHOLD, math.log(len(self.ends) / probability)
        above, below = surplus(low), min(surplus(high), 0.0)
        if above <= 0:
            return low
        # Small counts make the probability jump, so the search keeps a bracket and ends on its safe side.
        while high - low > 0.002 * high:
            middle = low + (high - low) * min(max(above / (above - below), 0.1), 0.9)
            if (value := surplus(middle)) > 0:
                low, above = middle, value
            else:
                high, below = middle, value
        return high

    def _alarms(self, threshold: float, distribution: Floats) -> Floats:
        """Return the probability that the first alarm comes in each period, and advance `distribution` in place."""
        alarms, grid = np.empty(len(self.ends)), len(distribution) - 1
        _run(self.steps * (grid / threshold), self.masses, self.ends, distribution, np.empty((3, 2 * grid + 2)), alarms)
        return alarms


def _at_zero(grid: int) -> Floats:
    distribution = np.zeros(grid + 1)
    distribution[0] = 1.0
    return distribution


@kernel
def _run(steps: Floats, masses: Floats, ends: Ints, distribution: Floats, scratch: Floats, alarms: Floats) -> None:
    """Advance the distribution through all periods.

    Steps are measured in spacings of the grid, whose last point lies just under the threshold.
    """
    grid, begin = len(distribution) - 1, 0
    lower, upper, moved = scratch[0], scratch[1], scratch[2]
    for period, end in enumerate(ends):
        for index in range(len(moved)):
            lower[index] = upper[index] = moved[index] = 0.0
        for outcome in range(begin, end):
            step = min(max(steps[outcome], -grid - 1.0), grid) + grid + 1
            whole = int(step)
            lower[whole] += masses[outcome] * (1 - (step - whole))
            upper[whole] += masses[outcome] * (step - whole)
        begin, alarms[period] = end, _move(distribution, lower, upper, moved)
        for point in range(grid + 1):
            distribution[point] = moved[point]


@inner_kernel
def _move(distribution: Floats, lower: Floats, upper: Floats, moved: Floats) -> float:
    """Write the distribution after one period into `moved`, and return the probability of crossing the threshold."""
    grid, alarm, at_bottom, at_top = len(distribution) - 1, 0.0, 0.0, 0.0
    for jump in range(-1, -grid - 2, -1):
        at_bottom += distribution[-jump - 1]
        down, up = lower[jump + grid + 1], upper[jump + grid + 1]
        moved[0] += (down + up) * at_bottom
        _share(distribution[-jump:], moved, down, up)
    for jump in range(grid + 1):
        at_top += distribution[grid - jump]
        down, up = lower[jump + grid + 1], upper[jump + grid + 1]
        alarm += (down + up) * at_top
        _share(distribution[: grid - jump], moved[jump:], down, up)
    return alarm


@inner_kernel
def _share(source: Floats, target: Floats, down: float, up: float) -> None:
    if down + up > 0:
        for point in range(len(source)):
            target[point] += down * source[point]
        for point in range(len(source)):
            target[point + 1] += up * source[point]
