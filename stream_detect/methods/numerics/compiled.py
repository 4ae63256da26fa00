"""The decorators that compile a function with numba. Such a function is called a *kernel*.

A kernel may use the kernels and constants of any file. It is compiled again when one of those changes. Numba is slow to
import, so it is imported only when a kernel is not in the cache, or returns an array.
"""

import logging
import threading
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

from stream_detect.methods.numerics.kernel_cache import CachedKernel
from stream_detect.methods.numerics.kernel_fingerprint import LANE_TYPES

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_PREPARING = threading.RLock()  # Loading a kernel uses parts of numba, which another thread must not import meanwhile.


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. A kernel releases the GIL, so counting goes on during a close."""
    return cast(Function, Kernel(function))


def inner_kernel(function: Function) -> Function:
    """Compile a kernel for hot loops. It may add numbers up in any order, and it must not allocate arrays.

    Numba then keeps no count of references to its arrays, which would cost more than a short loop does.
    """
    return cast(Function, Kernel(function, _nrt=False, fastmath={"reassoc", "contract"}))


def lanes_kernel(function: Function) -> Function:
    """Compile a kernel that works on `lanes`. Only other kernels can call it, and it must not allocate arrays.

    It adds numbers up in the order given, because the compiler might choose another order for each part of the lanes.
    """
    return cast(Function, Kernel(function, _nrt=False, fastmath={"contract"}, no_cpython_wrapper=True))


def inlined(function: Function) -> Function:
    """Compile a function of plain numbers into each kernel that calls it."""
    return cast(Function, Kernel(function, _nrt=False, fastmath={"contract"}, forceinline=True))


class Kernel:
    """A function that has its own machine code for each combination of the types of its arguments.

    Python code must give it all of its arguments by position. Each is an array, a number, a random generator, or a
    tuple of those. An `int` must fit in 64 bits with a sign.
    """

    def __init__(self, function: Callable[..., Any], **options: object) -> None:
        update_wrapper(self, function)
        self.function = function
        self.options = options | {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        self._by_types: dict[tuple[object, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if (code := self._by_types.get(types := _types_of(arguments))) is None:
            with _PREPARING:
                cached = CachedKernel(self, types)
                code = self._by_types.get(types) or cached.load() or self._compile(arguments, cached)
                self._by_types[types] = code
        return code(*arguments)

    def _compile(self, arguments: tuple[Any, ...], cached: CachedKernel) -> Any:
        self._announce()
        import numba

        code = self._dispatcher.compile(signature := tuple(map(numba.typeof, arguments)))
        cached.save(self._dispatcher.overloads[signature])
        return code

    @cached_property
    def _dispatcher(self) -> Any:
        """Numba's own form of the kernel."""
        import numba

        import_module(LANE_TYPES)
        return numba.njit(**self.options)(self.function)

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when it compiles another kernel that calls this one."""
        import numba

        if not self._dispatcher.signatures:
            self._announce()
        return numba.typeof(self._dispatcher)

    def _announce(self) -> None:
        log.debug("Compiling %s.", self.function.__name__)  # The commands show their progress from these records.


def _types_of(values: tuple[Any, ...]) -> tuple[object, ...]:
    """Return what the machine code assumes about each argument. It is the same if numba would give the same type."""
    types: list[object] = []
    for value in values:
        if isinstance(value, np.ndarray):
            if (flags := value.flags).carray:  # Nearly all arrays are of this kind, so it is checked first.
                types.append((value.dtype, value.ndim))
            else:
                types.append((value.dtype, value.ndim, flags.c_contiguous, flags.fnc, flags.writeable))
        elif isinstance(value, tuple):
            types.append((type(value), *_types_of(value)))
        else:
            kind: type = type(value)
            types.append(_name_of_type(kind))
    return tuple(types)


@cache
def _name_of_type(kind: type) -> str:
    if issubclass(kind, int | float | np.number | np.bool_):
        return str(np.dtype(kind).name)
    if kind is not np.random.Generator:
        raise TypeError(f"a kernel cannot be given a {kind.__name__}")
    return kind.__name__
