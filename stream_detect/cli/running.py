"""Running a command that talks to Kafka or Redis."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from rich.console import Console

from stream_detect.stream.environment import Environment, read_environment
from stream_detect.stream.outages import outage_as_error

Result = TypeVar("Result")

# These log every retry, at length. What matters reaches the user as an error or as one line of our own.
_TALKATIVE = ("aiokafka", "asyncio", "faust", "mode")


def run(job: Callable[[Environment], Awaitable[Result]], environment: Environment | None = None) -> Result:
    """SIGINT, SIGTERM and SIGHUP let the job clean up, and then raise KeyboardInterrupt."""
    environment = environment or read_environment()
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)

    async def interruptible() -> Result:
        task = asyncio.ensure_future(job(environment))
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            with suppress(NotImplementedError, AttributeError):  # on Windows
                number = getattr(signal, name)
                if number != getattr(signal, "SIGHUP", None) or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                    asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        with outage_as_error(environment):
            return asyncio.run(interruptible())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


@contextmanager
def activity(text: str) -> Iterator[Callable[[str], None]]:
    """A line on the terminal that says what is going on. Yields the way to change it."""
    with Console(stderr=True, markup=False).status(text) as status:
        yield status.update
