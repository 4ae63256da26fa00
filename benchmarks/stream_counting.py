"""Measure the reports a second that one worker counts, against two simpler consumers of the same topic."""

import datetime as dt
import os
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from benchmarks.stream_servers import PARTITIONS, publish
from stream_detect.model.report import Report
from tests.support.deployment import ROOT, Deployment
from tests.support.servers import Valkey

_PLAIN_MESSAGES = 15_000
_ROUNDS = 3


class Rates(NamedTuple):
    worker: float
    bare: float
    plain_faust: float


def measure_counting(deployment: Deployment, valkey: Valkey, messages: int) -> Rates:
    """Return the medians of a few rounds. The three take turns, because a shared machine's speed drifts."""
    deployment.configure('[series]\nstrata = ["age_group"]', stream="")
    deployment.create_topics(PARTITIONS)
    publish(deployment, _line_list(messages))
    rounds = [
        (
            _worker(deployment, valkey, messages),
            _peer(deployment, "bare", messages),
            _peer(deployment, "faust", _PLAIN_MESSAGES),
        )
        for _ in range(_ROUNDS)
    ]
    return Rates._make(map(median, zip(*rounds, strict=True)))


def _worker(deployment: Deployment, valkey: Valkey, messages: int) -> float:
    """Return the rate of one worker, which also closes three weeks meanwhile."""
    valkey.client.flushall(asynchronous=True)
    worker = deployment.launch()
    while not (first := sum(deployment.overview.offsets.values())):
        time.sleep(0.02)
    began = time.perf_counter()
    while sum(map(int, valkey.client.hvals(deployment.environment.name("stream-detect:offsets")))) < messages:
        time.sleep(0.02)
    rate = (messages - first) / (time.perf_counter() - began)
    worker.stop()
    overview = deployment.overview
    assert (overview.totals["counted"], overview.totals["duplicate"]) == (messages - messages // 20, messages // 20)
    return rate


def _line_list(messages: int) -> Iterator[Report]:
    """Yield four weeks of single cases in 20 conditions, 400 regions and 5 age groups. Every 20th is a repeat."""
    draw, start = random.Random(1).randrange, dt.date(2024, 1, 1)
    for number in range(messages):
        if number % 20 < 19:
            reported = start + dt.timedelta(28 * number // messages)
            report = Report(
                id=f"lab7-{number:09d}",
                condition=f"condition_{draw(20)}",
                region=f"{draw(400):05d}",
                date=str(reported - dt.timedelta(draw(4))),
                report_date=str(reported),
                strata={"age_group": f"group {draw(5)}"},
                source="lab7",
            )
        yield report


def _peer(deployment: Deployment, peer: str, messages: int) -> float:
    command = [sys.executable, "-m", "benchmarks.stream_peers", peer, str(messages)]
    done = subprocess.run(
        command, env=os.environ | deployment.variables, cwd=ROOT, capture_output=True, text=True, check=True
    )
    return float(done.stdout.split()[-1])
