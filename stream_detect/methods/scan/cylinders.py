"""The search for the zone whose cases are least likely to have come by chance, within one window of time.

A *cylinder* is a zone together with a window. In the kernels, as in the papers, n is its number of cases, m is its
expected number, and `total` is the number of cases that the expected counts were made to add up to.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import inlined, inner_kernel, kernel

LEAST_CASES = 2  # One case is never a cluster.
TIE = 1e-9  # Statistics that differ by less than this are equal.

Singles = NDArray[np.float32]
Nearest = NDArray[np.uint16]

_STEP = 4  # So many zones are taken in one pass over the replications.
_ROUNDING = 1e-6  # Single precision may lose this share of a figure, so the bound allows for it.


@inlined
def statistic(n: float, m: float, total: float) -> float:
    """Return the log likelihood ratio of a higher rate inside the cylinder than outside. It is 0 without an excess."""
    if n < LEAST_CASES or n <= m or m <= 0:
        return 0.0
    outside = (total - n) * math.log((total - n) / (total - m)) if n < total else 0.0
    return n * math.log(n / m) + outside


@inlined
def _bound_factor(m: float, total: float) -> float:
    """Return the factor q for which the statistic is at most q·(n − m)², which needs no logarithm.

    It is 1/(2m) + 1/(total − m), written with one division.
    """
    return (total + m) / max(2 * m * (total - m), 1e-12)


@kernel
def zone_sizes(nearest: Nearest, complete: Flags, reach: Ints, expected: Floats, most: float) -> Ints:
    """Return the number of regions in each centre's largest zone, whose expected count must not be above `most`."""
    sizes = np.zeros(len(nearest), dtype=np.int64)
    for centre in range(len(nearest)):
        m = 0.0
        for k in range(reach[centre]):
            m += expected[nearest[centre, k]]
            if m > most:
                break
            if complete[centre, k]:
                sizes[centre] = k + 1
    return sizes


@kernel
def best_zones(
    nearest: Nearest, complete: Flags, sizes: Ints, cases: Floats, expected: Floats, total: float
) -> tuple[Floats, Ints]:
    """Return each centre's largest statistic, and the size of the smallest zone that has it.

    `cases` and `expected` hold each region's sums over the window.
    """
    best, best_size = np.zeros(len(nearest)), np.zeros(len(nearest), dtype=np.int64)
    for centre in range(len(nearest)):
        n = m = 0.0
        for k in range(sizes[centre]):
            n += cases[nearest[centre, k]]
            m += expected[nearest[centre, k]]
            if complete[centre, k] and n > m and (n - m) ** 2 * _bound_factor(m, total) > best[centre]:
                value = statistic(n, m, total)
                if value > best[centre] + TIE:
                    best[centre], best_size[centre] = value, k + 1
    return best, best_size


@kernel
def raise_maxima(
    nearest: Nearest, complete: Flags, sizes: Ints, cases: Singles, expected: Floats, total: float, maxima: Floats
) -> None:
    """Raise each replication's largest statistic, in place, to that of the best zone in this window.

    The replications are searched side by side, so that the processor takes several in one instruction. The statistic
    itself is worked out only where its bound says that it could be a new maximum.

    Args:
        cases: One row for each region and one column for each replication, with the sums over the window.
        expected: Each region's expected count in the window.
    """
    roots = np.sqrt(maxima).astype(np.float32)
    n, bound = np.zeros_like(roots), np.zeros_like(roots)
    regions, m = np.zeros(nearest.shape[1] + _STEP, dtype=np.uint16), np.zeros(nearest.shape[1])
    slope, offset = np.zeros(len(regions), dtype=np.float32), np.zeros(len(regions), dtype=np.float32)
    for centre in range(len(nearest)):
        size, running = sizes[centre], 0.0
        for k in range(size):
            regions[k] = nearest[centre, k]
            m[k] = running = running + expected[regions[k]]
        _write_bounds(m[:size], total, slope, offset)
        _search_centre(cases, regions, complete[centre], m[:size], total, slope, offset, n, bound, roots, maxima)


@inner_kernel
def _write_bounds(m: Floats, total: float, slope: Singles, offset: Singles) -> None:
    """Write the square root of each zone's bound as slope·n − offset. Past the last zone, it is 0."""
    for k in range(len(m)):
        root = np.sqrt(np.float32(_bound_factor(m[k], total)))
        slope[k], offset[k] = root * (1 + _ROUNDING), root * m[k] * (1 - _ROUNDING)
    for k in range(len(m), len(m) + _STEP):
        slope[k] = offset[k] = 0


@inlined
def _larger(a: np.float32, b: np.float32) -> np.float32:
    """Return the larger number. Unlike `max`, this takes one instruction, because it does not look for NaN."""
    return a if a > b else b


@inner_kernel
def _search_centre(
    cases: Singles,
    regions: Nearest,
    complete: Flags,
    m: Floats,
    total: float,
    slope: Singles,
    offset: Singles,
    n: Singles,
    bound: Singles,
    roots: Singles,
    maxima: Floats,
) -> None:
    """Grow one centre's zone in every replication. `n` and `bound` are room to work in, and `roots` is √maxima."""
    for lane in range(len(n)):
        n[lane] = 0
    for k in range(0, len(m), _STEP):
        # Four zones are written out, so that their counts stay in the processor's registers.
        row0, row1, row2, row3 = cases[regions[k]], cases[regions[k + 1]], cases[regions[k + 2]], cases[regions[k + 3]]
        a0, a1, a2, a3 = slope[k], slope[k + 1], slope[k + 2], slope[k + 3]
        b0, b1, b2, b3 = offset[k], offset[k + 1], offset[k + 2], offset[k + 3]
        promising = False
        for lane in range(len(n)):
            n0 = n[lane] + row0[lane]
            n1 = n0 + row1[lane]
            n2 = n1 + row2[lane]
            n[lane] = n3 = n2 + row3[lane]
            highest = _larger(_larger(a0 * n0 - b0, a1 * n1 - b1), _larger(a2 * n2 - b2, a3 * n3 - b3))
            bound[lane] = highest = highest if n3 >= np.float32(LEAST_CASES) else np.float32(0)
            promising |= highest > roots[lane]
        for lane in range(len(n) if promising else 0):
            if bound[lane] > roots[lane]:
                inside = float(n[lane])
                for zone in range(k + _STEP - 1, k - 1, -1):
                    if zone < len(m) and complete[zone] and slope[zone] * inside - offset[zone] > roots[lane]:
                        maxima[lane] = max(maxima[lane], statistic(inside, m[zone], total))
                    inside -= cases[regions[zone], lane]
                roots[lane] = math.sqrt(maxima[lane])
