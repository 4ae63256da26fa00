"""Let a kernel work on many series side by side, with one processor instruction for several of them.

A value of the type `Lanes` holds one number for each of `WIDTH` series, and the place of a series is its *lane*. Inside
a kernel, such values are added, multiplied and compared like plain numbers, and a plain number stands for the same
value in every lane. A comparison gives a `Mask`, which `where` takes in the place of an `if`. The compiler uses the
widest vector instructions that the processor has.

No operation mixes lanes, so the result of a series does not depend on its neighbours. To keep it so, let `any_lane`
skip only work whose result a mask would discard anyway.

The functions that have no body here are instructions, which only a kernel can call. `lane_types` implements them.
"""

import math
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import lanes_kernel
from stream_detect.methods.numerics.vector_math import BIAS, EXP_SERIES, LN2, LOG_SERIES, WHOLE

WIDTH = 16  # That is two of the widest registers, so that the processor works on one while it waits for the other.
CACHE_LINE = 64

# These two types exist only inside kernels, so the type checker knows nothing about them.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def records(fields: str, length: int) -> Records:
    """Allocate zeroed records in which each of the named fields has a number for every lane. `at` gives one of them."""
    dtype = _record_type(fields)
    memory = np.zeros(length * dtype.itemsize + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + length * dtype.itemsize].view(dtype)


@cache
def _record_type(fields: str) -> np.dtype[np.void]:
    return np.dtype([(name, "f8", WIDTH) for name in fields.split()])


def at_least_full_width(table: Floats) -> Floats:
    """Return the table as `read` needs it: in C order, and with columns of NaN added if it has fewer than `WIDTH`."""
    if (short := WIDTH - table.shape[1]) > 0:
        table = np.hstack([table, np.full((len(table), short), np.nan)])
    return np.ascontiguousarray(table, dtype=np.float64)


def filled(number: float) -> Lanes:
    """Return this number in every lane. A variable that will hold lanes must start with them."""


def where(mask: Mask, chosen: Lanes, other: Lanes) -> Lanes:
    """Return `chosen` in the lanes where the mask is true, and `other` in the rest."""


def any_lane(mask: Mask) -> Any:
    """Return whether the mask is true in some lane."""


def read(table: Floats, row: int, column: int) -> Lanes:
    """Return `WIDTH` numbers of a row, from this column on. The table must be in C order and reach that far."""


def write(table: Floats, row: int, column: int, lanes: Lanes) -> None:
    """Store lanes in the place that `read` takes them from."""


def at(array: Records, index: int) -> Any:
    """Return one of the `records`, whose fields can then be read and set as lanes."""


def power_of_two(twos: Lanes) -> Lanes:
    """Return 2ᵏ, given k + WHOLE + BIAS."""


def exponent(x: Lanes) -> Lanes:
    """Return k + WHOLE + BIAS, where 2ᵏ is the largest power of two that is at most x."""


@lanes_kernel
def exp(x: Lanes) -> Lanes:
    """Return e to the power x. An x beyond ±700 is treated as ±700."""
    x = min(max(x, -700.0), 700.0)
    twos = x * (1 / LN2) + (WHOLE + BIAS)
    rest = x - (twos - (WHOLE + BIAS)) * LN2
    # The even and the odd powers have a sum each, so that neither has to wait for the other.
    even, odd = filled(EXP_SERIES[0]), filled(EXP_SERIES[1])
    for place in range(2, len(EXP_SERIES) - 1, 2):
        even, odd = even * (rest * rest) + EXP_SERIES[place], odd * (rest * rest) + EXP_SERIES[place + 1]
    return ((even * rest + odd) * rest + 1) * power_of_two(twos)


@lanes_kernel
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of an x between 1e-300 and 1e300."""
    twos = exponent(x * math.sqrt(2))
    ratio, total = (x - power_of_two(twos)) / (x + power_of_two(twos)), filled(LOG_SERIES[0])
    for coefficient in LOG_SERIES[1:]:
        total = total * (ratio * ratio) + coefficient
    return total * ratio + (twos - (WHOLE + BIAS)) * LN2
