"""Keep Python's garbage collector from slowing down the commands that replay a file and exit."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """Call this before importing pandas and numba.

    They make many objects that last for the whole run. Searching those for garbage, during the imports and again at
    exit, is slow and frees nothing.
    """
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
