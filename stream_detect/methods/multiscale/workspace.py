"""The arrays in which `baseline` fits one series after another.

The kernels hold consecutive weeks of one series in their `lanes`. Different series need different numbers of rounds, so
side by side they would wait for each other. Each row is therefore a whole number of lanes long.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy.typing import NDArray

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.lane_types import LANES, WIDTH

LAGS = 4

# These are the rows of `weeks`, which has a column for each week. It starts with a few extra weeks that are treated as
# missing. `noise` describes RISE, and any kernel may use the last four rows for its own ends. LAGGED follows a row of
# zeros, so it can be read from before its first week, as far back as a row is long.
Y, KNOWN, EXPOSURE, MU, W, RISE, ZEROS, LAGGED, FIRST, SECOND, THIRD = range(11)
# These are the rows of `terms`, which has a column for each term. NUMBER holds the number of each column.
NUMBER, BETA, PRIOR, MAX_PRIOR, GRADIENT, STEP, COSINES, SINES, RHO = range(9)

Places = NDArray[np.uint32]  # These are columns of `weeks`. An index with no sign needs no check for being negative.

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
