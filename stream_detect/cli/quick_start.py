"""Shorten the start and the exit of the commands that replay a file. On a small file, those take most of the time."""

import atexit
import gc
import os
import sys
import threading
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any


def start_quickly() -> None:
    """Prepare the process. Call this before importing the statistics or the readers of files."""
    # The imports make many objects that last for the whole run. Searching those for garbage, during the imports and
    # again at exit, is slow and frees nothing.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # No method has a matrix that is worth a thread, and the idle threads of OpenBLAS spin while the imports go on.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from stream_detect.ingest.formats.arrow_pandas import hide_pandas_from_arrow

    hide_pandas_from_arrow()
    _import_compiled_part_first("scipy.special", "scipy.special._ufuncs")


def _import_compiled_part_first(name: str, compiled_part: str) -> None:
    """Give a package the functions of its compiled part now, and import the rest of it when another name is asked for.

    The statistics need only the compiled functions of `scipy.special`, which take a small part of its time to import.
    If that private part cannot be imported alone, the package is left to be imported in the usual way.
    """
    if name in sys.modules or not (spec := find_spec(name)) or not (loader := spec.loader):
        return
    package = sys.modules[name] = module_from_spec(spec)
    try:
        part = import_module(compiled_part)
        vars(package).update({each: getattr(part, each) for each in part.__all__})
    except (ImportError, AttributeError):
        del sys.modules[name]
        return
    lock, has_begun = threading.RLock(), False

    def import_the_rest(wanted: str) -> Any:
        nonlocal has_begun
        with lock:
            if not has_begun:
                has_begun = True
                loader.exec_module(package)
        if wanted not in vars(package):
            raise AttributeError(f"module {name!r} has no attribute {wanted!r}")
        return vars(package)[wanted]

    vars(package)["__getattr__"] = import_the_rest
