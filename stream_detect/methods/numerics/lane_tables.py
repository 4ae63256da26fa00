"""Let a kernel hold consecutive numbers of one series in its `lanes`, instead of one number each of several series.

All lanes then belong to the same series, so adding them up does not make its result depend on any other.
"""

from typing import Any

import numpy as np

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.lanes import CACHE_LINE, WIDTH, Lanes


def lane_table(rows: int, columns: int) -> Floats:
    """Return a table of zeros with at least so many columns, whose rows are read quickly as lanes."""
    columns += -columns % WIDTH
    memory = np.zeros(rows * columns + WIDTH)
    first = -memory.ctypes.data % CACHE_LINE // memory.itemsize
    return memory[first : first + rows * columns].reshape(rows, columns)


def total(lanes: Lanes) -> Any:
    """Return the sum of all lanes, which is always taken in the same order. `lane_types` implements this."""
