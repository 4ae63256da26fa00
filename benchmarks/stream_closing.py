"""Measure the time and the memory of a close, with six years of history."""

import datetime as dt
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.stream_servers import (
    AFTER_HISTORY,
    CALENDAR,
    HISTORY,
    PARTITIONS,
    publish,
    store_history,
    wait_for_history,
)
from stream_detect.model.report import Report
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.topic_names import ALARMS
from tests.support.deployment import Deployment
from tests.support.servers import Valkey, wait_for

_REGIONS = 999  # With their total, each condition has 1,000 series.
_CLOSES = 4
_SETTINGS = f"""{AFTER_HISTORY}
[[detector]]
method = "improved_farrington"

[[detector]]
method = "cusum"
"""


class Closing(NamedTuple):
    seconds: list[float]  # The first close also fits every CUSUM baseline, as one in 13 does.
    alarms: int
    counted_meanwhile: int  # This is the fewest reports that were counted during any one close.
    longest_silence: float  # This is the longest time between two of the worker's heartbeats, in seconds.
    worker_bytes: int  # This is the worker's peak memory.
    redis_bytes: int  # The remembered ids are left out.
    ids: int
    bytes_an_id: float


def measure_closing(deployment: Deployment, valkey: Valkey, series: int) -> Closing:
    deployment.configure(_SETTINGS, stream="")
    series_sources = [
        SeriesSource(SeriesKey(f"condition_{condition}", f"{region:05d}"), "unknown")
        for condition in range(series // (_REGIONS + 1))
        for region in range(_REGIONS)
    ]
    weeks = _weekly_counts(len(series_sources))
    store_history(deployment, series_sources, weeks)
    worker = deployment.start_worker()
    wait_for_history(deployment)

    closes = []
    for period in range(HISTORY.stop, HISTORY.stop + _CLOSES):
        publish(deployment, _reports(series_sources, next(weeks), period))
        deployment.wait_until_counted()
        closes.append(_timed_close(deployment, valkey, period))
        outcomes = deployment.overview.outcomes
        assert [outcome.series for outcome in outcomes] == [series] * 2
        assert all(outcome.not_assessed < series / 20 for outcome in outcomes), outcomes
    seconds, counted, silences = zip(*closes, strict=True)

    peak = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{worker.process.pid}/status").read_text())
    assert peak
    worker.stop()
    ids, used = deployment.overview.ids, valkey.client.info("memory")["used_memory"]
    valkey.client.unlink(deployment.environment.name("stream-detect:ids"))
    valkey.client.srem(deployment.environment.name("stream-detect:inventory"), "ids")
    wait_for(lambda: not valkey.client.info("memory")["lazyfree_pending_objects"], "the ids to be freed")
    rest = valkey.client.info("memory")["used_memory"]
    alarms = sum(deployment.ends(ALARMS).values())
    return Closing(
        list(seconds), alarms, min(counted), max(silences), int(peak[1]) * 1024, rest, ids, (used - rest) / ids
    )


def _weekly_counts(size: int) -> Iterator[NDArray[np.int64]]:
    """Yield seasonal, overdispersed counts. Most means are small, and they run from 0.01 to 50 cases a week."""
    chance = np.random.default_rng(1)
    mean, phase = np.exp(np.log(0.01) + np.log(5000) * chance.random(size) ** 2), chance.random(size) * 2 * np.pi
    for week in range(len(HISTORY) + _CLOSES):
        counts = chance.poisson(
            mean * np.exp(0.5 * np.sin(2 * np.pi * week / 52.18 + phase)) * chance.gamma(8, 1 / 8, size)
        )
        yield np.maximum(counts, week == 0)


def _reports(series_sources: list[SeriesSource], counts: NDArray[np.int64], period: int) -> Iterator[Report]:
    date = str(CALENDAR.first_date(period) + dt.timedelta(3))
    for number in np.flatnonzero(counts).tolist():
        series = series_sources[number].series
        yield Report(f"{period}-{number}", series.condition, date, series.region, count=int(counts[number]))


def _timed_close(deployment: Deployment, valkey: Valkey, period: int) -> tuple[float, int, float]:
    """Time a close from the reports that move the watermark to the last alarm, while more reports keep coming.

    Also return the reports that were counted meanwhile, and the longest time between two heartbeats.
    """
    date, sent = str(CALENDAR.first_date(period + 1) + dt.timedelta(2)), 0

    def send_more() -> None:
        nonlocal sent
        ids = range(sent, sent := sent + 500 * PARTITIONS)
        publish(deployment, (Report(f"next-{period}-{id}", "condition_0", date, "00000", count=0) for id in ids))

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
        silence = max(silence, time.perf_counter() - beat)
        time.sleep(0.03)
    return time.perf_counter() - began, now.totals["counted"] - min(counted, default=now.totals["counted"]), silence
