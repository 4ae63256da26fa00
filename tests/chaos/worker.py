"""A real worker with tripwires. It signals itself at the point that the file in CHAOS_TRIGGER names."""

import os
import signal
from contextlib import suppress
from pathlib import Path

from stream_detect.cli import main
from stream_detect.kafka.producer import KafkaProducer
from stream_detect.store.commits import Commit
from stream_detect.worker import count_agent, sealing

TRIGGER = Path(os.environ["CHAOS_TRIGGER"])


def trip(point):
    with suppress(FileNotFoundError):
        how, wanted = TRIGGER.read_text().split(" ", 1)
        if wanted == point:
            TRIGGER.rename(TRIGGER.with_name(f"tripped-{os.getpid()}"))  # only one worker can
            os.kill(os.getpid(), {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}[how])


def wire(owner, name, step, matters=lambda *arguments, **options: True):
    original = getattr(owner, name)

    async def wired(*arguments, **options):
        if armed := matters(*arguments, **options):
            trip(f"before {step}")
        result = await original(*arguments, **options)
        if armed:
            trip(f"after {step}")
        return result

    setattr(owner, name, wired)


wire(KafkaProducer, "reject", "rejecting")
wire(count_agent, "count_rows", "counting")
wire(sealing, "seal_buckets", "sealing")
wire(Commit, "make", "storing a close", lambda commit, _: "XADD" in commit._writes)
wire(KafkaProducer, "deliver", "publishing")
main()
