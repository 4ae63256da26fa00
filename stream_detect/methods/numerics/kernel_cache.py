"""Keep compiled kernels on disk. This is the only module that uses private parts of numba.

It takes the place of numba's own cache, for three reasons. That cache does not notice a change in a kernel or a
constant of another file. Its index and its data are separate files, which two processes can leave at odds. And it sets
up the whole compiler before it loads anything, which takes longer than the loading does.

If anything goes wrong here, the kernel is compiled as though there were no cache.
"""

import hashlib
import logging
import os
import pickle
import sys
import warnings
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np

from stream_detect.methods.numerics.kernel_fingerprint import fingerprint

log = logging.getLogger(__name__)

_VERSIONS = (sys.implementation.cache_tag, numba.__version__, np.__version__, llvm.llvm_version_info)
# These are the settings of numba that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


def cache_on_disk(kernel: Any) -> None:
    """Make a kernel keep its machine code on disk."""
    kernel._cache = _KernelCache(kernel)


class _KernelCache:
    """Has the methods that numba calls on a kernel's cache.

    There is one file for each kernel, types of arguments and processor, and it is replaced in one step. It starts with
    a checksum of both the kernel's fingerprint and the rest of the file, so an outdated or damaged file is never run.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    @cached_property
    def cache_path(self) -> str | None:
        """The folder is the first writable one of `NUMBA_CACHE_DIR`, `__pycache__` and the user's cache folder."""
        from numba.core.caching import FunctionCache

        with suppress(RuntimeError):
            return str(FunctionCache(self._kernel.py_func).cache_path)
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel for these types of arguments, or None if it has to be compiled."""
        with suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            with open(self._path(signature, context), "rb") as file:
                checksum, content = file.read(hashlib.sha256().digest_size), file.read()
            if checksum == self._checksum(signature, content):
                symbols, parts = pickle.loads(content)
                rtsys.initialize(context)
                if not all(map(llvm.address_of_symbol, symbols)):
                    context.refresh()  # This sets up the compiler, which defines a few more symbols.
                return CompileResult._rebuild(context, *parts)
        log.debug("Compiling %s.", self._kernel.__name__)  # The commands show their progress from these records.
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a kernel that has just been compiled, or warn that it cannot be stored."""
        try:
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:
                raise ValueError(f"{self._kernel.__name__} refers to an address in memory")
            content = dumps((_outside_symbols(compiled.library._final_module), _parts_to_store(compiled)))
            _replace(self._path(signature, compiled.target_context), self._checksum(signature, content) + content)
        except OSError:
            _warn("set NUMBA_CACHE_DIR to a folder that can be written to")
        except Exception as error:
            _warn(f"with numba {numba.__version__}, {type(error).__name__}: {error}")

    def _path(self, signature: Any, context: Any) -> str:
        if self.cache_path is None:
            raise PermissionError("no folder can be written to")
        function = self._kernel.py_func
        variant = repr((signature, context.codegen().magic_tuple(), sys.implementation.cache_tag))
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        return f"{self.cache_path}{os.sep}{name}.{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"

    def _checksum(self, signature: Any, content: bytes) -> bytes:
        compiler = repr([_VERSIONS, *(getattr(numba.config, name, None) for name in _SETTINGS)]).encode()
        return hashlib.sha256(fingerprint(self._kernel, signature) + compiler + content).digest()


def _parts_to_store(compiled: Any) -> list[Any]:
    """Return the arguments from which numba rebuilds a compiled kernel.

    The last one lists the Python constants of each function that the kernel calls. Numba's own functions are left out
    if they have none, because loading their entries would import much of the compiler.
    """
    *parts, environments = compiled._reduce()
    return [*parts, [each for each in environments if each.consts or not each.globals["__name__"].startswith("numba.")]]


def _outside_symbols(module: Any) -> list[str]:
    """Return the names of the functions and variables that the machine code needs from the rest of the process."""
    declared = [each.name for each in (*module.functions, *module.global_variables) if each.is_declaration]
    return [name for name in declared if not name.startswith("llvm.")]


def _replace(path: str, content: bytes) -> None:
    """Write a file so that another process sees either the old one or the whole of the new one."""
    unfinished = f"{path}.{os.urandom(8).hex()}"
    try:
        with open(unfinished, "wb") as file:
            file.write(content)
        os.replace(unfinished, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(unfinished)


@cache
def _warn(reason: str) -> None:
    warnings.warn(f"compiled code cannot be kept, so each run compiles it again: {reason}", stacklevel=1)
