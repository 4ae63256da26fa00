"""The decorators that compile a function with numba. Such a function is called a *kernel*.

A kernel may use the kernels and constants of any file. It is compiled again when one of those changes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from stream_detect.methods.numerics.kernel_cache import cache_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. A kernel releases the GIL, so counting goes on during a close."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """Compile a kernel for hot loops. It may add numbers up in any order, and it must not allocate arrays.

    Numba then keeps no count of references to its arrays, which would cost more than a short loop does.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})


def lanes_kernel(function: Function) -> Function:
    """Compile a kernel that works on `lanes`. Only other kernels can call it, and it must not allocate arrays.

    It adds numbers up in the order given, because the compiler might choose another order for each part of the lanes.
    """
    return _compile(function, _nrt=False, fastmath={"contract"}, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """Compile a function of plain numbers into each kernel that calls it."""
    return _compile(function, _nrt=False, fastmath={"contract"}, forceinline=True)


def _compile(function: Function, **options: object) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    cache_on_disk(compiled)
    return cast(Function, compiled)
