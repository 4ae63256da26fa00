"""Work out what is usual in each region of a map, and learn from one more period.

In these kernels, y is a region's count in a window of periods, e its expected count, and phi its variance divided by
its mean. Each has a row for each window and a column for each region. NaN marks a count that is not known.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel

# These are the rows of a table of what has been learnt. From `RESIDUALS` on, it has the sum of the squared residuals
# of each window, and then the weight of each window.
CASES, UNUSUAL_PERIODS, DENOMINATORS, RESIDUALS = range(4)

_PRIOR_PERIODS = 10.0  # A region's variance starts with this many periods at the variance of the whole map.
# A region moves the total by at most this many standard deviations, so that a large outbreak or a silent region does
# not shift all the others.
_CAP_IN_THE_TOTAL, _ROUNDS = 5.0, 20
_CAP_IN_THE_SHARE, _CAP_IN_THE_VARIANCE, _UNUSUAL = 3.0, 7.0, 2.5  # These are in standard deviations too.


class Usual(NamedTuple):
    """What is usual in the regions of one map.

    Attributes:
        cases: Each region's recent cases, from which its share follows. The more they are, the surer is the share.
        dispersion: The variance divided by the mean, with one row for each window.
    """

    cases: Floats
    dispersion: Floats


def usual_in(table: Floats, prior: Floats) -> Usual:
    """Return what a table of learnt values says is usual. A region starts with its `prior` cases."""
    dispersion = np.empty(((len(table) - RESIDUALS) // 2, len(prior)))
    _fill_dispersion(table, dispersion)
    return Usual(table[CASES] + prior, dispersion)


@inner_kernel
def _fill_dispersion(table: Floats, phi: Floats) -> None:
    for window in range(len(phi)):
        squares, weights = table[RESIDUALS + window], table[RESIDUALS + len(phi) + window]
        all_squares = all_weights = 1.0
        for region in range(len(squares)):
            all_squares += squares[region]
            all_weights += weights[region]
        prior = _PRIOR_PERIODS * max(all_squares / all_weights, 1.0)
        for region in range(len(squares)):
            phi[window, region] = max((squares[region] + prior) / (weights[region] + _PRIOR_PERIODS), 1.0)


def window_sums(counts: Floats, lengths: Ints) -> Floats:
    """Return the total of each window that ends with the last row of `counts`. The `lengths` are in rising order."""
    sums = np.zeros((len(lengths), counts.shape[1]))
    _add_windows(np.ascontiguousarray(counts), lengths, sums)
    return sums


@inner_kernel
def _add_windows(counts: Floats, lengths: Ints, sums: Floats) -> None:
    for window in range(len(lengths)):
        for period in range(max(len(counts) - lengths[window], 0), len(counts)):
            for region in range(counts.shape[1]):
                sums[window, region] += counts[period, region]


def factors_of(y: Floats, due: Floats, usual: Usual) -> Floats:
    """Return, for each window, the factor that turns the cases that are `due` into expected counts."""
    _fill_factors(y, due, usual.dispersion, factors := np.empty(len(y)))
    return factors


@inner_kernel
def _fill_factors(y: Floats, due: Floats, phi: Floats, factors: Floats) -> None:
    for window in range(len(y)):
        factors[window] = _cases_per_share(y[window], due[window], phi[window])


@inner_kernel
def _cases_per_share(y: Floats, cases: Floats, phi: Floats) -> float:
    """Return the factor of one window. A few extreme regions hardly move it."""
    usual = total = 0.0
    for region in range(len(y)):
        usual += cases[region] if y[region] >= 0 else 0.0
        total += y[region] if y[region] >= 0 else 0.0
    factor = total / usual if total else 0.0
    # High counts are capped first. While a huge one still counts in full, all the others would look low.
    for caps_low_counts in range(2):
        for _ in range(_ROUNDS if factor else 0):
            total = 0.0
            for region in range(len(y)):
                e = factor * cases[region]
                limit = _CAP_IN_THE_TOTAL * math.sqrt(phi[region] * e * (1 + factor)) + 1
                capped = min(max(y[region], e - limit if caps_low_counts else 0.0), e + limit)
                total += capped if y[region] >= 0 else 0.0
            before, factor = factor, total / usual
            if abs(factor - before) < 1e-3 * before:
                break
    return factor


@inner_kernel
def learn_variances(table: Floats, y: Floats, e: Floats, usual: Usual, longest: int, kept: float, ready: bool) -> None:
    """Count the periods for which each region has been unusual and, if the map is `ready`, add its squared residuals.

    `longest` is the length of the longest window, and earlier residuals keep the share `kept` of their weight.
    """
    (cases, phi), unusual, windows = usual, table[UNUSUAL_PERIODS], len(y)
    for window in range(windows - 1, -1, -1):  # The longest window comes first, because it says what is unusual.
        squares, weights = table[RESIDUALS + window], table[RESIDUALS + windows + window]
        for region in range(len(cases)):
            count, mean = y[window, region], e[window, region]
            variance = phi[window, region] * mean * (1 + mean / cases[region])
            square = (count - mean) ** 2 / variance if count >= 0 else 0.0
            if window == windows - 1:
                unusual[region] = unusual[region] + 1 if square > _UNUSUAL**2 else 0.0
            if ready:
                # A region that stays unusual has shifted. That says nothing about how much it varies.
                weight = min(mean, 1.0) if (count >= 0) & (unusual[region] <= longest + 1) else 0.0
                square = min(square, _CAP_IN_THE_VARIANCE**2) * phi[window, region]
                squares[region], weights[region] = (
                    kept * squares[region] + weight * square,
                    kept * weights[region] + weight,
                )


@inner_kernel
def learn_cases(table: Floats, y: Floats, e: Floats, usual: Usual, kept: float, ready: bool) -> None:
    """Add each region's latest count to its recent cases, which keep the share `kept`. A `ready` map caps the count."""
    cases, phi = usual
    for region in range(len(cases)):
        count, mean = y[0, region], e[0, region]
        variance = phi[0, region] * mean * (1 + mean / cases[region])
        limit = _CAP_IN_THE_SHARE * math.sqrt(variance) + 1 if ready else math.inf
        capped = min(max(count, mean - limit), mean + limit)
        table[CASES, region] = kept * table[CASES, region] + (capped if count >= 0 else mean)
