"""Check the table of counts against a plain array."""

import numpy as np
import pytest

from stream_detect.monitor.counts.period_table import PeriodTable


@pytest.mark.parametrize("largest", [50, 2**31])
def test_it_reads_what_was_added_while_series_come_and_periods_are_forgotten(largest):
    random, table, plain = np.random.default_rng(1), PeriodTable(), np.zeros((200, 60))
    for step in range(150):
        values = random.integers(-largest // 10, largest, 1 + step // 3).astype(float)
        period = int(random.integers(step // 2, 40 + step))
        table.add(period, values)
        plain[period, : len(values)] += values
        table.forget_through(step // 2 - 1)
        plain[: step // 2] = 0
        periods, begin = random.integers(0, 200, 20), int(random.integers(55))
        for rows in (random.integers(0, 60, 9), np.arange(begin, begin + 5)):
            assert table.read(periods, rows).tolist() == plain[periods][:, rows].tolist()
    assert min(table.periods) >= 74
