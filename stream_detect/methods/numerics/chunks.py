"""Work on many series one chunk at a time, which bounds the memory and uses every core."""

from collections.abc import Callable
from concurrent import futures

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.methods.numerics.numba_variables import most_threads

_MAX_CHUNK_SIZE = 2000
_MILLISECONDS_OF_A_THREAD = 20  # With less work than this each, threads lose more by waiting than they gain.


def threads_for(parts: int) -> int:
    """Return how many threads to use for so many parts of work. `NUMBA_NUM_THREADS` limits them."""
    return max(1, min(parts, most_threads())) if parts > 1 else 1


def in_chunks(
    work: Callable[[Ints], None], columns: Ints, in_a_millisecond: int = 500, most: int = _MAX_CHUNK_SIZE
) -> None:
    """Call `work` on consecutive parts of `columns`, in several threads if there are enough columns.

    Each call has a thread pool of its own, because on some platforms numba's parallel loops cannot be entered from
    several threads.

    Args:
        work: A function that stores its own results. It may run on several parts at the same time.
        columns: The series to work on.
        in_a_millisecond: The number of series that take about a millisecond.
        most: The largest number of series in a part.
    """
    if not columns.size:
        return
    threads = threads_for(len(columns) // (in_a_millisecond * _MILLISECONDS_OF_A_THREAD))
    number = threads * -(-len(columns) // (threads * most))
    parts = np.array_split(columns, number) if number > 1 else [columns]
    if threads == 1:
        for part in parts:
            work(part)
    else:
        with futures.ThreadPoolExecutor(threads, thread_name_prefix="method") as pool:
            list(pool.map(work, parts))
