"""Let a kernel hold consecutive numbers of one series in its `lanes`, instead of one number each of several series.

All lanes then belong to the same series, so adding them up does not make its result depend on any other.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.lane_types import LANES, WIDTH

_CACHE_LINE = 64


def lane_table(rows: int, columns: int) -> Floats:
    """Return a table of zeros with at least so many columns, whose rows are read quickly as lanes."""
    columns += -columns % WIDTH
    memory = np.zeros(rows * columns + WIDTH)
    first = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[first : first + rows * columns].reshape(rows, columns)


def _total(typing: Any, lanes: Any) -> Any:
    """Return the sum of all lanes, which is always taken in the same order. Only a kernel can call this."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = values[0]
        while half := rest.type.count // 2:
            places = (ir.VectorType(ir.IntType(32), half)([*range(first, first + half)]) for first in (0, half))
            rest = builder.fadd(*(builder.shuffle_vector(rest, rest, each) for each in places))
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float64(LANES), emit


total = extending.intrinsic(_total)
