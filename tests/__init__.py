"""The tests, in folders that mirror the package. This file runs before they import anything, and makes them quicker."""

import gc
import os

# Two pytest workers already fill two cores, and OpenBLAS's idle threads would spin on them. numpy reads this on import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Importing pandas, numba and scipy makes a million lasting objects, and searching them for garbage frees nothing.
gc.set_threshold(500_000)
