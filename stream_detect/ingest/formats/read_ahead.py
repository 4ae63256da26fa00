"""The next block is made on a second thread, while this one is checked."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Not before the second item is asked for: most files have only one, and most callers want no more."""
    yield from islice(items, 1)
    if (item := next(items, None)) is None:
        return
    with ThreadPoolExecutor(1) as thread:
        while item is not None:
            following = thread.submit(next, items, None)
            yield item
            item = following.result()
