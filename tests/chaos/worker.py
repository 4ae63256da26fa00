"""Run a real worker that kills or freezes itself at the step that the file in CHAOS_TRIGGER names."""

import os
import signal
from contextlib import suppress
from pathlib import Path

from stream_detect.cli import main
from stream_detect.kafka.producer import KafkaProducer
from stream_detect.store.commits import Commit
from stream_detect.worker import count_agent, sealing

TRIGGER = Path(os.environ["CHAOS_TRIGGER"])


def fail_if_wanted(point):
    with suppress(FileNotFoundError):
        how, wanted = TRIGGER.read_text().split(" ", 1)
        if wanted == point:
            TRIGGER.rename(TRIGGER.with_name(f"tripped-{os.getpid()}"))  # Only one worker can succeed.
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


add_fault_points(KafkaProducer, "reject", "rejecting")
add_fault_points(count_agent, "count_rows", "counting")
add_fault_points(sealing, "seal_buckets", "sealing")
add_fault_points(Commit, "execute", "storing a close", lambda commit, _: "XADD" in commit._writes)
add_fault_points(KafkaProducer, "deliver", "publishing")
main()
