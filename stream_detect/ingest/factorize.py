"""Number the distinct values of a column, or the distinct pairs of two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.model.slow_imports import pd

Numbers = NDArray[np.int32]

_MOST_CELLS = 2**22  # This limits the table of a `PairFactorizer`.
_MOST_UNINDEXED = 2**14


def factorize(values: NDArray[Any] | Sequence[str]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return each value's number and the distinct values, which are numbered in the order in which they first occur.

    The values are whole numbers or text, and none is missing. This does what `pandas.factorize` does, without pandas.

    >>> [part.tolist() for part in factorize(["b", "a", "b"])]
    [[0, 1, 0], ['b', 'a']]
    """
    encoded = pa.array(values, None if isinstance(values, np.ndarray) else pa.large_string()).dictionary_encode()
    return encoded.indices.to_numpy().astype(np.intp), encoded.dictionary.to_numpy(zero_copy_only=False)


class PairFactorizer:
    """This numbers the distinct pairs of two columns from 0, in the order in which they first occur in any block.

    While there are few possible pairs, it looks them up in a table, which is quicker than hashing them.

    >>> pairs = PairFactorizer()
    >>> [pairs.numbers(*np.int32(block)).tolist() for block in ([[0, 1, 0], [5, 5, 5]], [[2, 1], [0, 5]])]
    [[0, 1, 0], [2, 1]]
    """

    def __init__(self) -> None:
        self._known = np.empty(0, dtype=np.int64)  # These are the keys of the pairs, in the order of their numbers.
        self._index: pd.Index[int] | None = None  # It finds those keys, and is made only when the table is too small.
        self._table: Numbers = np.empty((0, 0), dtype=np.int32)  # -1 marks a pair that was not seen yet.

    def numbers(self, first: Numbers, second: Numbers) -> Numbers:
        """Return the number of each row's pair. No value may be negative."""
        height, width = np.maximum(self._table.shape, (first.max() + 1, second.max() + 1)).tolist()
        if self._index is not None or height * width > _MOST_CELLS:  # The table lacks the pairs that were hashed.
            return self._hashed(first, second)
        if (height, width) != self._table.shape:
            old, self._table = self._table, np.full((height, width), -1, dtype=np.int32)
            self._table[: old.shape[0], : old.shape[1]] = old
        numbers: Numbers = self._table.take(first * width + second)
        if len(new := np.flatnonzero(numbers < 0)):
            numbers[new] = self._table[first[new], second[new]] = self._add(first[new], second[new])
        return numbers

    def _hashed(self, first: Numbers, second: Numbers) -> Numbers:
        # The index is slow to make again, so the latest pairs are looked up in a small one of their own.
        if self._index is None or len(self._known) - len(self._index) > _MOST_UNINDEXED:
            self._index = pd.Index(self._known)
        keys, indexed = _pair_keys(first, second), len(self._index)
        numbers = self._index.get_indexer(pd.Index(keys))
        if (lacking := numbers < 0).any():
            latest = pd.Index(self._known[indexed:]).get_indexer(pd.Index(keys[lacking]))
            numbers[lacking] = np.where(latest < 0, -1, indexed + latest)
        if (new := numbers < 0).any():
            numbers[new] = self._add(first[new], second[new])
        return numbers.astype(np.int32)

    def _add(self, first: Numbers, second: Numbers) -> Numbers:
        """Give numbers to pairs that were in no earlier block."""
        positions, added = factorize(_pair_keys(first, second))
        numbers = len(self._known) + positions
        self._known = np.concatenate([self._known, added])
        return numbers.astype(np.int32)


def _pair_keys(first: Numbers, second: Numbers) -> NDArray[np.int64]:
    return first.astype(np.int64) << 32 | second
