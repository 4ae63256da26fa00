"""Stream a feed through workers while things go wrong."""

import asyncio
import json
import random
import signal
import time
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from aiokafka.errors import KafkaError

from stream_detect.admin.close import close_through
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import ServiceError
from stream_detect.model.topic_names import REJECTED
from stream_detect.runtime.tasks import until_one_ends
from tests.chaos.episodes import check_episodes
from tests.chaos.feed import SETTINGS, WEEKS_OF_HISTORY, untidy_feed
from tests.support.deployment import Deployment
from tests.support.servers import wait_for

FAULTS = (
    "kill after rejecting",
    "kill before counting",
    "kill after counting",
    "kill after sealing",
    "kill before storing a close",
    "kill after storing a close",
    "kill after publishing",
    "freeze before counting",
    "freeze before storing a close",
    "add a worker",
    "remove a worker",
    "restart Redis",
    "restart Kafka",
)
_WEEKS_A_FAULT = 5


class Result(NamedTuple):
    ledger: dict
    closes: list  # Each holds a checksum of every assessment of its shard.
    alarms: dict
    totals: dict  # Duplicates and rejections are left out, since the feed repeats what Kafka has not acknowledged.
    rejected: Counter


def compare_runs(folder, kafka, valkey, faults, seed):
    """Raise AssertionError unless the faults change nothing, and return lines that say what was done."""
    chance = random.Random(seed)
    plan = [fault for _ in range(0, faults, len(FAULTS)) for fault in chance.sample(FAULTS, len(FAULTS))][:faults]
    feed = untidy_feed(seed, WEEKS_OF_HISTORY + _WEEKS_A_FAULT * faults + 10)
    undisturbed = Run(folder / "undisturbed", kafka, valkey, feed, chance).stream([])
    disturbed = Run(folder / "disturbed", kafka, valkey, feed, chance).stream(plan)

    final = Counter()
    for (_, series_source, period), (count, _) in undisturbed.ledger.items():
        final[series_source.series.condition, series_source.series.region, Calendar().first_date(period)] += count
    assert {key: count for key, count in final.items() if count} == feed.truth
    assert (undisturbed.totals["counted"], undisturbed.rejected.total()) == (feed.new_reports, feed.invalid)
    assert undisturbed.totals["late"] > 0
    assert {alarm["method"] for alarm in undisturbed.alarms.values()} == {"farrington", "cusum"}
    assert disturbed.ledger == undisturbed.ledger
    assert disturbed.closes == undisturbed.closes
    assert disturbed.alarms == undisturbed.alarms
    assert disturbed.totals == undisturbed.totals
    assert disturbed.rejected.keys() == undisturbed.rejected.keys()
    assert disturbed.rejected >= undisturbed.rejected
    messages = sum(len(week.messages) for week in feed.weeks)
    return [
        *(f"{number:4} {fault}" for fault, number in sorted(Counter(plan).items())),
        f"{len(plan)} faults, seed {seed}: {len(feed.weeks)} weeks, {messages:,} messages, "
        + f"{len(undisturbed.alarms):,} alarms; "
        + ", ".join(f"{undisturbed.totals[name]:,} {name}" for name in ("counted", "late"))
        + f", {feed.invalid:,} rejected.",
        "The ledger, the assessments and the alarms equal those of the undisturbed run.",
    ]


class Run:
    def __init__(self, folder, kafka, valkey, feed, chance):
        folder.mkdir()
        self.deployment = Deployment(folder, kafka.address, valkey.url)
        self.deployment.configure(SETTINGS, "partitions = 6\nsettle_seconds = 0.3\ntakeover_seconds = 2")
        self._kafka, self._valkey, self._chance = kafka, valkey, chance
        self._weeks = list(feed.weeks)
        self._last = feed.weeks[-1].monday
        self._trigger = folder / "trigger"
        self._running, self._wanted = [], 2

    def stream(self, plan):
        with self.deployment as deployment:
            deployment.create_topics(6)
            for _ in range(WEEKS_OF_HISTORY):
                self._send_week()
            for fault in plan:
                self._inflict(fault)
            while self._weeks:
                self._send_week()
            self._close(self._last)
            self._wait(self._is_idle, "the last close")
            totals = deployment.wait_until_counted().totals
            # Every message is accounted for, and every rejection is on its topic.
            assert totals["counted"] + totals.pop("duplicate") + totals["rejected"] == sum(deployment.ends().values())
            rejections = {(each["partition"], each["offset"]): each["value"] for each in deployment.records(REJECTED)}
            assert len(rejections) == totals.pop("rejected")
            assert not [worker.log for worker in deployment.workers if "Traceback" in worker.log]
            check_episodes(deployment)
            return Result(
                deployment.ledger, deployment.overview.closes, deployment.alarms(), totals, Counter(rejections.values())
            )

    def _inflict(self, fault):
        if fault.startswith(("kill", "freeze")):
            self._trigger_in_worker(fault)
            return
        self._send_week()
        time.sleep(self._chance.random() * 0.4)
        if fault == "add a worker":
            self._wanted = min(self._wanted + 1, 4)
            self._supervise()
        elif fault == "remove a worker":
            self._wait(lambda: "is running" in self._running[0].log, "a worker to remove")
            self._wanted = max(self._wanted - 1, 2)
            self._running.pop(0).stop()
        elif fault == "restart Redis":
            self._valkey.kill()
            time.sleep(self._chance.random())
            self._valkey.start()
        else:
            self._kafka.stop(signal.SIGKILL)
            self._kafka.start()

    def _trigger_in_worker(self, fault):
        draft = self._trigger.with_name("draft")
        draft.write_text(fault)
        draft.rename(self._trigger)
        while self._trigger.exists():
            self._send_week()
            self._wait(lambda: not self._trigger.exists() or self._is_idle(), f"the fault: {fault}")
            if self._trigger.exists():
                time.sleep(0.3)
        (marker,) = self._trigger.parent.glob("tripped-*")
        marker.unlink()
        victim = next(
            each for each in reversed(self.deployment.workers) if marker.name == f"tripped-{each.process.pid}"
        )
        if fault.startswith("freeze"):
            self._wait(lambda: not self._at_work(victim) and self._is_idle(), "others to take the work")
            self._send_week()
            self._wait(self._is_idle, "others to go on")
            victim.process.send_signal(signal.SIGCONT)
        else:
            assert victim.exit_status() == -signal.SIGKILL

    def _send_week(self):
        assert self._weeks, "the feed ran out before the faults did"
        week = self._weeks.pop(0)
        self._wait(lambda: self._produced(week.messages), "Kafka to take a week")
        if week.closed_by_hand:
            self._close(week.monday)

    def _produced(self, messages):
        with suppress(KafkaError):
            self.deployment.produce(messages, key=_key)
            return True

    def _close(self, date):
        """Close by hand, but wait only for the seal, so that faults also meet closes that are under way."""
        period = Calendar().period_holding(date)

        async def sealed():
            while await asyncio.to_thread(lambda: self._supervise() or self.deployment.overview.sealed < period):
                await asyncio.sleep(0.02)

        def attempt():
            with suppress(KafkaError, ServiceError):
                asyncio.run(until_one_ends(close_through(self.deployment.environment, lambda _: date, str), sealed()))
                return True

        self._wait(attempt, f"the close of {date}")

    def _wait(self, condition, what):
        wait_for(lambda: self._supervise() or condition(), what, seconds=120)

    def _supervise(self):
        """Replace dead workers, as a service manager would. One may also give up on an outage while it starts."""
        for worker in [each for each in self._running if each.process.poll() is not None]:
            gave_up = worker.process.returncode == 1 and "is running" not in worker.log and "not usable" in worker.log
            assert worker.process.returncode == -signal.SIGKILL or gave_up, worker.log
            self._running.remove(worker)
        while len(self._running) < self._wanted:
            self._running.append(self.deployment.launch("tests.chaos.worker", CHAOS_TRIGGER=str(self._trigger)))

    def _at_work(self, worker):
        return any(map(worker.is_named, self.deployment.overview.workers))

    def _is_idle(self):
        with suppress(KafkaError):
            ends, now = self.deployment.ends(), self.deployment.overview
            return now.offsets == ends and now.assessed == now.sealed and not any(now.outbox)


def _key(message):
    with suppress(ValueError):
        return json.loads(message)["id"].encode()
