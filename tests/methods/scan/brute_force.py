"""The scan, written from its definition with plain loops, for the tests to compare the kernels with."""

import math

import numpy as np


def statistic(n, m, total):
    if n < 2 or n <= m:
        return 0.0
    return n * math.log(n / m) + ((total - n) * math.log((total - n) / (total - m)) if n < total else 0.0)


def permutation_expected(cases, cycle=1):
    """Return the expected counts by period and region, from cases by period, region and stratum."""
    expected = np.zeros(cases.shape[:2])
    for period, region, stratum in np.ndindex(cases.shape):
        alike = cases[period % cycle :: cycle, :, stratum]
        if alike.sum():
            expected[period, region] += alike[:, region].sum() * cases[period, :, stratum].sum() / alike.sum()
    return expected


def zones(points, expected, max_share, max_km):
    """Yield each centre with each of its zones."""
    for centre, point in enumerate(points):
        away = [math.dist(point, other) for other in points]
        for radius in sorted(set(away)):
            zone = [region for region, distance in enumerate(away) if distance <= radius]
            if radius <= (max_km or math.inf) and expected[:, zone].sum() <= max_share * expected.sum() + 1e-9:
                yield centre, zone


def cylinders(cases, expected, all_zones, windows, adjusted_for_time=False):
    """Yield the statistic, the centre, the zone and the window of every cylinder."""
    for centre, zone in all_zones:
        for window in windows:
            total = cases[-window:].sum() if adjusted_for_time else cases.sum()
            n, m = cases[-window:, zone].sum(), expected[-window:, zone].sum()
            yield statistic(n, m, total), centre, zone, window


def clusters(all_cylinders, secondary):
    """Return the clusters in order, each as its statistic, centre, zone and window."""
    best = {}
    for found in sorted(all_cylinders, key=lambda each: (-round(each[0], 8), len(each[2]), each[1], each[3])):
        if found[0] > 0:
            best.setdefault(found[1], found)
    kept = []
    for found in best.values():
        if secondary == "disjoint":
            stands = all(set(found[2]).isdisjoint(other[2]) for other in kept)
        else:
            stands = all(found[1] not in other[2] and other[1] not in found[2] for other in kept)
        if stands:
            kept.append(found)
    return kept
