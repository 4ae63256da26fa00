"""Compare the latest counts of a map with each region's usual share, for single regions and for zones.

In these kernels, y is a region's count in a window of periods, e its expected count, phi its variance divided by its
mean, and z a statistic in standard deviations. NaN marks a count that is not known. A *place* is a region or a zone,
and the regions come first.
"""

import math
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel, lanes_kernel
from stream_detect.methods.numerics.lane_tables import lane_table
from stream_detect.methods.numerics.lanes import WIDTH, log, read, where, write
from stream_detect.methods.pooled.usual import Usual
from stream_detect.methods.pooled.zones import PooledZones

# A region adds at most this many standard deviations to a zone, so that a clump in one region makes no zone stand out.
_CAP_IN_A_ZONE = 3.0
# Capped zones seldom reach high values by chance, and overlap each other, so each size class is given more weight.
SIZE_WEIGHTS = np.array([1.0, 1.05, 1.15, 1.22, 1.2, 1.2])
_PRIOR_ZONES, _LEAST_SPREAD, _CAP_IN_THE_SPREAD = 20.0, 0.9, 5.0
# The present spread is used once the map holds this many separate zones of a size, and it counts for this share.
_ZONES_FOR_A_SPREAD, _PRESENT_SPREAD = 10, 0.85
_TERMS = 5  # These are y, e, the variance, the share of the total, and the excess.


def zone_statistics(y: Floats, e: Floats, usual: Usual, zones: PooledZones, column: Ints) -> tuple[Floats, Flags]:
    """Return z with a row for each window and a column for each place, and whether each has an excess in the first.

    Args:
        y: The counts, with a row for each window and a column for each region.
        e: The expected counts.
        column: The column of each region that `zones` numbers, or -1 if it has none.
    """
    places = y.shape[1] + len(zones.end)
    table, in_zones = lane_table(_TERMS + len(y), places), np.zeros((y.shape[1] + 1, _TERMS))
    members = (column + 1).astype(np.uint32).take(zones.regions)  # The first row of `in_zones` stays 0.
    _all_windows(y, e, usual.cases, usual.dispersion, zones.begin, zones.end, members, in_zones, table)
    return table[_TERMS:, :places].copy(), table[_TERMS - 1, :places] > 0


@inner_kernel
def _all_windows(
    y: Floats,
    e: Floats,
    cases: Floats,
    phi: Floats,
    begin: Ints,
    end: Ints,
    members: NDArray[np.uint32],
    in_zones: Floats,
    table: Floats,
) -> None:
    """Fill the table, which has a column for each place. Its rows are the first window's terms, and each window's z."""
    for window in range(len(y) - 1, -1, -1):
        _region_terms(y[window], e[window], cases, phi[window], table, in_zones)
        _sum_zones(in_zones, begin, end, members, table)
        _against_the_rest(table, _TERMS + window)


@inner_kernel
def _region_terms(y: Floats, e: Floats, cases: Floats, phi: Floats, alone: Floats, in_zones: Floats) -> None:
    """Work out the terms of each region as a place of its own, and as a part of a zone."""
    whole = 0.0
    for region in range(len(y)):
        whole += e[region] if y[region] >= 0 else 0.0
    for region in range(len(y)):
        count, mean, excess = y[region], e[region], y[region] - e[region] if y[region] >= 0 else 0.0
        variance, share = phi[region] * mean * (1 + mean / cases[region]), mean / whole
        capped = min(count, mean + _CAP_IN_A_ZONE * math.sqrt(variance) + 1)
        if not (count >= 0 and mean > 0):
            capped = mean = variance = share = 0.0
        alone[0, region], alone[1, region], alone[2, region] = count, mean, variance
        alone[3, region], alone[4, region] = share, excess
        part, weight = in_zones[region + 1], 1 / phi[region]  # A region that reports in clumps counts for less.
        part[0], part[1], part[2], part[3], part[4] = (
            capped * weight,
            mean * weight,
            variance * weight**2,
            share,
            excess,
        )


@inner_kernel
def _sum_zones(terms: Floats, begin: Ints, end: Ints, members: NDArray[np.uint32], sums: Floats) -> None:
    """Add up each zone's terms. The zones of one centre are nested, so each goes on from the one before."""
    done, first_zone = np.uint64(0), len(terms) - 1
    y = e = variance = share = excess = 0.0
    for zone in range(len(end)):
        if zone == 0 or begin[zone] != begin[zone - 1]:
            done = np.uint64(begin[zone])
            y = e = variance = share = excess = 0.0
        while done < np.uint64(end[zone]):
            part = terms[members[done]]
            y, e, variance, share, excess = (
                y + part[0],
                e + part[1],
                variance + part[2],
                share + part[3],
                excess + part[4],
            )
            done += np.uint64(1)
        at = np.uint64(first_zone + zone)
        sums[0, at], sums[1, at], sums[2, at], sums[3, at], sums[4, at] = y, e, variance, share, excess


@lanes_kernel
def _against_the_rest(table: Floats, row: int) -> None:
    """Fill a row with z, the signed root of the Poisson deviance, which is close to normal even for small counts.

    The counts are first scaled to have Poisson's variance. A place with a large share of the total varies less around
    its expected count, because its own cases move that.
    """
    for at in range(0, table.shape[1], WIDTH):
        y, e, variance, share = read(table, 0, at), read(table, 1, at), read(table, 2, at), read(table, 3, at)
        deviance = 2 * (y * log(where(y > 0, y / e, 1.0)) - (y - e)) * e / (variance * max(1 - share, 0.3))
        root = math.sqrt(max(deviance, 0.0))
        write(table, row, at, where(e > 0, where(y >= e, root, -root), np.nan))


def standardize(
    z: Floats, size_class: Ints, regions: int, spreads: Floats, weights: Floats, least: float
) -> tuple[Floats, Ints, Floats]:
    """Divide z by the spread of its window and size. Return each place's highest, its window, and the new `spreads`.

    The spread is the usual one, or the present one if that is clearly larger, as it is while a season moves across the
    map. The present spread is worked out only if some value would otherwise reach `least`.

    Args:
        regions: The number of regions that have had cases.
        spreads: For each window and size class, the sum of the squares of earlier positive values, and their number.
            The last result is what these values add to it.
        weights: The weight of each window.
    """
    spread = np.maximum(np.sqrt((spreads[..., 0] + _PRIOR_ZONES) / (spreads[..., 1] + _PRIOR_ZONES)), _LEAST_SPREAD)
    added, highest, factor = np.zeros(spreads.shape), np.zeros(spread.shape), weights[:, None] * SIZE_WEIGHTS / spread
    _add_positive_values(z, size_class, spread, added, highest)
    reaches = highest * factor >= least
    for kind, windows in enumerate(reaches.T.tolist()):
        if regions >= _ZONES_FOR_A_SPREAD << kind and any(windows):
            alike = z.compress(size_class == kind, axis=1)
            for window in compress(range(len(z)), windows):
                (values := alike[window]).sort()
                known = int(values.searchsorted(np.nan))
                present = (values.item(3 * known // 4) - values.item(known // 4)) / 1.349
                factor[window, kind] *= min(1.0, spread.item(window, kind) / max(_PRESENT_SPREAD * present, 1e-9))
    best, best_window = np.full(z.shape[1], np.nan), np.zeros(z.shape[1], dtype=np.int64)
    _choose_windows(z, size_class, factor, best, best_window)
    return best, best_window, added


@inner_kernel
def _add_positive_values(z: Floats, size_class: Ints, spread: Floats, added: Floats, highest: Floats) -> None:
    for window in range(len(z)):
        for kind in range(spread.shape[1]):
            squares = number = 0.0
            cap, top = _CAP_IN_THE_SPREAD * spread[window, kind], np.int64(0)
            for place in range(z.shape[1]):
                value = z[window, place] if (size_class[place] == kind) & (z[window, place] > 0) else 0.0
                squares, number = squares + min(value, cap) ** 2, number + (value > 0)
                # Positive numbers have the order of their bits, which the processor can compare many at a time.
                top = np.maximum(top, np.float64(value).view(np.int64))
            added[window, kind, 0], added[window, kind, 1] = squares, number
            highest[window, kind] = np.int64(top).view(np.float64)


@inner_kernel
def _choose_windows(z: Floats, size_class: Ints, factor: Floats, best: Floats, best_window: Ints) -> None:
    for window in range(len(z)):
        for place in range(z.shape[1]):
            value = z[window, place] * factor[window, np.uint64(size_class[place])]
            is_better = (not math.isnan(value)) & (not value <= best[place])
            best[place] = value if is_better else best[place]
            best_window[place] = window if is_better else best_window[place]


def disjoint_zones(order: Ints, zones: PooledZones, column: Ints, size: int) -> Ints:
    """Go through the places in this `order`, and return those that share no region with any before them.

    `size` is the number of regions.
    """
    chosen = np.ones(len(order), dtype=bool)
    _drop_overlapping(order, zones.regions, zones.begin, zones.end, column, np.zeros(size, dtype=bool), chosen)
    return order[chosen]


@inner_kernel
def _drop_overlapping(
    order: Ints, regions: Ints, begin: Ints, end: Ints, column: Ints, taken: Flags, chosen: Flags
) -> None:
    for index in range(len(order)):
        place, zone = order[index], order[index] - len(taken)
        if zone < 0:
            chosen[index], taken[place] = not taken[place], True
            continue
        for region in regions[begin[zone] : end[zone]]:
            if column[region] >= 0 and taken[column[region]]:
                chosen[index] = False
        for region in regions[begin[zone] : end[zone]]:
            if column[region] >= 0 and chosen[index]:
                taken[column[region]] = True
