"""This pytest plugin makes the tests start sooner. It is loaded before anything imports numpy."""

import gc
import os

# Two pytest workers already fill two cores, and OpenBLAS's idle threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Importing pandas, numba and scipy makes many lasting objects, and searching them for garbage frees nothing.
gc.set_threshold(500_000)


def pytest_collection_finish():
    """Keep the garbage collector away from the imported modules, both during the tests and when Python exits."""
    gc.freeze()
