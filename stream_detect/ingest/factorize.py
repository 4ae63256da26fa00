"""Number the distinct pairs of two integer columns, with numbers that stay the same from block to block."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Numbers = NDArray[np.int32]

_MOST_CELLS = 2**22


class PairFactorizer:
    """This numbers pairs from 0, in the order in which they first occur.

    While there are few possible pairs, it looks them up in a table, which is quicker than hashing them.

    >>> pairs = PairFactorizer()
    >>> [pairs.numbers(*np.int32(block)).tolist() for block in ([[0, 1, 0], [5, 5, 5]], [[2, 1], [0, 5]])]
    [[0, 1, 0], [2, 1]]
    """

    def __init__(self) -> None:
        self._known = pd.Index([], dtype=np.int64)
        self._table: Numbers = np.empty((0, 0), dtype=np.int32)  # -1 marks a pair that was not seen yet.

    def numbers(self, first: Numbers, second: Numbers) -> Numbers:
        """Return the number of each row's pair. No value may be negative."""
        height, width = np.maximum(self._table.shape, (first.max() + 1, second.max() + 1)).tolist()
        if height * width > _MOST_CELLS:
            return self._hashed(first, second)
        if (height, width) != self._table.shape:
            old, self._table = self._table, np.full((height, width), -1, dtype=np.int32)
            self._table[: old.shape[0], : old.shape[1]] = old
        numbers: Numbers = self._table.take(first * width + second)
        if len(new := np.flatnonzero(numbers < 0)):
            numbers[new] = self._table[first[new], second[new]] = self._hashed(first[new], second[new])
        return numbers

    def _hashed(self, first: Numbers, second: Numbers) -> Numbers:
        keys = first.astype(np.int64) << 32 | second
        numbers = self._known.get_indexer(pd.Index(keys))
        if (new := numbers < 0).any():
            positions, added = pd.factorize(keys[new])
            numbers[new] = len(self._known) + positions
            self._known = pd.Index(np.concatenate([self._known, added]))
        return numbers.astype(np.int32)
