import asyncio
from types import SimpleNamespace

import pytest

from stream_detect.worker import early_alarms


def test_watching_earns_a_tenth_of_the_time_and_saves_at_most_three_seconds(monkeypatch):
    clock = SimpleNamespace(wall=0.0, processor=0.0)
    monkeypatch.setattr(early_alarms, "time", SimpleNamespace(thread_time=lambda: clock.processor))
    budget = early_alarms.CpuBudget(lambda: clock.wall)

    def work():
        clock.processor += 4.5
        return "done"

    assert (budget.left, asyncio.run(budget.spend(work)), budget.left) == (1, "done", -0.5)
    for clock.wall, left in (15, 0), (30, 0.5), (3600, 1):
        assert budget.left == pytest.approx(left)
