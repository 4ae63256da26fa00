"""What the regions' CUSUMs would show with no outbreak, which gives the p-values of the real ones.

Each function advances its charts by one period, in place, and leaves a region whose count is NaN as it is.
In the kernels, as in Dassanayake and French: C = min(max(0, C + y − k), cap).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, kernel
from stream_detect.methods.numerics.negative_binomial import outcomes

Singles = NDArray[np.float32]

CELLS, MARKS = 1024, 3
LEAST_EXACT = 1e-13  # smaller probabilities are lost in the tails that are cut off
_LEVEL, _SHADOW, _CARRY = range(MARKS)
_FINEST_LEVEL, _NO_MASS = -10, 1e-18
_TIE = 2e-5  # single precision must not break a tie between a simulated chart and the real one


class Step(NamedTuple):
    """One period of the real charts."""

    cases: Floats
    allowance: Floats
    cap: Floats
    statistic: Floats  # after the step


def advance_simulated(charts: Singles, step: Step, training: Floats, draws: Ints) -> Floats:
    """`charts` has one row a region, and `training` one row a period. Returns how many reach the real chart."""
    reached, steps = np.zeros(len(charts)), np.ascontiguousarray((training - step.allowance).T, dtype=np.float32)
    _simulate(charts, step, steps, draws.astype(np.uint32), reached)
    return reached


def advance_exact(masses: Singles, marks: Floats, step: Step, mean: Floats, ratio: Floats) -> Floats:
    """The same for the distribution of C under negative binomial counts. Returns P(C ≥ the real chart).

    A row of `masses` is that distribution on a grid, whose spacing doubles and halves to hold it. Steps are rounded to
    the grid, so the real counts drive a *shadow* chart with the same rounding, and the p-value is the shadow's.
    Both arrays start as zeros.
    """
    p_values, known = np.ones(len(masses)), ~np.isnan(step.cases)
    laws = outcomes(np.where(known, mean, 1.0), np.where(known, ratio, 1.0))
    _convolve(masses, marks, step, *laws, np.empty((2, CELLS)), p_values)
    return np.where(step.statistic > 0, p_values, 1.0)


@kernel
def _simulate(charts: Singles, step: Step, steps: Singles, draws: NDArray[np.uint32], reached: Floats) -> None:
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
    masses: Singles, marks: Floats, step: Step, counts: Floats, chances: Floats, ends: Ints, scratch: Floats, p: Floats
) -> None:
    old, new = scratch[0], scratch[1]
    for region, end in enumerate(ends):
        y, k, cap, mark = step.cases[region], step.allowance[region], step.cap[region], marks[region]
        if math.isnan(y):
            continue
        used = 1
        for cell in range(CELLS):
            old[cell], new[cell] = masses[region, cell], 0.0
            used = cell + 1 if old[cell] > 0 else used
        if used == 1:
            old[0] = 1.0
        used = _rescale(old, used, mark, counts[end - 1] - k, cap)
        per_case = 2.0 ** -mark[_LEVEL]
        top = int(min(CELLS - 1, cap * per_case))
        # What rounding takes from k is carried on, so that the sum of any run of k is right to one cell.
        allowance = np.rint(k * per_case + mark[_CARRY])
        mark[_CARRY] += k * per_case - allowance
        chance = 0.0
        for outcome in range(ends[region - 1] if region else 0, end):
            jump, chance = np.rint(counts[outcome] * per_case), chance + chances[outcome]
            if outcome + 1 == end or np.rint(counts[outcome + 1] * per_case) != jump:
                _add_shifted(old[:used], new[: top + 1], int(jump - allowance), chance)
                chance = 0.0
        mark[_SHADOW] = min(max(mark[_SHADOW] + np.rint(y * per_case) - allowance, 0.0), np.floor(cap * per_case))
        tail = 0.0
        for cell in range(CELLS):
            masses[region, cell] = new[cell] if new[cell] > _NO_MASS else 0.0
            tail += new[cell] if cell >= mark[_SHADOW] else 0.0
        p[region] = min(tail, 1.0)


@inner_kernel
def _rescale(masses: Floats, used: int, mark: Floats, longest_step: float, cap: float) -> int:
    """Choose a spacing of 2^level cases at which the next step fits the grid. Returns the cells in use."""
    reach = min((used - 1) * 2.0 ** mark[_LEVEL] + max(longest_step, 0.0), cap)
    while reach > (CELLS - 1) * 2.0 ** mark[_LEVEL]:
        for cell in range(1, used):
            mass, masses[cell] = masses[cell], 0.0
            masses[cell // 2] += mass
        used, mark[_LEVEL], mark[_SHADOW] = (used + 1) // 2, mark[_LEVEL] + 1, mark[_SHADOW] // 2
    while reach < CELLS / 3 * 2.0 ** mark[_LEVEL] and 2 * used <= CELLS and mark[_LEVEL] > _FINEST_LEVEL:
        for cell in range(used - 1, 0, -1):
            masses[2 * cell], masses[cell] = masses[cell], 0.0
        used, mark[_LEVEL], mark[_SHADOW] = 2 * used - 1, mark[_LEVEL] - 1, mark[_SHADOW] * 2
    return used


@inner_kernel
def _add_shifted(old: Floats, new: Floats, jump: int, chance: float) -> None:
    """What would leave the grid stays at its end."""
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
