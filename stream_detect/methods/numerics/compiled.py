"""The decorators that compile a function with numba. Such a function is called a *kernel*.

Numba compiles a cached kernel again only when the kernel's own file changes. A kernel must therefore call only kernels
of the same file, and those of `vector_math`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. A kernel releases the GIL, so counting goes on during a close."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """Compile a kernel for hot loops. It may add numbers up in any order, and it must not allocate arrays.

    Numba then keeps no count of references to its arrays, which would cost more than a short loop does.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})


def inlined(function: Function) -> Function:
    """Compile a function of plain numbers into each kernel that calls it."""
    return _compile(function, _nrt=False, fastmath={"contract"}, forceinline=True)


def _compile(function: Function, **options: object) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))
