"""Take a kernel's machine code out of numba, and run it in a later process that has not imported numba.

This is the only module that uses private parts of numba. The code needs just the three small parts of numba that are
written in C. tests/methods/numerics/test_kernel_cache.py fails if numba changes what is used here.
"""

import builtins
import ctypes
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from stream_detect.methods.numerics.numba_variables import compiler_settings


class MachineCode(NamedTuple):
    """A compiled kernel, together with all the kernels that it calls.

    Attributes:
        object_file: The code, in the system's format for object files.
        entry: The name of the function in it that Python calls.
        environment: The name of the variable through which that function finds its `constants`.
        constants: The Python objects that it needs, such as the dtype of an array that it returns.
        outside: The names of the functions and variables that the code needs from the rest of the process.
    """

    object_file: bytes
    entry: str
    environment: str
    constants: list[Any]
    outside: list[str]


def extract(compiled: Any) -> MachineCode:
    """Return the machine code from the result of one of numba's compilations."""
    library, names, module = compiled.library, compiled.fndesc, compiled.library._final_module
    if library.has_dynamic_globals:
        raise ValueError(f"{names.qualname} refers to an address in memory")
    declared = [each.name for each in (*module.functions, *module.global_variables) if each.is_declaration]
    outside = [name for name in declared if not name.startswith("llvm.")]
    constants = list(compiled.environment.consts)
    return MachineCode(
        library._get_compiled_object(), names.llvm_cpython_wrapper_name, names.env_name, constants, outside
    )


def link(code: MachineCode, function: Callable[..., Any]) -> Any:
    """Return a Python function that runs the machine code of `function`."""
    functions = _prepare_process()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(empty := llvm.parse_assembly(""), machine)
    engine.remove_module(empty)  # An engine must start with a module, but even an empty one takes time to compile.
    if lacking := [name for name in code.outside if not llvm.address_of_symbol(name)]:  # LLVM would end the process.
        raise LookupError(f"{function.__name__} needs {lacking[0]}")
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    entry, variable = engine.get_function_address(code.entry), engine.get_global_value_address(code.environment)
    if not (entry and variable):
        raise LookupError(f"{function.__name__} has no entry for Python")
    environment = functions.Environment(function.__globals__)
    environment.consts[:] = code.constants
    ctypes.c_void_p.from_address(variable).value = id(environment)
    return functions.make_function(sys.modules[function.__module__], function.__name__, "", entry, environment, engine)


@cache
def processor() -> tuple[str | None, ...]:
    """Describe the processor and the Python for which numba compiles in this process."""
    features = None
    with suppress(RuntimeError):  # LLVM cannot list them on every system.
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, sys.implementation.cache_tag


@cache
def compiler() -> bytes:
    """Describe the versions and the settings on which the machine code depends."""
    others = np.__version__, llvm.llvm_version_info, compiler_settings()
    return (_numba_folder() / "_version.py").read_bytes() + repr(others).encode()


@cache
def _prepare_process() -> ModuleType:
    """Tell LLVM where the things are that numba's code refers to. Return numba's module for making functions."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    helpers, memory = _compiled_part("numba._helperlib"), _compiled_part("numba.core.runtime._nrt_python")
    memory.memsys_use_cpython_allocator()
    functions = _compiled_part("numba._dynfunc")
    for name, address in (helpers.c_helpers | functions.c_helpers).items():
        llvm.add_symbol(f"numba_{name}", address)
    for name, address in memory.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
    for name, value in vars(builtins).items():
        if isinstance(value, type) and issubclass(value, BaseException):
            llvm.add_symbol(f"PyExc_{name}", id(value))
    llvm.add_symbol("_Py_NoneStruct", id(None))
    return functions


def _compiled_part(name: str) -> ModuleType:
    """Import one of numba's modules in C, without importing the packages that it lies in."""
    if module := sys.modules.get(name):
        return module
    spec = PathFinder.find_spec(name, [str(_numba_folder().joinpath(*name.split(".")[1:-1]))])
    if not (spec and spec.loader):
        raise ImportError(f"there is no module {name}")
    spec.loader.exec_module(module := module_from_spec(spec))
    sys.modules.pop(name, None)  # Numba must still be able to import it in the usual way.
    return module


def _numba_folder() -> Path:
    if not (spec := find_spec("numba")) or not spec.origin:
        raise ImportError("numba is not installed")
    return Path(spec.origin).parent
