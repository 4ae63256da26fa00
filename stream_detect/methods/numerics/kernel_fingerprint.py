"""Make a fingerprint of all that goes into a kernel's machine code, to tell whether a cached copy is current.

The fingerprint is made from a kernel's code in memory, and not from its source file. So it is right even if the package
is upgraded while a process runs.
"""

import hashlib
import inspect
from collections.abc import Iterator
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

LANE_TYPES = "stream_detect.methods.numerics.lane_types"


def fingerprint(kernel: Any, argument_types: tuple[Any, ...]) -> bytes:
    """Return a digest of a kernel's code, options and types, and of the kernels and constants that it uses."""
    package = inspect.unwrap(kernel).__module__.partition(".")[0]
    description = repr(list(_Describer(package).describe([kernel, argument_types])))
    return hashlib.sha256(description.encode() + _lane_types()).digest()


@cache
def _lane_types() -> bytes:
    """Return the source of the module that says what lanes do. It is imported only when a kernel is compiled."""
    return Path(__file__).with_name(f"{LANE_TYPES.rpartition('.')[2]}.py").read_bytes()


class _Describer:
    """Describes values in a way that is the same in every process. What lies outside the package is only named."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._seen: set[FunctionType] = set()

    def describe(self, value: Any) -> Iterator[object]:
        if value is None or type(value) in (int, float, str, bytes):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, value.tobytes()
        elif isinstance(value, tuple | list):
            yield getattr(value, "_fields", ()), [list(self.describe(each)) for each in value]
        elif isinstance(value, set | frozenset):
            yield sorted(map(repr, value))
        elif isinstance(value, dict):
            yield from self.describe(list(value.items()))
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names, value.co_varnames
            yield from self.describe(value.co_consts)
        elif isinstance(value, type) and issubclass(value, tuple):
            yield from self.describe([getattr(value, name, None) for name in ("_fields", "_field_defaults")])
        elif isinstance(value, EnumType):
            yield dict(value.__members__)
        elif callable(value) and isinstance(function := inspect.unwrap(value), FunctionType):
            yield function.__module__, function.__qualname__
            if self._is_ours(function.__module__) and function not in self._seen:
                self._seen.add(function)
                yield from self.describe([getattr(value, "options", None), *self._parts(function)])
        else:
            yield getattr(value, "__name__", None) or repr(value).partition(" at 0x")[0]

    def _parts(self, function: FunctionType) -> list[object]:
        """Return a function's code, and the values that it takes from its defaults, its closure and its module."""
        names = sorted(_names(function.__code__))
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        for module in [each for each in used if isinstance(each, ModuleType) and self._is_ours(each.__name__)]:
            used += [vars(module)[name] for name in names if name in vars(module)]
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        return [function.__code__, function.__defaults__, closure, used]

    def _is_ours(self, module: str | None) -> bool:
        return str(module).partition(".")[0] == self._package


def _names(code: CodeType) -> set[str]:
    """Return the names of the globals and attributes that the code uses, with those of the functions inside it."""
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
