"""Search the counts themselves for the labels that a larger label adds up, when no name or code says which they are."""

import numpy as np

from stream_detect.ingest.count_tables.count_table import Floats, Index

_MOST_LABELS = 1000
_SPARE_OBSERVATIONS = 100
_MIN_FREEDOM = 5
_FEW_LABELS = 100


def fitted_parts(counts: Floats) -> dict[int, Index]:
    """Return, for each row that is close to a sum of earlier rows, the positions of those rows.

    `counts` has one row for each label, from the smallest to the largest, and one column for each observation. The
    result is only a guess, which `Comparison` must confirm.

    One Cholesky factorisation regresses every row on all earlier rows. What is left of a disjoint row is at least its
    Poisson noise, and what is left of a total is far less. Rows that have more earlier rows than there are observations
    are fitted with coefficients that must not be negative, which usually leaves one solution.
    """
    if not 2 < len(counts) <= _MOST_LABELS:
        return {}
    sums = counts.sum(axis=0)
    used = np.argsort(-np.nan_to_num(sums), kind="stable")[: np.count_nonzero(sums > 0)]
    used = used[: len(counts) + _SPARE_OBSERVATIONS]
    if len(used) <= _MIN_FREEDOM:
        return {}
    scaled = counts[:, used] / np.sqrt(sums[used])
    fitted = min(len(counts), len(used) - _MIN_FREEDOM)
    products = scaled[:fitted] @ scaled[:fitted].T
    noise = (counts[:fitted, used] / sums[used]).mean(axis=1)
    left = np.linalg.cholesky(products + np.diag(1e-9 * products.diagonal() + 1e-12)).diagonal() ** 2
    is_sum = left < 0.2 * noise * (len(used) - np.arange(fitted))
    is_sum &= np.count_nonzero(scaled[:fitted], axis=1) > len(used) / 2  # A few rare cases can be fitted by anything.
    found: dict[int, Index] = {}
    for row in range(2, len(counts) if len(counts) <= _FEW_LABELS else fitted):
        if row < fitted and not is_sum[row]:
            continue
        within = (scaled[:row] <= 1.05 * scaled[row]).mean(axis=1) >= 0.9
        within[list(found)] = False
        earlier = np.flatnonzero(within & scaled[:row].any(axis=1))
        if len(earlier) < 2 or scaled[earlier].sum() < 0.75 * scaled[row].sum():
            continue
        if row < fitted:
            weights = np.linalg.lstsq(products[np.ix_(earlier, earlier)], products[earlier, row])[0]
        else:
            weights = _never_negative(scaled[earlier].T, scaled[row])
        if np.count_nonzero(chosen := weights > 0.5) > 1 and np.abs(weights - chosen).mean() < 0.1:
            found[row] = earlier[chosen]
    return found


def _never_negative(columns: Floats, target: Floats) -> Floats:
    from scipy.optimize import nnls  # This takes long to import, and only short tables need it.

    try:
        return np.asarray(nnls(columns, target)[0])
    except RuntimeError:  # It did not converge, so there is no clear sum.
        return np.zeros(columns.shape[1])
