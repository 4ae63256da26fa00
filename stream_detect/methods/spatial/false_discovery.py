"""From the p-values of many regions to q-values."""

from typing import Literal

import numpy as np

from stream_detect.methods.base import Floats

Correction = Literal["by", "bh", "storey", "bonferroni"]

_FEW = 100  # with fewer tests, Storey's share of true nulls counts one more large p-value


def q_values(p_values: Floats, correction: Correction) -> Floats:
    from statsmodels.stats.multitest import fdrcorrection  # which takes a while to import

    if correction == "bonferroni":
        return np.minimum(1, p_values * len(p_values))
    adjusted = np.asarray(fdrcorrection(p_values, method="negcorr" if correction == "by" else "indep")[1])
    if correction == "storey":
        large = max(1, int(np.count_nonzero(p_values > 0.5)) + (len(p_values) < _FEW))
        adjusted *= min(1, large / (0.5 * len(p_values)))
    return adjusted


def needed_alone(level: float, tests: int, correction: Correction) -> float:
    """The p-value at which one test is significant, whatever the others give."""
    return level / tests / (float(np.sum(1 / np.arange(1, tests + 1))) if correction == "by" else 1)
