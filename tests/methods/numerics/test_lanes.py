"""Arithmetic in lanes gives what numpy gives."""

import numpy as np
import pytest

from stream_detect.methods.numerics.compiled import kernel
from stream_detect.methods.numerics.lanes import WIDTH, any_lane, at, exp, log, read, records, where, write


@kernel
def apply_each(table, kept):
    """Fill the rows of the table after its first two, and return whether some x in the first row is negative."""
    negative = False
    for column in range(0, table.shape[1], WIDTH):
        x, y, record = read(table, 0, column), read(table, 1, column), at(kept, 1)
        record.second = x
        results = (exp(x), log(y), where((x > 1) & ~(y <= 2), -x / y, 3), max(record.second, 0.5) - min(abs(x), y))
        for row in range(len(results)):
            write(table, 2 + row, column, results[row])
        negative |= any_lane(x < 0)
    return negative


def test_each_lane_has_its_own_result():
    table, kept = np.empty((6, 100 * WIDTH)), records("first second", 2)
    x, y = table[:2] = np.linspace(-699, 699, 100 * WIDTH), np.geomspace(1e-299, 1e299, 100 * WIDTH)
    x[-3] = table[0, -3] = np.nan
    assert apply_each(table, kept)
    assert table[2] == pytest.approx(np.exp(x), rel=1e-13, abs=0, nan_ok=True)
    assert table[3] == pytest.approx(np.log(y), rel=1e-15, abs=0)
    np.testing.assert_array_equal(table[4], np.where((x > 1) & (y > 2), -x / y, 3))
    np.testing.assert_array_equal(table[5], np.maximum(x, 0.5) - np.minimum(abs(x), y))
    np.testing.assert_array_equal(kept["second"][1], x[-WIDTH:])
    assert not kept["first"].any()
    table[0] = abs(x)
    assert not apply_each(table, kept)
