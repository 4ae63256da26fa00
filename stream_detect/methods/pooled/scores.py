"""Compare the latest counts of a map with each region's usual share, for single regions and for zones.

In these kernels, y is a region's count in a window of periods, e its expected count, phi its variance divided by its
mean, and z a statistic in standard deviations. NaN marks a count that is not known.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.compiled import inlined, inner_kernel, kernel
from stream_detect.methods.pooled.zones import PooledZones

# A region adds at most this many standard deviations to a zone, so that a clump in one region makes no zone stand out.
_CAP_IN_A_ZONE = 3.0
# It moves the total by at most this many, so that a large outbreak or a silent region does not shift all the others.
_CAP_IN_THE_TOTAL, _ROUNDS = 5.0, 20
# Capped zones seldom reach high values by chance, and overlap each other, so each size class is given more weight.
SIZE_WEIGHTS = np.array([1.0, 1.05, 1.15, 1.22, 1.2, 1.2])
_PRIOR_ZONES, _LEAST_SPREAD, _CAP_IN_THE_SPREAD = 20.0, 0.9, 5.0
# The present spread is used once the map holds this many separate zones of a size, and it counts for this share.
_ZONES_FOR_A_SPREAD, _PRESENT_SPREAD = 10, 0.85


class Usual(NamedTuple):
    """What is usual in the regions of one map.

    Attributes:
        cases: Each region's recent cases, from which its share follows. The more they are, the surer is the share.
        dispersion: The variance divided by the mean, with one row for each window.
    """

    cases: Floats
    dispersion: Floats


@inlined
def _variance(e: float, phi: float, cases: float) -> float:
    return phi * e * (1 + e / cases)


@inlined
def _against_the_rest(y: float, e: float, variance: float, share: float) -> float:
    """Return the signed root of the Poisson deviance, which is close to normal even for small counts.

    The counts are first scaled to have Poisson's variance. A place with a large `share` of the total varies less
    around its expected count, because its own cases move that.
    """
    scale = e / (variance * max(1 - share, 0.3))
    y, e = y * scale, e * scale
    deviance = 2 * ((y * math.log(y / e) if y > 0 else 0.0) - (y - e))
    return math.copysign(math.sqrt(max(deviance, 0.0)), y - e)


@kernel
def cases_per_share(y: Floats, cases: Floats, phi: Floats) -> float:
    """Return the factor that turns the usual `cases` into expected counts. A few extreme regions hardly move it."""
    usual = total = 0.0
    for region in range(len(y)):
        if y[region] >= 0:
            usual, total = usual + cases[region], total + y[region]
    factor = total / usual if total else 0.0
    # High counts are capped first. While a huge one still counts in full, all the others would look low.
    for caps_low_counts in (False, True):
        for _ in range(_ROUNDS if factor else 0):
            total = 0.0
            for region in range(len(y)):
                if y[region] >= 0:
                    e = factor * cases[region]
                    limit = _CAP_IN_THE_TOTAL * math.sqrt(_variance(e, phi[region], cases[region])) + 1
                    total += min(max(y[region], e - limit if caps_low_counts else 0.0), e + limit)
            before, factor = factor, total / usual
            if abs(factor - before) < 1e-3 * before:
                break
    return factor


@kernel
def zone_statistics(y: Floats, e: Floats, usual: Usual, zones: PooledZones, column: Ints, rising: Floats) -> Floats:
    """Return z with a row for each window, and a column for each region and then for each zone.

    Args:
        y: The counts, with a row for each window and a column for each region.
        e: The expected counts.
        column: The column of each region that `zones` numbers, or -1 if it has none.
        rising: Each region's excess in the last period alone. The last row of the result has its sum for each zone.
    """
    windows, size = y.shape
    z = np.full((windows + 1, size + len(zones.end)), np.nan)
    terms = np.zeros((size, 5))
    for window in range(windows):
        whole = e[window][y[window] >= 0].sum()
        for region in range(size):
            count, mean, phi = y[window, region], e[window, region], usual.dispersion[window, region]
            terms[region] = 0.0
            if count >= 0 and mean > 0:
                variance = _variance(mean, phi, usual.cases[region])
                z[window, region] = _against_the_rest(count, mean, variance, mean / whole)
                # A region that reports in clumps counts for less.
                terms[region, 0] = min(count, mean + _CAP_IN_A_ZONE * math.sqrt(variance) + 1) / phi
                terms[region, 1], terms[region, 2], terms[region, 4] = mean / phi, variance / phi**2, mean / whole
            terms[region, 3] = z[windows, region] = 0.0 if math.isnan(rising[region]) else rising[region]
        _sum_zones(terms, zones, column, z[window, size:], z[windows, size:])
    return z


@inner_kernel
def _sum_zones(terms: Floats, zones: PooledZones, column: Ints, z: Floats, rising: Floats) -> None:
    """Add up each zone's terms. The zones of one centre are nested, so each goes on from the one before."""
    done = -1
    y = e = variance = last = share = 0.0
    for zone in range(len(z)):
        if zone == 0 or zones.begin[zone] != zones.begin[zone - 1]:
            done = zones.begin[zone]
            y = e = variance = last = share = 0.0
        for at in range(done, zones.end[zone]):
            region = column[zones.regions[at]]
            if region >= 0:
                y += terms[region, 0]
                e += terms[region, 1]
                variance += terms[region, 2]
                last += terms[region, 3]
                share += terms[region, 4]
        done, rising[zone] = zones.end[zone], last
        if e > 0:
            z[zone] = _against_the_rest(y, e, variance, share)


@kernel
def standardize(z: Floats, size_class: Ints, regions: int, spreads: Floats, weights: Floats, least: float) -> Floats:
    """Divide z in place by the spread of its window and size, and return what these values add to `spreads`.

    The spread is the usual one, or the present one if that is clearly larger, as it is while a season moves across the
    map. The present spread is worked out only if some value would otherwise reach `least`.

    Args:
        regions: The number of regions that have had cases.
        spreads: For each window and size class, the sum of the squares of earlier positive values, and their number.
        weights: The weight of each window.
    """
    added = np.zeros_like(spreads)
    for window in range(len(weights)):
        values = z[window]
        spread = np.sqrt((spreads[window, :, 0] + _PRIOR_ZONES) / (spreads[window, :, 1] + _PRIOR_ZONES))
        spread, highest = np.maximum(spread, _LEAST_SPREAD), np.zeros(len(spread))
        for zone in range(len(values)):
            if values[zone] > 0:
                kind = size_class[zone]
                added[window, kind, 0] += min(values[zone], _CAP_IN_THE_SPREAD * spread[kind]) ** 2
                added[window, kind, 1] += 1
                highest[kind] = max(highest[kind], values[zone])
        factor = weights[window] * SIZE_WEIGHTS / spread
        for kind in range(len(spread)):
            if highest[kind] * factor[kind] >= least and regions >= _ZONES_FOR_A_SPREAD << kind:
                alike = np.sort(values[(size_class == kind) & ~np.isnan(values)])
                present = (alike[3 * len(alike) // 4] - alike[len(alike) // 4]) / 1.349
                factor[kind] *= min(1.0, spread[kind] / max(_PRESENT_SPREAD * present, 1e-9))
        for zone in range(len(values)):
            values[zone] *= factor[size_class[zone]]
    return added


@kernel
def disjoint_zones(order: Ints, zones: PooledZones, column: Ints, size: int) -> Ints:
    """Go through the columns of z in this `order`, and return those that share no region with any before them.

    `size` is the number of regions.
    """
    taken, chosen = np.zeros(size, dtype=np.bool_), []
    for index in order:
        if index < size:
            members = np.array([index])
        else:
            members = column[zones.regions[zones.begin[index - size] : zones.end[index - size]]]
            members = members[members >= 0]
        if not taken[members].any():
            taken[members] = True
            chosen.append(index)
    return np.array(chosen, dtype=np.int64)
