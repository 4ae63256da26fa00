"""Tell the user that kernels are being compiled, which makes the first run after an installation slow."""

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

log = logging.getLogger(__name__)

# This logger has a record for each kernel that is about to be compiled. Importing its module would import NumPy.
KERNEL_LOGGER = "stream_detect.methods.numerics.compiled"
_SECONDS_BETWEEN_LINES = 4
_SECONDS_OF_A_PAUSE = 120  # After so long a pause, as when a worker first needs another method, the count starts again.


@contextmanager
def showing_compile_progress() -> Iterator[None]:
    """Write a line when compiling begins, and another every few seconds for as long as it goes on.

    The lines go to the log if the command keeps one, and else to standard error.
    """
    kernels, handler = logging.getLogger(KERNEL_LOGGER), _ProgressLines()
    level, propagate = kernels.level, kernels.propagate
    kernels.setLevel(logging.DEBUG)
    kernels.propagate = False
    kernels.addHandler(handler)
    try:
        yield
    finally:
        kernels.removeHandler(handler)
        kernels.setLevel(level)
        kernels.propagate = propagate


class _ProgressLines(logging.Handler):
    """Turns the records of single kernels into a few lines."""

    def __init__(self) -> None:
        super().__init__()
        self._began = self._shown = -math.inf
        self._kernels = 0

    def emit(self, record: logging.LogRecord) -> None:
        now = record.created
        if now - self._shown > _SECONDS_OF_A_PAUSE:
            self._began, self._kernels = now, 0
            self._show("Compiling code for this machine. This is done only once, and can take a minute.", now)
        elif now - self._shown >= _SECONDS_BETWEEN_LINES:
            self._show(f"Still compiling after {now - self._began:.0f} s, at function {self._kernels + 1}.", now)
        self._kernels += 1

    def _show(self, line: str, now: float) -> None:
        self._shown = now
        if log.hasHandlers():
            log.info("%s", line)
        else:
            # A progress line replaces `sys.stderr` to keep other lines above itself, and `err=True` would bypass that.
            click.echo(line, file=sys.stderr)
