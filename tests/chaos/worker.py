"""Run a real worker that kills or freezes itself at the step that the file in CHAOS_TRIGGER names.

A server imports this module once and forks the workers, which saves each of them seconds of imports.
"""

import multiprocessing
import os
import signal
from contextlib import suppress
from pathlib import Path

from stream_detect.cli import main
from stream_detect.kafka.producer import KafkaProducer
from stream_detect.store.commits import Commit
from stream_detect.store.database import Database
from stream_detect.worker import assess_agent, count_agent, process, sealing  # noqa: F401
from tests.support.servers import LoggedProcess


def fail_if_wanted(point):
    trigger = Path(os.environ["CHAOS_TRIGGER"])
    with suppress(FileNotFoundError):
        how, wanted = trigger.read_text().split(" ", 1)
        if wanted == point:
            trigger.rename(trigger.with_name(f"tripped-{os.getpid()}"))  # Only one worker can succeed.
            os.kill(os.getpid(), {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}[how])


def add_fault_points(owner, name, step, matters=lambda *arguments, **options: True):
    original = getattr(owner, name)

    async def with_faults(*arguments, **options):
        if armed := matters(*arguments, **options):
            fail_if_wanted(f"before {step}")
        result = await original(*arguments, **options)
        if armed:
            fail_if_wanted(f"after {step}")
        return result

    setattr(owner, name, with_faults)


def _work(variables, log):
    os.environ.update(variables)
    with log.open("ab") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    add_fault_points(KafkaProducer, "reject", "rejecting")
    add_fault_points(count_agent, "count_rows", "counting")
    add_fault_points(sealing, "seal_buckets", "sealing")
    add_fault_points(Commit, "execute", "storing a close", lambda commit, _: "XADD" in commit._writes)
    add_fault_points(KafkaProducer, "deliver", "publishing")
    add_fault_points(Database, "write", "changing the shards", lambda _, script, *__: script == "change_sharding")
    add_fault_points(assess_agent, "read_states", "reading the detectors' state")
    main(["worker"])


class ForkedWorker(LoggedProcess):
    """A worker in a process of its own, with its log."""

    def __init__(self, variables, log):
        self._log = log
        log.touch()
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.chaos.preload"])
        variables = variables | {"STREAM_DETECT_METRICS": "127.0.0.1:0"}
        self.process = context.Process(target=_work, args=(variables, log), daemon=True)
        self.process.start()

    def exit_status(self):
        self.process.join(60)
        return self.process.exitcode

    def kill(self):
        self.process.kill()
        self.process.join()
