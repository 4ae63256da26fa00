"""Prepare the next block of a file on a second thread while the caller works on this one."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yield the items. The thread starts only after the second, because most callers need just the first."""
    yield from islice(items, 1)
    if (item := next(items, None)) is None:
        return
    with ThreadPoolExecutor(1) as thread:
        while item is not None:
            following = thread.submit(next, items, None)
            yield item
            item = following.result()
