"""Shorten the start and the exit of the commands that replay a file. On a small file, those take most of the time."""

import atexit
import gc
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any

from stream_detect.config.environment import give_openblas_one_thread


def start_quickly() -> None:
    """Prepare the process. Call this before importing the statistics or the readers of files."""
    # The imports make many objects that last for the whole run. Searching those for garbage, during the imports and
    # again at exit, is slow and frees nothing.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # No method has a matrix that is worth a thread, and the idle threads of OpenBLAS spin while the imports go on.
    give_openblas_one_thread()
    from stream_detect.ingest.formats.arrow_pandas import hide_pandas_from_arrow

    hide_pandas_from_arrow()
    _import_compiled_part_first("scipy.special", "scipy.special._ufuncs")
    _import_compiled_part_first("pyarrow.compute", "pyarrow._compute", ["call_function", "DictionaryEncodeOptions"])


def _import_compiled_part_first(name: str, compiled_part: str, names: Sequence[str] = ()) -> None:
    """Give a module the functions of its compiled part now, and import the rest of it when another name is asked for.

    A small file needs only those functions, which take a small part of the time to import. By default, `names` are all
    that the part exports. If that private part cannot be imported alone, the module is imported in the usual way.
    """
    if name in sys.modules or not (spec := find_spec(name)) or not (loader := spec.loader):
        return
    package = sys.modules[name] = module_from_spec(spec)
    try:
        part = import_module(compiled_part)
        vars(package).update({each: getattr(part, each) for each in names or part.__all__})
    except (ImportError, AttributeError):
        del sys.modules[name]
        return
    parent, _, own_name = name.rpartition(".")
    setattr(sys.modules[parent], own_name, package)
    lock, has_begun = threading.RLock(), False

    def import_the_rest(wanted: str) -> Any:
        nonlocal has_begun
        if wanted == "__path__":  # The import system asks every module for this, to see whether it is a package.
            raise AttributeError(wanted)
        with lock:
            if not has_begun:
                has_begun = True
                loader.exec_module(package)
        if wanted not in vars(package):
            raise AttributeError(f"module {name!r} has no attribute {wanted!r}")
        return vars(package)[wanted]

    vars(package)["__getattr__"] = import_the_rest
