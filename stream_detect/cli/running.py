"""Running a command that talks to Kafka or Redis."""

import asyncio
import logging
import signal
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from rich.console import Console

from stream_detect.config.environment import Environment, read_environment
from stream_detect.runtime.outages import outage_as_error

Result = TypeVar("Result")

# These log every retry, at length. What matters reaches the user as an error or as one line of our own.
_TALKATIVE = ("aiokafka", "asyncio", "faust", "mode")
_LOG_SECONDS = 1.0


def run(job: Callable[[Environment], Awaitable[Result]], environment: Environment | None = None) -> Result:
    """SIGINT, SIGTERM and SIGHUP let the job clean up, and then raise KeyboardInterrupt."""
    environment = environment or read_environment()
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)

    async def interruptible() -> Result:
        task = asyncio.ensure_future(job(environment))
        for number in _endings():
            with suppress(NotImplementedError):  # on Windows
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        with signals_as_interrupts(), outage_as_error(environment):
            return asyncio.run(interruptible())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


@contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Let `finally` clauses run when the process is told to end."""
    before = {number: signal.signal(number, signal.default_int_handler) for number in _endings()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _endings() -> list[int]:
    hangup = getattr(signal, "SIGHUP", None)
    under_nohup = hangup is None or signal.getsignal(hangup) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


@contextmanager
def activity(text: str) -> Iterator[Callable[[str], None]]:
    """A line on the terminal that says what is going on, or in a log, one now and then. Yields the way to change it."""
    console, logged = Console(stderr=True, markup=False), time.monotonic()

    def log(news: str) -> None:
        nonlocal text, logged
        if news != text and time.monotonic() - logged > _LOG_SECONDS:
            text, logged = news, time.monotonic()
            console.out(news, highlight=False)

    with console.status(text) as status:
        yield status.update if console.is_terminal else log
