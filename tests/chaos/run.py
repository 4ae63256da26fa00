"""Stream a feed through workers while things go wrong."""

import asyncio
import json
import os
import signal
import time
from collections import Counter
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

from aiokafka.errors import KafkaError, NotEnoughReplicasError
from redis.exceptions import RedisError

from stream_detect.model.calendar import Calendar
from stream_detect.model.topic_names import CLUSTERS, REJECTED, REPORTS
from stream_detect.store.database import open_database
from stream_detect.store.overview import read_overview
from stream_detect.store.server.replication import write_replicated
from stream_detect.worker.sealing import seal_by_hand
from tests.chaos.actions import Person
from tests.chaos.episodes import check_episodes
from tests.chaos.feed import REGIONS_FILE, SETTINGS, WEEKS_OF_HISTORY
from tests.chaos.worker import ForkedWorker
from tests.support.deployment import Deployment
from tests.support.servers import wait_for

# Each fault has a weight. Those that start Java again are rarer, because they take many times as long.
FAULTS = {
    "kill after rejecting": 4,
    "kill before counting": 4,
    "kill after counting": 4,
    "kill after sealing": 4,
    "kill before storing a close": 4,
    "kill after storing a close": 4,
    "kill after publishing": 4,
    "freeze before counting": 3,
    "freeze before storing a close": 3,
    "add a worker": 4,
    "remove a worker": 4,
    "change the shards": 2,
    "restart Redis": 4,
    "Redis fails over": 8,
    "Redis fails over and loses writes": 8,
    "lose a Kafka leader": 1,
    "restart Kafka": 0,
}
_STREAM = "partitions = 6\nsettle_seconds = 0.3\ntakeover_seconds = 2\n"


class Result(NamedTuple):
    ledger: dict
    assessments: tuple  # These are the last closed period, its numbers of series, and a checksum of every assessment.
    alarms: dict
    clusters: dict
    in_episodes: set
    totals: dict  # Duplicates and rejections are left out, since the feed repeats what Kafka has not acknowledged.
    rejected: Counter


class Run:
    """One monitor that gets the whole feed. `seconds` says how long the faults of each kind took in all."""

    def __init__(self, folder, kafka, redis, feed, chance):
        folder.mkdir()
        (folder / "regions.csv").write_text(REGIONS_FILE)
        self.deployment = Deployment(folder, kafka.address, redis.url)
        self.deployment.configure(SETTINGS, _STREAM)
        self.seconds = Counter()
        self._kafka, self._redis, self._chance = kafka, redis, chance
        self._weeks = list(feed.weeks)
        self._last = feed.weeks[-1].monday
        self._trigger = folder / "trigger"
        self._workers, self._running, self._wanted = [], [], 2
        self._ends = {}

    def stream(self, plan):
        environment, connections = self.deployment.environment, AsyncExitStack()
        with asyncio.Runner() as runner:
            self._run = runner.run
            self._database = self._run(
                connections.enter_async_context(open_database(environment.redis, environment.prefix))
            )
            self.person = Person(self._database, self.deployment.config, self._chance)
            try:
                self._wait(lambda: self.deployment.create_topics(6) or True, "the topics")
                self._send_weeks(WEEKS_OF_HISTORY)
                self._wait(self._is_idle, "the history to be assessed")
                for fault in plan:
                    began = time.monotonic()
                    self._inflict(fault)
                    self.seconds[fault] += time.monotonic() - began
                self._send_weeks(len(self._weeks))
                self._close(self._last)
                self._wait(self._is_idle, "the last close")
                return self._result()
            finally:
                for worker in self._workers:
                    worker.kill()
                self._run(connections.aclose())

    def _result(self):
        deployment = self.deployment
        totals = deployment.wait_until_counted().totals
        # Every message is accounted for, and every rejection is on its topic.
        assert totals["counted"] + totals.pop("duplicate") + totals["rejected"] == sum(deployment.ends().values())
        rejections = {(each["partition"], each["offset"]): each["value"] for each in deployment.records(REJECTED)}
        assert len(rejections) == totals.pop("rejected")
        assert not [worker.log for worker in self._workers if "Traceback" in worker.log]
        in_episodes = check_episodes(deployment)
        self._run(self.person.check_actions())
        clusters = {}
        for cluster in deployment.records(CLUSTERS):
            assert clusters.setdefault(cluster["id"], cluster) == cluster
        overview, rejected = deployment.overview, Counter(rejections.values())
        outcomes = {each.method: (each.ok, each.alarm, each.not_assessed) for each in overview.outcomes}
        assessments = overview.assessed, outcomes, overview.checksum
        return Result(deployment.ledger, assessments, deployment.alarms(), clusters, in_episodes, totals, rejected)

    def _inflict(self, fault):
        if fault.startswith(("kill", "freeze")):
            self._trigger_in_worker(fault)
            return
        if fault == "Redis fails over and loses writes":
            self._lose_writes()
            return
        self._send_weeks(1)
        time.sleep(self._chance.random() * 0.4)
        if fault == "add a worker":
            self._add_worker()
        elif fault == "remove a worker":
            self._wanted = max(self._wanted - 1, 2)
            self._stop_oldest_worker()
        elif fault == "change the shards":
            self._change_shards()
        elif fault == "restart Redis":
            self._act()
            self._redis.restart_primary()
        elif fault == "Redis fails over":
            self._act()
            self._redis.fail_over(lose_writes=False)
        elif fault == "lose a Kafka leader":
            self._lose_leader()
        else:
            self._kafka.stop(signal.SIGKILL)
            self._kafka.start()

    def _add_worker(self):
        if self._wanted == 4:
            self._stop_oldest_worker()
        self._wanted = min(self._wanted + 1, 4)
        self._supervise()

    def _stop_oldest_worker(self):
        self._wait(lambda: "is running" in self._running[0].log, "a worker to remove")
        self._running.pop(0).stop()

    def _change_shards(self):
        """Restart the workers one by one with another number of shards, while reports come and a person acts."""
        before = self._wait(self._overview, "Redis").sharding.count
        count = self._chance.choice([each for each in range(1, 9) if each != before])
        self.deployment.configure(SETTINGS, f"{_STREAM}shards = {count}")
        for _ in list(self._running):
            self._stop_oldest_worker()
            self._act()
        self._send_weeks(1)
        self._wait(lambda: self._overview().sharding.count == count, "the change of the shards")

    def _lose_writes(self):
        """Promote a replica that lacks a week's counts, an action and whatever the workers have made of them."""
        self._wait(self._act, "an action to be confirmed")
        self._redis.stall_replica()
        week = self._weeks.pop(0)
        self._produce([week])
        self._wait(self._is_counted, "the week to be counted")
        if week.closed_by_hand:
            assert not self._seal(week.monday)
        assert not self._act(), "an action was confirmed although the replica lacks it"
        assert self._redis.fail_over(lose_writes=True) > 0
        if week.closed_by_hand:
            self._close(week.monday)

    def _lose_leader(self):
        """Kill the leader of a partition, and start it again once a week has gone through the other two brokers."""
        self._wait(lambda: self.deployment.administer(_check_in_sync) or True, "all three brokers to be in sync")
        leaders = self._wait(lambda: self.deployment.with_broker(lambda broker: broker.topic(REPORTS)), "Kafka").leaders
        self._kafka.brokers[self._chance.choice(list(leaders.values()))].stop(signal.SIGKILL)
        self._send_weeks(1)
        self._wait(self._is_idle, "the workers to go on with two brokers")
        self._kafka.start()

    def _trigger_in_worker(self, fault):
        draft = self._trigger.with_name("draft")
        draft.write_text(fault)
        draft.rename(self._trigger)
        while self._trigger.exists():
            self._send_weeks(1)
            self._wait(lambda: not self._trigger.exists() or self._is_idle(), f"the fault: {fault}")
            give_up = time.monotonic() + 1  # The watermark may be about to seal a period.
            wait_for(lambda: not self._trigger.exists() or time.monotonic() > give_up, "a second")  # noqa: B023
        (marker,) = self._trigger.parent.glob("tripped-*")
        marker.unlink()
        victim = next(each for each in reversed(self._workers) if marker.name == f"tripped-{each.process.pid}")
        if fault.startswith("freeze"):
            self._wait(lambda: not self._at_work(victim) and self._is_idle(), "others to take the work")
            self._send_weeks(1)
            self._wait(self._is_idle, "others to go on")
            os.kill(victim.process.pid, signal.SIGCONT)
        else:
            assert victim.exit_status() == -signal.SIGKILL

    def _act(self):
        """Let a person make a change, and return whether it was confirmed as replicated."""
        return self._wait(lambda: [self._run(self.person.act())], "an action to be accepted")[0]

    def _send_weeks(self, number):
        assert len(self._weeks) >= number, "the feed ran out before the faults did"
        together = []
        for left in reversed(range(number)):
            together.append(week := self._weeks.pop(0))
            if week.closed_by_hand or not left:
                self._produce(together)
                together = []
            if week.closed_by_hand:
                self._close(week.monday)

    def _produce(self, weeks):
        messages = [message for week in weeks for message in week.messages]
        self._wait(lambda: self.deployment.produce(messages, key=_key) or True, "Kafka to take a week")
        self._ends = self._wait(self.deployment.ends, "Kafka's offsets")

    def _close(self, date):
        """Close by hand, but wait only for the seal, so that faults also meet closes that are under way."""
        self._wait(lambda: self._seal(date), f"the close of {date}")

    def _seal(self, date):
        """Seal through the date once all is counted, and return whether the replica has the seal."""

        async def seal(server):
            await seal_by_hand(server, Calendar(), await read_overview(server), period)
            return (await read_overview(server)).sealed >= period

        period = Calendar().period_holding(date)
        self._wait(self._is_counted, "the reports to be counted")
        return all(self._run(write_replicated(self._database, seal)))

    def _wait(self, condition, what):
        def attempt():
            self._supervise()
            with suppress(KafkaError, RedisError):
                return condition()

        return wait_for(attempt, what, seconds=900)  # A long feed takes minutes when several runs share the machine.

    def _supervise(self):
        """Replace dead workers, as a service manager would. One may also give up on an outage while it starts."""
        for worker in [each for each in self._running if each.process.exitcode is not None]:
            gave_up = worker.process.exitcode == 1 and "is running" not in worker.log and "not usable" in worker.log
            assert worker.process.exitcode == -signal.SIGKILL or gave_up, worker.log
            self._running.remove(worker)
        while len(self._running) < self._wanted:
            variables = self.deployment.variables | {"CHAOS_TRIGGER": str(self._trigger)}
            self._workers.append(ForkedWorker(variables, self.deployment.folder / f"worker-{len(self._workers)}.log"))
            self._running.append(self._workers[-1])

    def _overview(self):
        return self._run(read_overview(self._database))

    def _at_work(self, worker):
        return any(map(worker.is_named, self._overview().workers))

    def _is_counted(self):
        offsets = self._overview().offsets
        return all(offsets.get(partition, 0) >= end for partition, end in self._ends.items())

    def _is_idle(self):
        return self._is_counted() and (now := self._overview()).assessed == now.sealed and not any(now.outbox)


async def _check_in_sync(admin, topic):
    (described,) = await admin.describe_topics([topic])
    if any(len(partition["isr"]) < 3 for partition in described["partitions"]):
        raise NotEnoughReplicasError


def _key(message):
    with suppress(ValueError):
        return json.loads(message)["id"].encode()
