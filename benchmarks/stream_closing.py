"""Measure the time and the memory of a close, with six years of history."""

import datetime as dt
import re
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.made_up_monitors import MadeUpMonitor
from benchmarks.stream_servers import (
    AFTER_HISTORY,
    CALENDAR,
    HISTORY,
    PARTITIONS,
    publish,
    store_history,
    wait_for_history,
)
from stream_detect.methods.base import Ints
from stream_detect.model.report import Report
from stream_detect.model.series import SeriesSource
from stream_detect.model.topic_names import ALARMS
from tests.support.deployment import Deployment, WorkerProcess
from tests.support.servers import Valkey, wait_for

_CLOSES = 6
_PATIENCE_SECONDS = 1800


class Closing(NamedTuple):
    with_refit: float  # These are seconds. The first close also fits every CUSUM baseline, as one in 13 does.
    usual: float  # This is the median of the other closes.
    history: float  # These are the seconds in which a new worker learns from the six years.
    takeover: float  # These are the seconds from killing the worker until a new one has closed the next period.
    alarms: int
    counted_meanwhile: int  # This is the fewest reports that were counted during any one close.
    longest_silence: float  # This is the longest time between two of the worker's heartbeats, in seconds.
    worker_bytes: int  # This is the worker's peak memory.
    redis_bytes: int  # The remembered ids are left out.
    ids: int
    bytes_an_id: float

    def describe(self) -> str:
        return (
            f"a close takes {self.usual:.2f} s, or {self.with_refit:.2f} s with a refit; {self.alarms:,} alarms; "
            f"history {self.history:.0f} s; takeover {self.takeover:.0f} s; "
            f"longest pause {self.longest_silence:.1f} s; worker {self.worker_bytes / 1e6:,.0f} MB; "
            f"Redis {self.redis_bytes / 1e6:,.0f} MB and {self.ids:,} ids of {self.bytes_an_id:.0f} bytes"
        )


def measure_closing(deployment: Deployment, valkey: Valkey, monitor: MadeUpMonitor) -> Closing:
    deployment.configure(AFTER_HISTORY + monitor.settings, stream="max_series = 1_000_000")
    weeks = monitor.weekly_counts()
    store_history(deployment, monitor.series_sources, weeks)
    began, worker = time.perf_counter(), deployment.start_worker()
    wait_for_history(deployment, _PATIENCE_SECONDS)
    history = time.perf_counter() - began

    closes = []
    for period in range(HISTORY.stop, HISTORY.stop + _CLOSES):
        publish(deployment, reports_of_a_week(monitor.series_sources, next(weeks), period))
        deployment.wait_until_counted()
        closes.append(_timed_close(deployment, valkey, monitor, period))
    seconds, counted, silences = zip(*closes, strict=True)

    publish(deployment, reports_of_a_week(monitor.series_sources, next(weeks), period + 1))
    deployment.wait_until_counted()
    peak = _peak_bytes(worker)
    worker.process.kill()
    worker = deployment.launch()
    takeover, *_ = _timed_close(deployment, valkey, monitor, period + 1)
    peak = max(peak, _peak_bytes(worker))
    worker.stop()

    ids, used = deployment.overview.ids, valkey.client.info("memory")["used_memory"]
    valkey.client.unlink(deployment.environment.name("stream-detect:ids"))
    valkey.client.srem(deployment.environment.name("stream-detect:inventory"), "ids")
    wait_for(lambda: not valkey.client.info("memory")["lazyfree_pending_objects"], "the ids to be freed")
    rest = valkey.client.info("memory")["used_memory"]
    alarms = sum(deployment.ends(ALARMS).values())
    times = seconds[0], median(seconds[1:]), history, takeover
    return Closing(*times, alarms, min(counted), max(silences), peak, rest, ids, (used - rest) / ids)


def _peak_bytes(worker: WorkerProcess) -> int:
    peak = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{worker.process.pid}/status").read_text())
    assert peak
    return int(peak[1]) * 1024


def reports_of_a_week(series_sources: list[SeriesSource], counts: Ints, period: int) -> Iterator[Report]:
    date = str(CALENDAR.first_date(period) + dt.timedelta(3))
    for number in np.flatnonzero(counts).tolist():
        yield _report(f"{period}-{number}", series_sources[number], date, int(counts[number]))


def _report(id: str, series_source: SeriesSource, date: str, count: int) -> Report:
    condition, region, strata = series_source.series
    return Report(id, condition, date, region, count=count, strata=dict(zip(["age_group"], strata, strict=False)))


def _timed_close(
    deployment: Deployment, valkey: Valkey, monitor: MadeUpMonitor, period: int
) -> tuple[float, int, float]:
    """Time a close from the reports that move the watermark to the last alarm, while more reports keep coming.

    Also return the reports that were counted meanwhile, and the longest time between two heartbeats.
    """
    date, sent = str(CALENDAR.first_date(period + 1) + dt.timedelta(2)), 0

    def send_more() -> None:
        nonlocal sent
        ids = range(sent, sent := sent + 500 * PARTITIONS)
        publish(deployment, (_report(f"next-{period}-{id}", monitor.series_sources[0], date, 0) for id in ids))

    began = beat = time.perf_counter()
    send_more()
    lease, silence, counted = None, 0.0, []
    while (now := deployment.overview).assessed < period or any(now.outbox):
        if now.sealed == period:
            counted.append(now.totals["counted"])
        if (
            renewed := valkey.client.zrange(deployment.environment.name("stream-detect:leases"), 0, 0, withscores=True)
        ) != lease:
            lease, beat = renewed, time.perf_counter()
            send_more()
        assert time.perf_counter() - began < _PATIENCE_SECONDS
        silence = max(silence, time.perf_counter() - beat)
        time.sleep(0.03)
    seconds = time.perf_counter() - began
    whole = [outcome for outcome in now.outcomes if outcome.series == monitor.series]
    assert len(whole) == 2, now.outcomes
    assert all(outcome.not_assessed < monitor.series / 20 for outcome in whole), now.outcomes
    return seconds, now.totals["counted"] - min(counted, default=now.totals["counted"]), silence
