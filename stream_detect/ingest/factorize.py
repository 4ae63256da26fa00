"""Number the distinct values of a column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def factorize(values: NDArray[Any] | Sequence[str]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return each value's number and the distinct values, which are numbered in the order in which they first occur.

    The values are whole numbers or text, and none is missing. This does what `pandas.factorize` does, without pandas.

    >>> [part.tolist() for part in factorize(["b", "a", "b"])]
    [[0, 1, 0], ['b', 'a']]
    """
    encoded = pa.array(values, None if isinstance(values, np.ndarray) else pa.large_string()).dictionary_encode()
    return encoded.indices.to_numpy().astype(np.intp), encoded.dictionary.to_numpy(zero_copy_only=False)
