"""Let a kernel work on many series side by side, with one processor instruction for several of them.

A value of the type `Lanes` holds one number for each of `WIDTH` series, and the place of a series is its *lane*. Inside
a kernel, such values are added, multiplied and compared like plain numbers, and a plain number stands for the same
value in every lane. A comparison gives a `Mask`, which `where` takes in the place of an `if`. The compiler uses the
widest vector instructions that the processor has.

No operation mixes lanes, so the result of a series does not depend on its neighbours. To keep it so, let `any_lane`
skip only work whose result a mask would discard anyway.

Only a kernel can call the functions that are marked `_intrinsic`. It leaves out their first argument, and each returns
its signature and a function that emits its instructions.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.typing import NDArray

from stream_detect.methods.base import Floats
from stream_detect.methods.numerics.compiled import lanes_kernel
from stream_detect.methods.numerics.lane_types import FLOATS, INTEGERS, LANES, MASK, RecordType
from stream_detect.methods.numerics.lane_types import WIDTH as WIDTH
from stream_detect.methods.numerics.vector_math import BIAS, EXP_SERIES, FRACTION_BITS, LN2, LOG_SERIES, WHOLE

# These two types exist only inside kernels, so the type checker knows nothing about them.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Records: TypeAlias = NDArray[Any]

_CACHE_LINE = 64
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def records(fields: str, length: int) -> Records:
    """Allocate zeroed records in which each of the named fields has a number for every lane. `at` gives one of them."""
    dtype = _record_type(fields)
    memory = np.zeros(length * dtype.itemsize + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + length * dtype.itemsize].view(dtype)


@cache
def _record_type(fields: str) -> np.dtype[np.void]:
    return np.dtype([(name, "f8", WIDTH) for name in fields.split()])


def at_least_full_width(table: Floats) -> Floats:
    """Return the table as `read` needs it: in C order, and with columns of NaN added if it has fewer than `WIDTH`."""
    if (short := WIDTH - table.shape[1]) > 0:
        table = np.hstack([table, np.full((len(table), short), np.nan)])
    return np.ascontiguousarray(table, dtype=np.float64)


@_intrinsic
def filled(typing: Any, number: Any) -> Any:
    """Return this number in every lane. A variable that will hold lanes must start with them."""
    return LANES(LANES), lambda context, builder, signature, values: values[0]


@_intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes where the mask is true, and `other` in the rest."""
    return LANES(MASK, LANES, LANES), lambda context, builder, signature, values: builder.select(*values)


@_intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Return whether the mask is true in some lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(MASK), emit


@_intrinsic
def read(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """Return `WIDTH` numbers of a row, from this column on. The table must be in C order and reach that far."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, table, *values), align=8)

    return LANES(table, types.intp, types.intp), emit


@_intrinsic
def write(typing: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Store lanes in the place that `read` takes them from."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[-1], _address(context, builder, table, *values[:-1]), align=8)

    return types.none(table, types.intp, types.intp, LANES), emit


@_intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """Return one of the `records`, whose fields can then be read and set as lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _address(context, builder, array, *values)

    return RecordType(array.dtype.dtype.names)(array, types.intp), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, *indices: Any) -> Any:
    parts = context.make_array(kind)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, parts, indices), FLOATS.as_pointer())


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
    return ((even * rest + odd) * rest + 1) * _power_of_two(twos)


@lanes_kernel
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of an x between 1e-300 and 1e300."""
    twos = _exponent(x * math.sqrt(2))
    ratio, total = (x - _power_of_two(twos)) / (x + _power_of_two(twos)), filled(LOG_SERIES[0])
    for coefficient in LOG_SERIES[1:]:
        total = total * (ratio * ratio) + coefficient
    return total * ratio + (twos - (WHOLE + BIAS)) * LN2


@_intrinsic
def _power_of_two(typing: Any, twos: Any) -> Any:
    """Return 2ᵏ, given k + WHOLE + BIAS."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.shl(builder.bitcast(values[0], INTEGERS), INTEGERS([FRACTION_BITS] * WIDTH))
        return builder.bitcast(bits, FLOATS)

    return LANES(LANES), emit


@_intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    """Return k + WHOLE + BIAS, where 2ᵏ is the largest power of two that is at most x."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.lshr(builder.bitcast(values[0], INTEGERS), INTEGERS([FRACTION_BITS] * WIDTH))
        return builder.bitcast(builder.or_(bits, builder.bitcast(FLOATS([WHOLE] * WIDTH), INTEGERS)), FLOATS)

    return LANES(LANES), emit
