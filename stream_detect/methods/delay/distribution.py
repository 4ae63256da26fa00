"""Estimate how long cases take to be reported, although the latest periods are not yet complete.

A case's *lag* is the number of periods from its own period to the period bucket in which it was counted. Of the cases
known at some lag, the share that arrived at exactly that lag is the *reverse hazard* (Lawless, 1994). Every period that
is old enough for the lag shows this share, whether or not the period is complete.
"""

import numpy as np

from stream_detect.methods.base import Floats

# The whole condition's delays weigh as much as this many of a series' own cases, so they decide for a small series.
PRIOR_CASES = 30.0


def reverse_hazards(new: Floats, known: Floats, prior: Floats | None = None) -> Floats:
    """Return `new` divided by `known`, drawn toward `prior` where there are few cases.

    The result stays between 0 and 1 even if more cases were withdrawn than reported.
    """
    if prior is not None:
        new, known = new + PRIOR_CASES * prior, known + PRIOR_CASES
    return np.asarray(np.clip(new / np.maximum(known, 1e-9), 0.0, 1.0))


def arrived_shares(hazards: Floats) -> Floats:
    """Return the share of the final count that is known at each lag. The lag is the first axis."""
    shares = np.ones_like(hazards)
    shares[:-1] = np.cumprod(1 - hazards[:0:-1], axis=0)[::-1]
    return shares


def share_variance(so_far: Floats, final: Floats, shares: Floats, weights: Floats) -> Floats:
    """Return how much the known share varies from period to period, beyond the chance of single cases.

    Args:
        so_far: The cases that were known at the lag. The period is the first axis.
        final: The final count of each period.
        shares: The share that is usually known at the lag.
        weights: The weight of each period.
    """
    surplus = (so_far - shares * final) ** 2 - final * shares * (1 - shares)
    pairs = (weights * final * (final - 1).clip(0)).sum(axis=0)
    return np.asarray(((weights * surplus).sum(axis=0) / np.maximum(pairs, PRIOR_CASES)).clip(0))
