"""Track what the regions' CUSUM charts would show with no outbreak, which gives the p-values of the real charts.

A chart with no outbreak is said to be *in control*. Each public function advances its charts by one period, in place,
and skips a region whose count is NaN. The kernels use the symbols of Dassanayake and French: y is the count, k is
the allowance, and the chart is C = min(max(0, C + y − k), cap).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel
from stream_detect.methods.numerics.negative_binomial import outcomes

Floats32 = NDArray[np.float32]
_Outcomes = tuple[Floats, Floats, Ints]

CELLS, GRID_FIELDS = 1024, 3
MIN_EXACT_P = 1e-13  # Smaller probabilities are lost in the tails that are cut off.
# A region's grid is described by its spacing as a power of 2, the position of the rounded chart, and the part of the
# allowance that rounding has left over.
_LOG_SPACING, _ROUNDED_CHART, _REMAINDER = range(GRID_FIELDS)
_MIN_LOG_SPACING, _NO_MASS = -10, 1e-18
_TIE = 2e-5  # Single precision must not break a tie between a simulated chart and the real one.


class ChartStep(NamedTuple):
    """One period of the real charts, with one element for each region. `statistic` is the value after the step."""

    cases: Floats
    allowance: Floats
    cap: Floats
    statistic: Floats


def advance_simulated(charts: Floats32, step: ChartStep, training: Floats, draws: Ints) -> Floats:
    """Advance the simulated charts, and return how many of each region's are at or above its real chart.

    Args:
        charts: One row for each region and one column for each simulation.
        step: The period of the real charts.
        training: The counts to draw from, with one row for each training period.
        draws: The row of `training` that each simulation takes.
    """
    reached, steps = np.zeros(len(charts)), np.ascontiguousarray((training - step.allowance).T, dtype=np.float32)
    _simulate(charts, step, steps, draws.astype(np.uint32), reached)
    return reached


def advance_exact(masses: Floats32, grids: Floats, step: ChartStep, mean: Floats, ratio: Floats) -> Floats:
    """Advance the distribution of C under negative binomial counts, and return P(C ≥ the real chart).

    A row of `masses` holds one region's distribution on a grid, whose spacing doubles and halves to fit it. The same
    row of `grids` describes that grid. Both arrays start as zeros. Steps are rounded to the grid, so the real counts
    also drive a chart with the same rounding, and the p-value is that of this rounded chart.
    """
    p_values, known = np.ones(len(masses)), ~np.isnan(step.cases)
    distributions = outcomes(np.where(known, mean, 1.0), np.where(known, ratio, 1.0))
    _convolve(masses, grids, step, distributions, np.empty((2, CELLS)), p_values)
    return np.where(step.statistic > 0, p_values, 1.0)


@kernel
def _simulate(charts: Floats32, step: ChartStep, steps: Floats32, draws: NDArray[np.uint32], reached: Floats) -> None:
    for region in range(len(charts)):
        if math.isnan(step.cases[region]):
            continue
        row, choices, cap = charts[region], steps[region], np.float32(step.cap[region])
        real, number = np.float32(step.statistic[region] * (1 - _TIE)), 0
        for chart in range(len(draws)):
            row[chart] = min(max(row[chart] + choices[draws[chart]], np.float32(0)), cap)
            number += row[chart] >= real
        reached[region] = number


@kernel
def _convolve(
    masses: Floats32, grids: Floats, step: ChartStep, distributions: _Outcomes, scratch: Floats, p: Floats
) -> None:
    (counts, chances, ends), old, new = distributions, scratch[0], scratch[1]
    for region, end in enumerate(ends):
        y, k, cap, grid = step.cases[region], step.allowance[region], step.cap[region], grids[region]
        if math.isnan(y):
            continue
        used = 1
        for cell in range(CELLS):
            old[cell], new[cell] = masses[region, cell], 0.0
            used = cell + 1 if old[cell] > 0 else used
        if used == 1:
            old[0] = 1.0
        used = _rescale(old, used, grid, counts[end - 1] - k, cap)
        per_case = 2.0 ** -grid[_LOG_SPACING]
        top = int(min(CELLS - 1, cap * per_case))
        # What rounding takes from k is carried on, so that the sum of any run of k is right to one cell.
        allowance = np.rint(k * per_case + grid[_REMAINDER])
        grid[_REMAINDER] += k * per_case - allowance
        chance = 0.0
        for outcome in range(ends[region - 1] if region else 0, end):
            jump, chance = np.rint(counts[outcome] * per_case), chance + chances[outcome]
            if outcome + 1 == end or np.rint(counts[outcome + 1] * per_case) != jump:
                _add_shifted(old[:used], new[: top + 1], int(jump - allowance), chance)
                chance = 0.0
        rounded = max(grid[_ROUNDED_CHART] + np.rint(y * per_case) - allowance, 0.0)
        grid[_ROUNDED_CHART] = min(rounded, np.floor(cap * per_case))
        tail = 0.0
        for cell in range(CELLS):
            masses[region, cell] = new[cell] if new[cell] > _NO_MASS else 0.0
            tail += new[cell] if cell >= grid[_ROUNDED_CHART] else 0.0
        p[region] = min(tail, 1.0)


@inner_kernel
def _rescale(masses: Floats, used: int, grid: Floats, longest_step: float, cap: float) -> int:
    """Choose a spacing, in powers of 2, at which the next step fits the grid. Return the number of cells in use."""
    reach = min((used - 1) * 2.0 ** grid[_LOG_SPACING] + max(longest_step, 0.0), cap)
    while reach > (CELLS - 1) * 2.0 ** grid[_LOG_SPACING]:
        for cell in range(1, used):
            mass, masses[cell] = masses[cell], 0.0
            masses[cell // 2] += mass
        used = (used + 1) // 2
        grid[_LOG_SPACING] += 1
        grid[_ROUNDED_CHART] //= 2
    while reach < CELLS / 3 * 2.0 ** grid[_LOG_SPACING] and 2 * used <= CELLS and grid[_LOG_SPACING] > _MIN_LOG_SPACING:
        for cell in range(used - 1, 0, -1):
            masses[2 * cell], masses[cell] = masses[cell], 0.0
        used = 2 * used - 1
        grid[_LOG_SPACING] -= 1
        grid[_ROUNDED_CHART] *= 2
    return used


@inner_kernel
def _add_shifted(old: Floats, new: Floats, jump: int, chance: float) -> None:
    """Add `chance` times `old` to `new`, moved by `jump` cells. What would leave the grid stays at its end."""
    first = min(max(-jump, 0), len(old))
    last = min(max(len(new) - jump, first), len(old))
    new[0] += chance * _total(old[:first])
    new[len(new) - 1] += chance * _total(old[last:])
    source, target = old[first:last], new[max(first + jump, 0) :]
    for cell in range(len(source)):
        target[cell] += chance * source[cell]


@inner_kernel
def _total(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total
