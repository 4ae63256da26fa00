"""The time and the memory of a close, with six years of history."""

import datetime as dt
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from benchmarks.stream_counting import PARTITIONS, publish
from stream_detect.feeds.messages import Placed
from stream_detect.feeds.settings_file import load_setup
from stream_detect.model.calendar import Calendar
from stream_detect.model.report import Report
from stream_detect.model.series import Account, SeriesKey
from stream_detect.store.counts import Counted, count_rows, pack_rows, seal_pages
from stream_detect.store.database import Database
from stream_detect.store.membership import Membership
from stream_detect.store.numbering import Numbering
from stream_detect.stream.environment import ALARMS
from tests.servers import Valkey, wait_for
from tests.site import Site

_CALENDAR = Calendar()
_FIRST = _CALENDAR.period_holding(dt.date(2015, 1, 5))
_HISTORY = 313
_REGIONS = 999  # and their total
_CLOSES = 4
_SETTINGS = f"""
[calendar]
monitor_from = {_CALENDAR.first_date(_FIRST + _HISTORY)}

[[detector]]
method = "improved_farrington"

[[detector]]
method = "cusum"
"""


class Closing(NamedTuple):
    seconds: list[float]  # the first close also fits every CUSUM baseline, as one in 13 does
    alarms: int
    counted_meanwhile: int  # the fewest reports that were counted during any one close
    longest_silence: float  # of the worker's heartbeat, in seconds
    worker_bytes: int  # at its peak
    redis_bytes: int  # without the ids
    ids: int
    bytes_an_id: float


def measure_closing(site: Site, valkey: Valkey, series: int) -> Closing:
    site.configure(_SETTINGS, stream="")
    accounts = [
        Account(SeriesKey(f"condition_{condition}", f"{region:05d}"), "unknown")
        for condition in range(series // (_REGIONS + 1))
        for region in range(_REGIONS)
    ]
    weeks = _weekly_counts(len(accounts))
    site.with_database(lambda database: _store_history(database, site, accounts, weeks))
    worker = site.start_worker()
    wait_for(lambda: (now := site.overview).mark("folded") == now.assessed == now.sealed, "the history", seconds=600)

    closes = []
    for period in range(_FIRST + _HISTORY, _FIRST + _HISTORY + _CLOSES):
        publish(site, _reports(accounts, next(weeks), period))
        site.wait_until_counted()
        closes.append(_timed_close(site, valkey, period))
        assert [outcome.ok + outcome.alarm + outcome.not_assessed for outcome in site.overview.outcomes] == [series] * 2
        assert all(outcome.not_assessed < series / 20 for outcome in site.overview.outcomes), site.overview.outcomes
    seconds, counted, silences = zip(*closes, strict=True)

    peak = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{worker.process.pid}/status").read_text())
    assert peak
    worker.stop()
    ids, used = site.overview.ids, valkey.client.info("memory")["used_memory"]
    valkey.client.unlink(site.environment.name("stream-detect:ids"))
    wait_for(lambda: not valkey.client.info("memory")["lazyfree_pending_objects"], "the ids to be freed")
    rest = valkey.client.info("memory")["used_memory"]
    alarms = sum(site.ends(ALARMS).values())
    return Closing(
        list(seconds), alarms, min(counted), max(silences), int(peak[1]) * 1024, rest, ids, (used - rest) / ids
    )


def _weekly_counts(size: int) -> Iterator[NDArray[np.int64]]:
    """Seasonal and overdispersed. The means run from one case in two years to 50 a week, and most are small."""
    chance = np.random.default_rng(1)
    mean, phase = np.exp(np.log(0.01) + np.log(5000) * chance.random(size) ** 2), chance.random(size) * 2 * np.pi
    for week in range(_HISTORY + _CLOSES):
        counts = chance.poisson(
            mean * np.exp(0.5 * np.sin(2 * np.pi * week / 52.18 + phase)) * chance.gamma(8, 1 / 8, size)
        )
        yield np.maximum(counts, week == 0)


async def _store_history(
    database: Database, site: Site, accounts: list[Account], weeks: Iterator[NDArray[np.int64]]
) -> None:
    """By the script that counts, with an id for every report, but without the way through Kafka."""
    membership = Membership(database, load_setup(site.config))
    await membership.join()
    numbering = Numbering(list(map(msgspec.json.encode, accounts)))
    for period, counts in zip(range(_FIRST, _FIRST + _HISTORY), weeks, strict=False):
        for numbers in np.array_split(np.flatnonzero(counts), 10):
            ids, same = np.array([f"{period}-{n}" for n in numbers.tolist()], object), np.full(len(numbers), period)
            reports = Placed(
                numbers, ids, 0 * same, numbers, same, same, _CALENDAR.first_day(same), same, counts[numbers]
            )
            outcome = await count_rows(
                database, 0, range(0), pack_rows(reports, numbering, {}), rejected=0, max_series=10**6
            )
            assert isinstance(outcome, Counted)
    await seal_pages(database, through=period, opening=_FIRST, clock_from=period + 1, offsets={})
    await membership.leave()


def _reports(accounts: list[Account], counts: NDArray[np.int64], period: int) -> Iterator[Report]:
    date = str(_CALENDAR.first_date(period) + dt.timedelta(3))
    for number in np.flatnonzero(counts).tolist():
        series = accounts[number].series
        yield Report(f"{period}-{number}", series.condition, date, series.region, count=int(counts[number]))


def _timed_close(site: Site, valkey: Valkey, period: int) -> tuple[float, int, float]:
    """From the reports that move the watermark to the last alarm, while more reports keep coming."""
    date, sent = str(_CALENDAR.first_date(period + 1) + dt.timedelta(2)), 0

    def send_more() -> None:
        nonlocal sent
        ids = range(sent, sent := sent + 500 * PARTITIONS)
        publish(site, (Report(f"next-{period}-{id}", "condition_0", date, "00000", count=0) for id in ids))

    began = beat = time.perf_counter()
    send_more()
    lease, silence, counted = None, 0.0, []
    while (now := site.overview).assessed < period or any(now.outbox):
        if now.sealed == period:
            counted.append(now.totals["counted"])
        if (
            renewed := valkey.client.zrange(site.environment.name("stream-detect:leases"), 0, 0, withscores=True)
        ) != lease:
            lease, beat = renewed, time.perf_counter()
            send_more()
        silence = max(silence, time.perf_counter() - beat)
        time.sleep(0.03)
    return time.perf_counter() - began, now.totals["counted"] - min(counted, default=now.totals["counted"]), silence
