"""Run the part of a command that talks to Kafka or Redis, show its progress, and stop it cleanly on a signal."""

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

# These libraries log every retry. What matters reaches the user as an error or as one line of our own.
_SILENCED_LOGGERS = ("aiokafka", "asyncio", "faust", "mode")
_LOG_SECONDS = 1.0


def run_job(job: Callable[[Environment], Awaitable[Result]], environment: Environment | None = None) -> Result:
    """Run an asynchronous job, and return its result. The environment is read from the variables unless it is given.

    SIGINT, SIGTERM and SIGHUP cancel the job, let it clean up, and then raise `KeyboardInterrupt`. An outage of Kafka
    or Redis that the job does not handle becomes a `ServiceError`.
    """
    environment = environment or read_environment()
    for name in _SILENCED_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)

    async def interruptible() -> Result:
        task = asyncio.ensure_future(job(environment))
        for number in _stop_signals():
            with suppress(NotImplementedError):  # Windows has no such handlers.
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        with signals_as_interrupts(), outage_as_error(environment):
            return asyncio.run(interruptible())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def run_until_stopped(job: Callable[[Environment], Awaitable[None]]) -> None:
    """Run a service, with a log on standard error. A signal to stop it ends it without an error."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logging.getLogger("stream_detect").setLevel(logging.INFO)
    with suppress(KeyboardInterrupt):
        run_job(job)


@contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` when the process is told to stop, so that `finally` clauses run."""
    before = {number: signal.signal(number, signal.default_int_handler) for number in _stop_signals()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _stop_signals() -> list[int]:
    hangup = getattr(signal, "SIGHUP", None)
    under_nohup = hangup is None or signal.getsignal(hangup) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


@contextmanager
def progress_line(text: str) -> Iterator[Callable[[str], None]]:
    """Show what the command is doing, and yield a function that changes the text.

    On a terminal, one line changes in place. Elsewhere, a new line is written at most once a second.
    """
    console, logged = Console(stderr=True, markup=False), time.monotonic()

    def log(new_text: str) -> None:
        nonlocal text, logged
        if new_text != text and time.monotonic() - logged > _LOG_SECONDS:
            text, logged = new_text, time.monotonic()
            console.out(new_text, highlight=False)

    with console.status(text) as status:
        yield status.update if console.is_terminal else log
