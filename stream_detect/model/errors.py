"""The two errors with which a command can end, its one kind of warning, and the wording that they share."""

import difflib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_rewording: ContextVar[Callable[[str], str]] = ContextVar("rewording", default=str)


class InputError(ValueError):
    """A file, an argument or a setting is wrong. The message names the place and the cause."""


class OutdatedError(InputError):
    """A person's change was refused, because what they were looking at has changed since."""


class ServiceError(RuntimeError):
    """Kafka, Redis or a worker cannot do what is needed. The message is one line."""


class InputWarning(UserWarning):
    """The input was read, but may not mean what its author thinks."""


def warn(message: str) -> None:
    """Issue an `InputWarning`. A command prints it, and a caller in Python can filter it."""
    warnings.warn(_rewording.get()(message), InputWarning, stacklevel=2)


@contextmanager
def rewording_warnings(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the text of each warning inside the block through a function. Other threads are not affected."""
    token = _rewording.set(reword)
    try:
        yield
    finally:
        _rewording.reset(token)


def quote(value: object) -> str:
    """Return a value as an error message shows it: escaped, and cut short if it is long."""
    text = repr(value if isinstance(value, str | int | float | list | dict) else str(value))
    return text if len(text) <= 80 else f"{text[:77]}..."


def nearest(name: str, valid: Iterable[str]) -> str:
    """Return advice for a name that is not valid: the most similar valid name, if there is one, and all of them.

    >>> nearest("wek", ["week", "day"])
    "did you mean 'week'? (valid: week, day)"
    """
    names = list(valid)
    similar = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    choices = f"valid: {', '.join(names)}"
    return f"did you mean {similar[0]!r}? ({choices})" if similar else choices


def port_error(error: OSError, what: str) -> ServiceError:
    """Return the error for a port that could not be opened. `what` names the address and the way to change it."""
    return ServiceError(f"cannot {what}: {os.strerror(number) if (number := error.errno or 0) > 0 else error.strerror}")
