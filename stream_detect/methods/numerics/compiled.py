"""How kernels are compiled.

Numba renews a cached kernel when the kernel's own file changes, so a kernel calls only kernels of the same file,
and `vector_math`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so counting goes on beside a close."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """A kernel for hot loops, which may add up in any order and must not allocate.

    Numba then keeps no count of references to its arrays, which would cost more than a short loop does.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})


def inlined(function: Function) -> Function:
    """A function of numbers that becomes part of the kernels that call it."""
    return _compile(function, _nrt=False, fastmath={"contract"}, forceinline=True)


def _compile(function: Function, **options: object) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))
