"""Work on many series one chunk at a time, which bounds the memory and uses every core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from stream_detect.methods.base import Ints

_MAX_CHUNK_SIZE = 2000
_MILLISECONDS_OF_A_THREAD = 20  # With less work than this each, threads lose more by waiting than they gain.


def in_chunks(work: Callable[[Ints], None], columns: Ints, in_a_millisecond: int = 500) -> None:
    """Call `work` on consecutive parts of `columns`, in several threads if there are enough columns.

    `NUMBA_NUM_THREADS` limits the threads. Each call has a thread pool of its own, because on some platforms numba's
    parallel loops cannot be entered from several threads.

    Args:
        work: A function that stores its own results. It may run on several parts at the same time.
        columns: The series to work on.
        in_a_millisecond: The number of series that take about a millisecond.
    """
    if not columns.size:
        return
    worthwhile = len(columns) // (in_a_millisecond * _MILLISECONDS_OF_A_THREAD)
    threads = max(1, min(numba.config.NUMBA_NUM_THREADS, worthwhile))
    number = threads * -(-len(columns) // (threads * _MAX_CHUNK_SIZE))
    parts = np.array_split(columns, number) if number > 1 else [columns]
    if threads == 1:
        for part in parts:
            work(part)
    else:
        with ThreadPoolExecutor(threads, thread_name_prefix="method") as pool:
            list(pool.map(work, parts))
