"""Change the sharding of running workers on real Kafka, in mid-outbreak and with crashes."""

import os
import signal
import tomllib

import pytest
from aiokafka.admin import NewPartitions

from stream_detect.model.topic_names import ALARMS, CLOSES, EPISODES
from stream_detect.store.shards import Sharding
from tests.chaos.worker import ForkedWorker
from tests.support.deployment import QUICK, monday, weekly_reports
from tests.support.servers import wait_for
from tests.support.several_conditions import LAST, OUTBREAK, by_id, reports, settings_text
from tests.support.stepwise_worker import with_stepwise_worker


class Workers:
    """Starts workers that can be made to crash, and kills them all at the end."""

    def __init__(self, deployment):
        self.all, self.trigger = [], deployment.folder / "trigger"
        self._deployment = deployment

    def start(self):
        variables = self._deployment.variables | {"CHAOS_TRIGGER": str(self.trigger)}
        self.all.append(worker := ForkedWorker(variables, self._deployment.folder / f"worker-{len(self.all)}.log"))
        wait_for(lambda: "is running" in worker.log or worker.process.exitcode, "a worker to start", seconds=300)
        return worker

    def victim(self):
        """Wait until the fault in `trigger` has happened, and return the worker that it happened to."""
        (marker,) = wait_for(lambda: list(self.trigger.parent.glob("tripped-*")), "the fault")
        marker.unlink()
        return next(each for each in self.all if marker.name == f"tripped-{each.process.pid}")


@pytest.fixture
def workers(deployment):
    yield (started := Workers(deployment))
    for worker in started.all:
        worker.kill()


def busy_shards(deployment):
    return sorted(each.shards for each in deployment.overview.workers.values() if each.shards)


@pytest.mark.timeout(900)
def test_rolling_changes_with_crashes_give_the_results_of_a_monitor_that_never_changed(deployment, workers, valkey):
    # Early alarms are off, because the episode events that they cause depend on the moment at which a worker checks.
    settings, middle = settings_text(deployment.folder, episodes={"early_alarms": False}), OUTBREAK.start + 3

    def close(weeks):
        deployment.produce(reports(weeks), partition=0)
        deployment.command("close", "--through", monday(weeks[-1]))

    def sharding():
        return deployment.overview.sharding

    deployment.configure(settings)
    old = workers.start()
    close(range(middle))

    # One worker with the old file holds the change back, and the monitor goes on meanwhile.
    deployment.configure(settings, f"{QUICK}shards = 6\nshard_of = {{ measles = 4, mumps = 5 }}")
    workers.start(), workers.start(), workers.start()
    close([middle])
    assert "3 of the 4 workers were started with other settings" in deployment.command("status").stdout
    assert (sharding(), len(deployment.ends(CLOSES))) == (Sharding(4), 6)

    workers.trigger.write_text("freeze before changing the shards")
    old.stop()
    frozen = workers.victim()
    wait_for(lambda: sharding() == Sharding(6, {"measles": 4, "mumps": 5}), "the change")
    close([middle + 1])
    assert "6, in force from 2012-W25" in deployment.command("status").stdout
    wait_for(lambda: busy_shards(deployment) == [[0, 2, 4], [1, 3, 5]], "an even spread")

    # The frozen worker wakes with its outdated change after the next one, in which two other workers die.
    deployment.configure(settings, f"{QUICK}shards = 2")
    workers.trigger.write_text("kill after changing the shards")
    for worker in [each for each in workers.all[1:] if each is not frozen]:
        worker.stop()
    workers.start()
    assert workers.victim().exit_status() == -signal.SIGKILL
    assert sharding() == Sharding(2)
    workers.trigger.write_text("kill after reading the detectors' state")
    workers.start()
    assert workers.victim().exit_status() == -signal.SIGKILL
    workers.start()
    os.kill(frozen.process.pid, signal.SIGCONT)
    wait_for(lambda: "The number of shards is now 2" in frozen.log, "the frozen worker to follow")
    close(range(middle + 2, LAST + 1))
    assert sharding() == Sharding(2)

    async def never_changed(stepwise):
        await stepwise.count(reports(range(LAST + 1)))
        await stepwise.close(monday(LAST))
        return stepwise.published, (await stepwise.overview()).checksum

    expected, checksum = with_stepwise_worker(valkey.url, never_changed, tomllib.loads(settings))
    for topic in (ALARMS, EPISODES):
        assert by_id(deployment.records(topic)) == by_id(expected[topic]) != {}
    assert deployment.overview.checksum == checksum
    assert not [each.log for each in workers.all if "Traceback" in each.log]


def test_every_shard_is_assessed_while_partitions_are_lacking_and_added_ones_are_taken_up(deployment):
    deployment.configure('[[detector]]\nmethod = "ears"', f"{QUICK}shards = 6\nshard_of = {{ mumps = 5 }}")
    started = [deployment.start_worker(module="tests.worker.refused_partitions") for _ in range(2)]
    deployment.produce(weekly_reports(25, calm_weeks=10), partition=0)
    deployment.command("close", "--through", monday(24))
    assert {each["condition"] for each in deployment.alarms().values()} == {"measles", "mumps", "pertussis"}
    cure = f"--alter --topic {(topic := deployment.environment.name(CLOSES))} --partitions 6"
    assert cure in started[0].log
    assert cure in deployment.command("status").stdout

    deployment.administer(lambda admin, _: admin.create_partitions({topic: NewPartitions(6)}))
    deployment.start_worker()
    wait_for(lambda: busy_shards(deployment) == [[0, 3], [1, 4], [2, 5]], "an even spread")
    assert cure not in deployment.command("status").stdout
