"""Compute log1p in plain arithmetic, so that a loop which calls it can work on several numbers at once.

`lanes` computes its exp and log from the constants here.
"""

import math

import numpy as np

from stream_detect.methods.numerics.compiled import inlined

LN2 = math.log(2)
EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
LOG_SERIES = tuple(2 / power for power in range(19, 0, -2))
FRACTION_BITS, BIAS = 52, 1023
WHOLE = 2.0**FRACTION_BITS  # Adding this leaves a small whole number in the low bits.
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x), for a finite x above −1."""
    bits = np.float64(1 + x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> FRACTION_BITS
    rest = x if twos == 0 else np.int64(bits - (twos << FRACTION_BITS)).view(np.float64) - 1
    ratio, total = rest / (2 + rest), 0.0
    for coefficient in LOG_SERIES:
        total = total * (ratio * ratio) + coefficient
    return float(total * ratio + np.int32(twos) * LN2)
