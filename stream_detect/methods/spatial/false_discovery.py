"""Correct p-values for the number of series that are tested at once, so that few of the alarms are false."""

from typing import Literal

import numpy as np

from stream_detect.methods.base import Floats

Correction = Literal["by", "bh", "storey", "bonferroni"]

_FEW = 100  # With fewer tests than this, Storey's share of true nulls counts one more large p-value.


def q_values(p_values: Floats, correction: Correction) -> Floats:
    """Return for each test the lowest false discovery rate at which it would be significant.

    "bh" is the rule of Benjamini and Hochberg, and "by" that of Benjamini and Yekutieli. "storey" is "bh" times an
    estimate of the share of tests with no outbreak. "bonferroni" bounds the probability of any false alarm instead.
    """
    from statsmodels.stats.multitest import fdrcorrection  # It is slow to import.

    if correction == "bonferroni":
        return np.minimum(1, p_values * len(p_values))
    adjusted = np.asarray(fdrcorrection(p_values, method="negcorr" if correction == "by" else "indep")[1])
    if correction == "storey":
        large = max(1, int(np.count_nonzero(p_values > 0.5)) + (len(p_values) < _FEW))
        adjusted *= min(1, large / (0.5 * len(p_values)))
    return adjusted


def p_value_needed_alone(level: float, tests: int, correction: Correction) -> float:
    """Return the p-value at which one test is significant, whatever the other tests give."""
    return level / tests / (float(np.sum(1 / np.arange(1, tests + 1))) if correction == "by" else 1)
