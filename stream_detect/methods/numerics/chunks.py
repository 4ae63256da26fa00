"""Work on many series a chunk at a time, which bounds memory, and on every core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from stream_detect.methods.base import Ints

_MOST = 2000


def in_chunks(work: Callable[[Ints], None], columns: Ints, worth_a_thread: int = 500) -> None:
    """Call `work` on consecutive parts of `columns`. It stores its own results, and parts may run at the same time.

    `worth_a_thread` is the number of series that take about a millisecond. `NUMBA_NUM_THREADS` limits the threads.
    Each call has its own pool: numba's parallel loops cannot be entered from several threads on every platform.
    """
    if not columns.size:
        return
    threads = max(1, min(numba.config.NUMBA_NUM_THREADS, len(columns) // worth_a_thread))
    rounds = -(-len(columns) // (threads * _MOST))
    parts = np.array_split(columns, threads * rounds)
    if threads == 1:
        for part in parts:
            work(part)
    else:
        with ThreadPoolExecutor(threads, thread_name_prefix="method") as pool:
            list(pool.map(work, parts))
