"""How long cases take to be reported, estimated from periods of which the latest are not yet complete.

A case's *lag* is its page less its period. Of the cases known at some lag, the part that had only just arrived is the
*reverse hazard* (Lawless, 1994). Every period that is old enough for the lag shows it, complete or not.
"""

import numpy as np

from stream_detect.methods.base import Floats

# A series' own cases count against this many of its condition's, so a small series takes its condition's delays.
PRIOR_CASES = 30.0


def reverse_hazards(new: Floats, known: Floats, prior: Floats | None = None) -> Floats:
    """`new` over `known`, drawn toward `prior` where there are few cases. Withdrawals cannot make it negative."""
    if prior is not None:
        new, known = new + PRIOR_CASES * prior, known + PRIOR_CASES
    return np.asarray(np.clip(new / np.maximum(known, 1e-9), 0.0, 1.0))


def arrived_shares(hazards: Floats) -> Floats:
    """The share of the final count that is known at each lag, which is the first axis."""
    shares = np.ones_like(hazards)
    shares[:-1] = np.cumprod(1 - hazards[:0:-1], axis=0)[::-1]
    return shares


def share_variance(so_far: Floats, final: Floats, shares: Floats, weights: Floats) -> Floats:
    """How much the share varies from period to period (the first axis), beyond the chance of single cases."""
    surplus = (so_far - shares * final) ** 2 - final * shares * (1 - shares)
    pairs = (weights * final * (final - 1).clip(0)).sum(axis=0)
    return np.asarray(((weights * surplus).sum(axis=0) / np.maximum(pairs, PRIOR_CASES)).clip(0))
